"""`allocate=` decides how a budget is divided among the layers."""

from itertools import product

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import METHODS, mlp, trained_mlp


def with_spectra(*spectra):
    """Return square layers with these singular values, followed by an output layer."""
    width = len(spectra[0])
    model = mlp(*[width] * (len(spectra) + 1), 4)
    for layer, spectrum in zip(model[:-1:2], spectra, strict=True):
        u, vh = (nn.init.orthogonal_(torch.empty(width, width)) for _ in range(2))
        layer.weight.data = u * spectrum @ vh
    return model


def ranks_of(result):
    return [layer.rank for layer in result.report.layers[:-1]]


def test_uniform_keeps_the_same_share_of_layers_of_any_shape():
    # A quarter of 40 x 40 is rank 5, of 160 x 40 rank 8, and of 160 x 160 rank 20.
    model = mlp(40, 40, 160, 160, 4)
    result = wlra.compress(model, keep=0.25, method="svd", allocate="uniform")
    assert ranks_of(result) == [5, 8, 20]
    assert result.report.kept == 0.25


@pytest.mark.parametrize("multiple", [1, 2])
def test_error_finds_the_ranks_that_an_exhaustive_search_does(multiple):
    spectra = [scale * rate ** torch.arange(32) for scale, rate in [(1, 0.9), (4, 0.4), (2, 0.7)]]
    # A quarter of the weights pays for 12 ranks in all.
    allowed = (r for r in product(range(multiple, 12, multiple), repeat=3) if sum(r) <= 12)
    best = min(
        allowed, key=lambda r: sum(s[k:].square().sum() for s, k in zip(spectra, r, strict=True))
    )
    options = {"keep": 0.25, "method": "svd", "multiple": multiple}
    model = with_spectra(*spectra)
    assert ranks_of(wlra.compress(model, allocate="error", **options)) == list(best) != [4, 4, 4]
    assert ranks_of(wlra.compress(model, allocate="uniform", **options)) == [4, 4, 4]


def test_only_error_leaves_a_layer_with_a_flat_spectrum_dense():
    model = with_spectra(torch.ones(20), torch.tensor([3.0, 3.0] + [0.01] * 18))
    by_error = wlra.compress(model, keep=0.6, method="svd", allocate="error")
    assert ranks_of(by_error) == [None, 2]
    assert torch.equal(by_error.model.fc1.weight, model.fc1.weight)
    assert ranks_of(wlra.compress(model, keep=0.6, method="svd", allocate="uniform")) == [6, 6]


@pytest.mark.parametrize("method", METHODS)
def test_each_method_has_its_default_and_keeps_to_the_budget_either_way(method):
    compressor = wlra.Compressor(*trained_mlp(), method=method)
    results = {
        allocate: compressor.compress(max_parameters=1100, allocate=allocate)
        for allocate in (None, "error", "uniform")
    }
    default = "error" if method in ("auto", "kfac") else "uniform"
    assert ranks_of(results["error"]) != ranks_of(results["uniform"])
    assert ranks_of(results[None]) == ranks_of(results[default])
    assert max(result.report.parameters_after for result in results.values()) <= 1100


@pytest.mark.parametrize("allocate", ["error", "uniform"])
def test_a_given_rank_is_not_reallocated(allocate):
    assert ranks_of(wlra.compress(mlp(), rank=3, method="svd", allocate=allocate)) == [3, 3]


def test_an_unknown_allocation_is_refused_with_the_choices():
    with pytest.raises(wlra.Error, match=r"allocate.*uniform"):
        wlra.compress(mlp(), keep=0.5, method="svd", allocate="even")
