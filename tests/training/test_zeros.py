"""What starts at zero, or frozen, learns after compression. A padding row does not."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import wlra_compress as wlra
from tests.models import mlp
from wlra_compress.layers.compressed import saved_bytes

_source = torch.Generator().manual_seed(0)
X = torch.randn(64, 16, generator=_source)
Y = X[:, :2] @ torch.randn(2, 32, generator=_source) / 4
ITEMS = torch.arange(6)
SIZES = [{"bits": 4}, {"shrink": 4, "entropy": True}, {"rank": 4, "bits": 8, "targets": "*"}]


def compressed(model, data, size):
    return wlra.compress(model, data, distill_epochs=0, **size).model


def train(model, inputs, targets, way="own loop"):
    """Return the share of the loss that is left."""
    before = F.mse_loss(model(inputs), targets).item()
    if way == "finetune":
        wlra.finetune(model, [(inputs, targets)], epochs=40, loss=F.mse_loss)
    else:
        optimizer = torch.optim.Adam(wlra.make_trainable(model).parameters(), 0.02)
        for _ in range(40):
            optimizer.zero_grad()
            F.mse_loss(model(inputs), targets).backward()
            optimizer.step()
        wlra.make_trainable(model, False)
    return F.mse_loss(model(inputs), targets).item() / before


@pytest.mark.parametrize("way", ["own loop", "finetune"])
@pytest.mark.parametrize("size", SIZES[:2])
def test_rows_of_zeros_learn_and_the_padding_row_does_not(size, way):
    model = nn.Sequential(nn.Embedding(64, 32, padding_idx=0))
    model[0].weight.data[ITEMS] = 0
    small = compressed(model, torch.arange(64), size)
    before = saved_bytes(small)
    assert train(small, ITEMS, Y[:6], way) < 0.5
    assert not small(ITEMS)[0].any()
    assert saved_bytes(small) <= before


def test_a_padding_row_that_is_not_zero_stays_too():
    model = nn.Sequential(nn.Embedding.from_pretrained(torch.randn(64, 64), False, padding_idx=0))
    small = compressed(model, torch.arange(64), {"bits": 4})
    before = small(ITEMS)[0]
    assert train(small, ITEMS, torch.zeros(6, 64)) < 0.5
    assert torch.equal(small(ITEMS)[0], before)


@pytest.mark.parametrize(
    ("size", "way"), [(SIZES[0], "own loop"), (SIZES[0], "finetune"), (SIZES[2], "own loop")]
)
def test_a_layer_of_zeros_learns(size, way):
    model = nn.Sequential(nn.Linear(16, 32))
    nn.init.zeros_(model[0].weight)
    small = compressed(model, X, size)
    assert not small[0].weight.any()
    assert train(small, X, Y, way) < 0.1


@pytest.mark.parametrize("size", SIZES[:2])
def test_a_frozen_layer_stays_until_it_is_unfrozen(size):
    model = mlp(16, 32, 32)
    model.fc1.requires_grad_(False)
    small = compressed(model, X, size)
    before = small.fc1.weight.clone()
    train(small, X, Y)
    assert torch.equal(small.fc1.weight, before)
    optimizer = torch.optim.Adam(small.fc2.parameters(), 0.02)
    wlra.make_trainable(small, optimizer=optimizer)
    optimizer.add_param_group({"params": small.fc1.requires_grad_().parameters()})
    F.mse_loss(small(X), Y).backward()
    optimizer.step()
    assert (small.fc1.weight.sign() != before.sign()).any()


@pytest.mark.parametrize("size", [{"shrink": 6}, {"shrink": 6, "entropy": True}, {"keep": 0.5}])
def test_a_layer_of_zeros_gets_its_share_of_a_budget(size):
    model = nn.Sequential(nn.Linear(16, 64), nn.Linear(64, 32))
    nn.init.zeros_(model[1].weight)
    small = wlra.compress(model, X, targets="*", **size).model
    assert not (small[1].bits and small[1].weight.any())
    assert small[1].rank is None or small[1].rank > 4
    assert saved_bytes(small) <= saved_bytes(model) / size.get("shrink", 1.5)


@pytest.mark.parametrize("method", ["auto", "svd"])
def test_factors_of_a_layer_of_zeros_get_a_gradient(method):
    model = nn.Sequential(nn.Linear(16, 64), nn.Linear(64, 32))
    nn.init.zeros_(model[1].weight)
    small = wlra.compress(model, X, rank=4, targets="*", method=method).model
    F.mse_loss(small(X), Y).backward()
    assert small[1].left.grad.norm(dim=0).min() > 1e-4
