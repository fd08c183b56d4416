"""Forms of a compressed model for deployment."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.adapters import Adapter
from wlra_compress.layers.factorized import FactorizedLayer, LowRankConv2d, ReweightedLinear
from wlra_compress.layers.swap import copy_with, unwrap

_SIZES = ("in_features", "out_features", "in_channels", "out_channels")
_GEOMETRY = ("kernel_size", "stride", "padding", "dilation")


def fold(model: nn.Module) -> nn.Module:
    """Return a copy in which each `ReweightedLinear` has its rank-1 W folded into its factors."""
    return _convert(model, ReweightedLinear, ReweightedLinear.fold)


def to_torch(model: nn.Module) -> nn.Module:
    """Return a copy made of stock `torch.nn` layers, which runs without this package.

    Each factorized layer becomes an `nn.Sequential` of two `nn.Linear` or two `nn.Conv2d`.
    """
    return _convert(model, FactorizedLayer, _stock_pair)


def _convert(
    model: nn.Module, kind: type[FactorizedLayer], convert: Callable[[Any], nn.Module]
) -> nn.Module:
    model = unwrap(model)
    replacements: dict[nn.Module, nn.Module] = {}
    for name, layer in model.named_modules():
        if isinstance(layer, kind):
            try:
                replacements[layer] = convert(layer)
            except Error as error:
                raise Error(f"Layer {name!r} cannot be converted. {error}") from error
            Adapter(layer).adopt(replacements[layer])
    return copy_with(model, replacements)


def _stock_pair(layer: FactorizedLayer) -> nn.Sequential:
    if isinstance(layer, ReweightedLinear):
        layer = layer.fold()
    first: nn.Module
    second: nn.Module
    with torch.device("meta"):
        if isinstance(layer, LowRankConv2d):
            first = nn.Conv2d(out_channels=layer.rank, bias=False, **asdict(layer.window))
            second = nn.Conv2d(layer.rank, layer.out_channels, 1, bias=False)
        else:
            first = nn.Linear(layer.in_features, layer.rank, bias=False)
            second = nn.Linear(layer.rank, layer.out_features, bias=False)
    first.weight = _parameter(layer.right.reshape(first.weight.shape))
    second.weight = _parameter(layer.left.reshape(second.weight.shape))
    if layer.bias is not None:
        second.bias = _parameter(layer.bias)
    pair = nn.Sequential(first, second)
    # Models read these from their layers: T5, for one, takes its dtype from a weight.
    vars(pair).update({key: vars(layer)[key] for key in _SIZES + _GEOMETRY if key in vars(layer)})
    pair.register_buffer("weight", layer.left.new_empty(0), persistent=False)
    return pair


def _parameter(tensor: Tensor) -> nn.Parameter:
    return nn.Parameter(tensor.detach().clone())
