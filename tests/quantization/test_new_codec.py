"""The codec that docs/architecture.md shows is all that a new one takes."""

import re
from dataclasses import dataclass

import pytest
import torch

import wlra_compress as wlra
from tests.models import TiedModel, assert_near, examples, mlp, planted, separable_cnn, tokens
from tests.processes import ROOT
from wlra_compress.layers import saved_bytes, stored_bytes
from wlra_compress.layers.matrices import quantized_matrices
from wlra_compress.quantization import CODECS

SOURCE = re.search(
    r"```py\n(# quantization/.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL
)[1]
exec(SOURCE, NAMES := {"__name__": "builtins"})
RowScaled = NAMES["RowScaled"]


CASES = {
    "whole": (lambda: mlp(24, 64, 64, 4), lambda: examples()[0], {"shrink": 3, "factorize": False}),
    "factors": (lambda: mlp(24, 64, 64, 4), lambda: examples()[0], {"shrink": 8}),
    "separable": (
        separable_cnn,
        lambda: torch.randn(64, 16, 6, 6),
        {"shrink": 5, "keep_flops": 0.4},
    ),
    "banded": (lambda: TiedModel(2100), tokens, {"shrink": 6}),
}
KINDS = {"whole": "rounded", "factors": "rounded_factors", "separable": "rounded_separable"}


def only(codec, monkeypatch):
    monkeypatch.setitem(CODECS, codec.name, codec)
    monkeypatch.delitem(CODECS, "grid")


@pytest.mark.parametrize("case", CASES)
def test_it_serves_every_form_from_the_budget_to_the_file(case, monkeypatch, tmp_path):
    only(RowScaled, monkeypatch)
    build, draw, size = CASES[case]
    model, inputs = build(), draw()
    small = wlra.compress(model, inputs, distill_epochs=1, **size).model
    assert KINDS.get(case, case) in {getattr(module, "form", None) for module in small.modules()}
    assert {type(matrix.codec) for matrix in quantized_matrices(small)} == {RowScaled}
    assert saved_bytes(small) * size["shrink"] <= stored_bytes(model)

    expected = small(inputs)
    wlra.save(small, tmp_path)
    reshaped = wlra.reshape_for(build(), small.state_dict())
    reshaped.load_state_dict(small.state_dict())
    for same in (wlra.load(tmp_path, build()), reshaped):
        assert torch.equal(same(inputs), expected)
    assert_near(wlra.to_torch(small)(inputs), expected)
    assert_near(wlra.for_inference(small, inputs)(inputs), expected, 0.05)


def test_it_is_picked_where_it_beats_the_grid(monkeypatch):
    monkeypatch.setitem(CODECS, RowScaled.name, RowScaled)
    model, inputs = mlp(2048, 16, 4), torch.randn(64, 2048)
    options = {"bits": [8], "factorize": False, "targets": "fc1", "method": "svd"}
    # Only a scale for each row, and not for each 256 entries, fits in this.
    most = stored_bytes(model) - 3 * 2048 * 16 + 64
    small = wlra.compress(model, inputs, max_bytes=most, **options).model
    assert small.fc1.matrix.codec == RowScaled(8)
    assert_near(small(inputs), model(inputs), 0.02)


def test_a_size_that_was_an_estimate_still_meets_the_budget(monkeypatch):
    @dataclass(frozen=True)
    class Hopeful(RowScaled):
        def nbytes(self, shape):
            return int(0.8 * super().nbytes(shape))

    only(Hopeful, monkeypatch)
    model = planted(mlp(24, 64, 64, 4), rank=12)
    report = wlra.compress(model, examples()[0], shrink=7, distill_epochs=0).report
    assert 7 <= report.shrink < 8
