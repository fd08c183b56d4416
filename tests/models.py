"""Small models, data and oracles that many tests share."""

import copy
from collections import OrderedDict
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import nn

METHODS = ["auto", "kfac", "whiten", "svd_w", "fwsvd", "svd"]


def mlp(*widths, inplace=False, bias=True):
    layers = OrderedDict()
    for index, pair in enumerate(pairwise(widths or (24, 32, 28, 4)), start=1):
        layers[f"fc{index}"] = nn.Linear(*pair, bias=bias)
        layers[f"act{index}"] = nn.ReLU(inplace)
    layers.popitem()
    return nn.Sequential(layers)


def examples(count=96, width=24, classes=4, positions=()):
    """Correlated inputs with a mean, and labels that depend on them."""
    generator = torch.Generator().manual_seed(1)
    mixing = torch.randn(width, width, generator=generator) * 0.7 ** torch.arange(width)[:, None]
    readout = torch.randn(width, classes, generator=generator)
    centred = torch.randn(count, *positions, width, generator=generator) @ mixing
    return centred + 0.5, (centred @ readout).argmax(-1)


def batched(inputs, targets, size=32):
    return list(zip(inputs.split(size), targets.split(size), strict=True))


def trained_mlp(steps=150):
    model, (inputs, labels) = mlp(), examples(512)
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(steps):
        F.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
        optimizer.zero_grad()
    return model, batched(inputs, labels, 128)


class Wired(nn.Module):
    """Named modules and a function `forward(self, ...)` that wires them."""

    def __init__(self, wiring, **modules):
        super().__init__()
        self.wiring = wiring
        for name, module in modules.items():
            self.add_module(name, module)

    def forward(self, *args, **kwargs):
        return self.wiring(self, *args, **kwargs)


class Block(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.gate, self.up = nn.Linear(width, 2 * width), nn.Linear(width, 2 * width)
        self.down, self.drop = nn.Linear(2 * width, width), nn.Dropout(0.1)

    def forward(self, x):
        return x + self.drop(self.down(self.gate(x).sigmoid() * self.up(x)))


def residual_net(blocks=3):
    return nn.Sequential(*(Block(24) for _ in range(blocks)), nn.Linear(24, 4)).eval()


def fisher_one_at_a_time(model, losses):
    """The float64 Fisher of every weight. `losses(model)` yields each example's own loss."""
    model = copy.deepcopy(model).double().eval().requires_grad_(True)
    weights = {
        name.removesuffix(".weight"): p
        for name, p in model.named_parameters()
        if name.endswith(".weight")
    }
    squares = {name: [] for name in weights}
    for loss in losses(model):
        model.zero_grad()
        loss.backward()
        for name, weight in weights.items():
            squares[name].append(weight * 0 if weight.grad is None else weight.grad.square())
    return {name: torch.stack(parts).mean(0).detach() for name, parts in squares.items()}


def assert_near(actual, expected, tolerance=1e-5):
    """Compare in the Frobenius norm, relative to `expected`."""
    assert actual.shape == expected.shape
    gap = (actual.detach().double() - expected.detach().double()).norm()
    assert gap <= tolerance * expected.detach().double().norm()


def assert_same_statistics(actual, expected, tolerance=1e-5):
    assert list(actual) == list(expected) != []
    for name, layer in expected.items():
        assert actual[name].tensors.keys() == layer.tensors.keys()
        for key, tensor in layer.tensors.items():
            assert_near(actual[name].tensors[key], tensor, tolerance)


def snapshot(model):
    """Everything about a model that a call might change, in a form that `==` compares."""
    modules = [
        (id(m), m.training, sorted(vars(m)), len(m._forward_hooks), len(m._forward_pre_hooks))
        for m in model.modules()
    ]
    tensors = [
        (id(t), t.requires_grad, str(t.tolist()), None if t.grad is None else t.grad.tolist())
        for t in (*model.parameters(), *model.buffers())
    ]
    return modules, tensors


def layer_report(result, name):
    return next(layer for layer in result.report.layers if layer.name == name)


class TiedModel(nn.Module):
    """A language model with one block, whose head is its embedding."""

    def __init__(self, vocabulary=1100, width=32):
        super().__init__()
        self.table = nn.Embedding(vocabulary, width)
        self.up, self.down = nn.Linear(width, 2 * width), nn.Linear(2 * width, width)
        self.head = nn.Linear(width, vocabulary, bias=False)
        self.head.weight = self.table.weight
        self.table.weight.data *= 0.93 ** torch.arange(width) / 2
        # Rare tokens have short rows.
        self.table.weight.data[300:] /= 4

    def forward(self, ids):
        hidden = self.table(ids)
        return self.head(hidden + self.down(self.up(hidden).relu()))


def tokens(count=64, length=12, seen=300):
    """Token numbers below `seen`, of which the low ones are frequent."""
    shares = torch.rand(count, length, generator=torch.Generator().manual_seed(1))
    return (seen**shares).long() - 1


@torch.no_grad()
def planted(model, rank=3):
    """Give every weight, seen as a matrix of its first axis by the rest, a low rank."""
    for weight in model.parameters():
        if weight.ndim > 1 and min(weight.flatten(1).shape) > rank and weight.any():
            u, s, vh = torch.linalg.svd(weight.flatten(1), full_matrices=False)
            thin = (u[:, :rank] * s[:rank]) @ vh[:rank]
            weight.copy_((thin * weight.norm() / thin.norm()).view_as(weight))
    return model.eval()


def numbers(model):
    return sum(parameter.numel() for parameter in model.parameters())


def separable_cnn():
    """The kernel of its first layer is a k x 1 one of rank 3, then a 1 x k one."""
    model = nn.Sequential(nn.Conv2d(16, 24, 3), nn.ReLU(), nn.Conv2d(24, 4, 1))
    model[0].weight.data = torch.einsum(
        "orw,rih->oihw", *map(torch.randn, [(24, 3, 3), (3, 16, 3)])
    )
    return model
