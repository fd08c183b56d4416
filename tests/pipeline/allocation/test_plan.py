import pytest
import torch

import wlra_compress as wlra
from tests.models import TiedModel, examples, mlp, separable_cnn, tokens
from wlra_compress.layers import forms
from wlra_compress.pipeline import steps
from wlra_compress.pipeline.allocation.plan import Plan


def rows():
    return examples()[0]


@pytest.mark.parametrize(
    ("build", "draw", "size", "form"),
    [
        (mlp, rows, {"keep": 0.5}, forms.Factors),
        (mlp, examples, {"rank": 2, "method": "svd_w", "weight_rank": 2}, forms.Reweighted),
        (mlp, rows, {"bits": 3}, forms.Whole),
        (
            separable_cnn,
            lambda: torch.randn(32, 16, 6, 6),
            {"keep_flops": 0.4, "bits": 4},
            forms.Separable,
        ),
        (lambda: TiedModel(2100), tokens, {"shrink": 16}, forms.Banded),
        (lambda: mlp(24, 64, 4), rows, {"shrink": 6, "entropy": True}, forms.Whole),
    ],
)
def test_a_plan_goes_to_json_and_back_and_gives_the_same_model(
    build, draw, size, form, monkeypatch
):
    model, data, plans, allocate = build(), draw(), [], steps.allocate
    options = size | {"held_out": False, "distill_epochs": 0}
    monkeypatch.setattr(steps, "allocate", lambda *args: plans.append(allocate(*args)) or plans[0])
    expected = wlra.compress(model, data, **options).model.state_dict()
    assert form in {type(each) for each in plans[0].forms.values()}
    restored = Plan.from_json(plans[0].to_json())
    assert restored == plans[0]

    monkeypatch.setattr(steps, "allocate", lambda *_: restored)
    found = wlra.compress(model, data, **options).model.state_dict()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
