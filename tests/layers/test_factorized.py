import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import assert_near
from wlra_compress.layers import LowRankLinear, stored_numbers
from wlra_compress.lowrank import LowRankWeights, all_but_band, all_but_blocks, monotone_missing

N = 40
FORMS = {
    "rank 1": lambda: LowRankWeights(torch.rand(N, 1) + 0.5, torch.rand(1, N) + 0.5),
    "rank 3": lambda: LowRankWeights(torch.rand(N, 3) + 0.5, torch.rand(3, N) + 0.5),
    "band": lambda: all_but_band(N, 1),
    "blocks": lambda: all_but_blocks([10, 25, 5]),
    "monotone": lambda: monotone_missing([N] * 20 + [7] * 20, N),
}


def reweighted(form):
    return wlra.ReweightedLinear(
        torch.randn(N, 3), torch.randn(3, N), FORMS[form](), torch.randn(N)
    )


@pytest.mark.parametrize("form", FORMS)
def test_forward_and_backward_agree_with_the_dense_matrix(form):
    layer, x = reweighted(form), torch.randn(2, 5, N, requires_grad=True)
    twin, x64 = copy.deepcopy(layer).double(), x.detach().double().requires_grad_()
    w = twin.weights.to_dense().double()
    dense = twin.left @ twin.right * torch.where(w > 0, 1 / w, 0)
    output, expected = layer(x), F.linear(x64, dense, twin.bias)
    assert_near(output, expected)
    assert_near(layer.to_dense(), dense)
    output.sin().sum().backward()
    expected.sin().sum().backward()
    assert [name for name, _ in layer.named_parameters()] == ["left", "right", "bias"]
    for mine, theirs in zip((x, *layer.parameters()), (x64, *twin.parameters()), strict=True):
        assert_near(mine.grad, theirs.grad, 1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_nothing_dense_is_kept_and_every_number_is_counted(form):
    layer, saved = reweighted(form), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        layer(torch.randn(2, N))
    assert max(t.numel() for t in (*saved, *layer.state_dict().values())) < N * N
    assert stored_numbers(layer) == sum(t.numel() for t in layer.state_dict().values())


def test_only_a_rank_1_w_folds():
    model, x = nn.Sequential(reweighted("rank 1")), torch.randn(5, N)
    folded = wlra.fold(model)
    assert type(folded[0]) is LowRankLinear
    assert stored_numbers(folded) == stored_numbers(model) - 2 * N
    assert_near(folded(x), model(x))
    assert_near(wlra.fold(model[0])(x), model(x))
    with pytest.raises(wlra.Error, match=r"'0'.*weight_rank=1"):
        wlra.to_torch(nn.Sequential(reweighted("rank 3")))


def test_the_weight_is_built_only_when_its_values_are_used(monkeypatch):
    layer, x = LowRankLinear(torch.randn(6, 2), torch.randn(2, 5)), torch.randn(3, 5)
    F.linear(x, layer.weight).sum().backward()
    assert_near(layer.right.grad, layer.left.sum(0)[:, None] * x.sum(0))
    with pytest.raises(wlra.Error, match="read-only"):
        nn.init.zeros_(layer.weight)
    monkeypatch.setattr(layer, "to_dense", None)
    weight = layer.weight
    assert (weight.shape, weight.dtype, weight.device) == ((6, 5), torch.float32, x.device)


def test_factors_own_their_storage():
    large = torch.randn(50, 50)
    for parameter in LowRankLinear(large[:, :2], large[:2], large[0]).parameters():
        assert parameter.is_contiguous()
        assert parameter.untyped_storage().nbytes() == parameter.nbytes


def test_wrong_shapes_and_a_dense_w_are_refused():
    with pytest.raises(wlra.Error, match="do not multiply"):
        LowRankLinear(torch.randn(6, 2), torch.randn(3, 5))
    with pytest.raises(wlra.Error, match="compact weights"):
        wlra.ReweightedLinear(torch.randn(6, 2), torch.randn(2, 5), torch.ones(6, 5))
