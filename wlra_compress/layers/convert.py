"""Copies of a compressed model for deployment."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.compressed import CompressedLayer, compressed_layers
from wlra_compress.layers.opened import Opened, close, enclosed_layers
from wlra_compress.layers.site import Site
from wlra_compress.layers.swap import copy_with, unwrap


def fold(model: nn.Module) -> nn.Module:
    """Return a copy in which each layer W⁻¹∘(UV) has its rank-1 W folded into its factors."""
    return _convert(model, lambda layer: layer.fold())


def to_torch(model: nn.Module) -> nn.Module:
    """Return a copy made of stock `torch.nn` layers, which runs without this package.

    A layer of two factors becomes an `nn.Sequential` of two layers. Rounded weights are unpacked
    to the model's dtype, so they take their full size again. So do the weights of recurrent and
    attention modules. Ties are kept.
    """
    layers, enclosed = compressed_layers(unwrap(model)).values(), enclosed_layers(unwrap(model))
    users, weights = Counter(layer.reference for layer in layers), dict[Tensor, Any]()

    def stock(layer: CompressedLayer) -> nn.Module:
        if users[layer.reference] == 1 and layer not in enclosed:
            return readable_stock(layer)
        tied = layer.operation.stock(layer.to_dense(), layer.bias)
        tied.weight = weights.setdefault(layer.reference, tied.weight)
        return tied

    twin = _convert(model, stock)
    for module in list(twin.modules()):
        if isinstance(module, Opened):
            close(module)
    return twin


def _convert(model: nn.Module, convert: Callable[[CompressedLayer], nn.Module]) -> nn.Module:
    model = unwrap(model)
    replacements: dict[nn.Module, nn.Module] = {}
    for name, layer in compressed_layers(model).items():
        try:
            if (new := convert(layer)) is not layer:
                replacements[layer] = Site(name, layer, layer.operation).adopt(new)
        except Error as error:
            raise Error(f"Layer {name!r} cannot be converted. {error}") from error
    return copy_with(model, replacements)


def readable_stock(layer: CompressedLayer) -> nn.Module:
    """Make stock layers, with what models read from theirs: T5 takes its dtype from a weight."""
    stock = layer.to_stock()
    if not hasattr(stock, "weight"):
        vars(stock).update(layer.operation.attributes(*layer.shape))
        stock.register_buffer("weight", layer.reference.new_empty(0), persistent=False)
    return stock
