"""Which models can be cut into blocks."""

from functools import partial

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.pipeline.streaming.stored import saved
from wlra_compress.pipeline.streaming.chain import Chain


class Block(nn.Linear):
    def forward(self, x, extra=None):
        return super().forward(x) + (extra if torch.is_tensor(extra) else 0)


class Wired(nn.Module):
    def __init__(self, wiring):
        super().__init__()
        self.blocks, self.wiring = nn.ModuleList(Block(4, 4) for _ in range(3)), wiring

    def forward(self, x):
        return self.wiring(*self.blocks, x)


def learnt(wiring):
    chain, run = Chain(model := Wired(wiring)), partial(model, torch.randn(2, 4))
    chain.learn(run, lambda _, call: call())
    return chain.enter(run)


def test_blocks_take_the_last_output_and_side_inputs():
    wiring = learnt(lambda a, b, c, x: c(b(a(x)[:, 0:], extra=x.cos()), x).sum(1))
    keys = [call.keys for call in wiring.calls]
    assert keys == [["side 0"], ["out 0", "side 1"], ["out 0", "side 0"]]


@pytest.mark.parametrize(
    ("wiring", "reason"),
    [
        (lambda a, b, c, x: c(b(a(x).relu())), "does not get the output of the block before"),
        (lambda a, b, c, x: c(b(a(x)[:1])), "does not get the output of the block before"),
        (lambda a, b, c, x: c(b(y := a(x)), y), "something from an earlier one"),
        (lambda a, b, c, x: c(b(y := a(x))) + y, "its output takes something"),
        (lambda a, b, c, x: c(b(a(a(x)))), "repeatedly or out of turn"),
        (lambda a, b, c, x: b(a(x)), "never calls 'blocks.2'"),
        (lambda a, b, c, x: c(b(a(x, object()))), "cannot be stored"),
    ],
)
def test_any_other_wiring_is_refused_with_its_reason(wiring, reason):
    with pytest.raises(wlra.Error, match=reason):
        learnt(wiring)


@pytest.mark.parametrize(
    ("name", "as_batch"),
    [
        pytest.param("bloom", lambda ids: {"input_ids": ids}, id="a mask of the least float"),
        pytest.param("granitemoe", lambda ids: {"input_ids": ids}, id="use_cache is not named"),
        pytest.param("gpt2", lambda ids: ids, id="a batch without keywords"),
        pytest.param("gemma4", lambda ids: {"input_ids": ids}, id="blocks share keys and values"),
    ],
)
def test_what_passes_through_real_blocks_streams_as_well_as_in_memory(tmp_path, name, as_batch):
    dense, ids = saved(tmp_path / "in", name), torch.randint(1, 300, (4, 64))
    data, options = [as_batch(ids)], {"bits": 8, "distill_epochs": 0, "held_out": False}
    streamed = wlra.compress_checkpoint(tmp_path / "in", data, tmp_path / "out", **options).model
    whole = wlra.compress(dense, data, **options).model
    with torch.no_grad():
        found, expected = ((m(ids).logits - dense(ids).logits).norm() for m in (streamed, whole))
    assert found < 1.2 * expected
    assert streamed.config.use_cache


def test_a_model_whose_parameters_are_all_compressed_loads_and_generates(tmp_path):
    saved(tmp_path / "in", "olmo", num_hidden_layers=2)
    ids, options = torch.randint(1, 300, (2, 16)), {"distill_epochs": 0, "held_out": False}
    small = wlra.compress_checkpoint(tmp_path / "in", [ids], tmp_path / "out", bits=8, **options)
    assert small.model.generate(ids, max_new_tokens=2).shape == (2, 18)
