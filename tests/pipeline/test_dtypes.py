"""A model that works in one dtype is counted in the dtype that it will be saved in."""

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import wlra_compress as wlra
from wlra_compress.layers.dtypes import cast_for_work


@pytest.mark.parametrize("size", [{"shrink": 1.2}, {"shrink": 4, "entropy": True}])
def test_the_budget_and_the_report_are_in_the_bytes_of_the_file(size, tmp_path):
    torch.manual_seed(0)
    hidden = nn.Linear(32, 64, bias=False), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 64)
    model = nn.Sequential(*hidden, nn.LayerNorm(64), nn.Linear(64, 8)).eval().bfloat16()
    model[4].float()
    before = sum(tensor.nbytes for tensor in model.state_dict().values())
    dtypes = cast_for_work(model, "float32", "cpu")
    compressor = wlra.Compressor(model, torch.randn(256, 32), dtypes=dtypes, held_out=False)
    result = compressor.compress(**size, distill_epochs=0)
    with dtypes.as_saved(result.model):
        wlra.save(result.model, tmp_path)
    after = sum(tensor.nbytes for tensor in load_file(tmp_path / "model.safetensors").values())
    assert (result.report.bytes_before, result.report.bytes_after) == (before, after)
    assert after <= before / size["shrink"]
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float32}
