"""Copies of a compressed model for deployment."""

from collections.abc import Callable

from torch import nn

from wlra_compress.errors import Error
from wlra_compress.layers.compressed import CompressedLayer
from wlra_compress.layers.site import Site
from wlra_compress.layers.swap import copy_with, unwrap


def fold(model: nn.Module) -> nn.Module:
    """Return a copy in which each layer W⁻¹∘(UV) has its rank-1 W folded into its factors."""
    return _convert(model, lambda layer: layer.fold())


def to_torch(model: nn.Module) -> nn.Module:
    """Return a copy made of stock `torch.nn` layers, which runs without this package.

    A layer of two factors becomes an `nn.Sequential` of two layers.
    """
    return _convert(model, _stock)


def _convert(model: nn.Module, convert: Callable[[CompressedLayer], nn.Module]) -> nn.Module:
    model = unwrap(model)
    replacements: dict[nn.Module, nn.Module] = {}
    for name, layer in model.named_modules():
        try:
            if isinstance(layer, CompressedLayer) and (new := convert(layer)) is not layer:
                replacements[layer] = Site(name, layer, layer.operation).adopt(new)
        except Error as error:
            raise Error(f"Layer {name!r} cannot be converted. {error}") from error
    return copy_with(model, replacements)


def _stock(layer: CompressedLayer) -> nn.Module:
    stock = layer.to_stock()
    # Models read these from their layers: T5, for one, takes its dtype from a weight.
    vars(stock).update(layer.operation.attributes(*layer.shape))
    stock.register_buffer("weight", layer.reference.new_empty(0), persistent=False)
    return stock
