"""Copies of a compressed model for deployment."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers import CompressedLayer, Site
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.forms.factors import Factors
from wlra_compress.layers.forms.separable import Separable
from wlra_compress.layers.surgery.copying import copy_with
from wlra_compress.layers.surgery.sharding import refuse_sharded
from wlra_compress.layers.surgery.swap import unwrap
from wlra_compress.layers.surgery.unfusing import restore_module
from wlra_compress.layers.unfused import Unfused, enclosed_layers

_MARK = "_was_compressed"


def fold(model: nn.Module) -> nn.Module:
    """Return a copy of `model` in which each layer W⁻¹∘(UV) has its rank-1 W in its factors."""
    return _convert(model, lambda layer: layer.fold())


def to_torch(model: nn.Module, *, merge: bool = False) -> nn.Module:
    """Return a copy of `model` made of `torch.nn` layers, which runs without this package.

    Two factors become an `nn.Sequential` of two layers, or one layer where they would be no
    smaller. Quantized weights are unpacked to the model's dtype, so they take their full size
    again. So do the weights of recurrent and attention modules. Ties are kept.

    Args:
        model: A compressed model, which is left as it is.
        merge: Multiply all factors out, so that each layer is like the dense model's.
    """
    layers, enclosed = compressed_layers(unwrap(model)).values(), enclosed_layers(unwrap(model))
    users, weights = Counter(layer.reference for layer in layers), dict[Tensor, Any]()

    def plain(layer: CompressedLayer) -> nn.Module:
        if users[layer.reference] == 1 and layer not in enclosed:
            return as_torch_layers(layer, merge or saves_nothing(layer))
        tied = marked(layer.operation.torch_layer(layer.to_dense(), layer.bias))
        tied.weight = weights.setdefault(layer.reference, tied.weight)
        return tied

    twin = _convert(model, plain)
    for module in list(twin.modules()):
        if isinstance(module, Unfused):
            restore_module(module)
    return twin


def _convert(model: nn.Module, convert: Callable[[CompressedLayer], nn.Module]) -> nn.Module:
    refuse_sharded(model := unwrap(model), "Making a copy")
    replacements: dict[nn.Module, nn.Module] = {}
    for name, layer in compressed_layers(model).items():
        try:
            if (new := convert(layer)) is not layer:
                replacements[layer] = Site(name, layer, layer.operation).adopt(new)
        except Error as error:
            raise Error(f"Layer {name!r} cannot be converted. {error}") from error
    return copy_with(model, replacements)


def saves_nothing(layer: CompressedLayer) -> bool:
    """Tell whether the two factors of `layer` hold as many numbers as their product."""
    form = layer.to_form()
    return type(form) is Factors and form.numbers(layer.shape) >= math.prod(layer.shape)


def as_torch_layers(layer: CompressedLayer, merge: bool = False) -> nn.Module:
    """Turn `layer` into `torch.nn` layers, or with `merge` into one of the dense shape.

    The result has the attributes that models read from their layers. T5 reads a weight's dtype.
    """
    made = layer.operation.whole(layer.to_dense(), layer.bias) if merge else layer.to_torch()
    return _readable(made, layer)


def marked(converted: nn.Module) -> nn.Module:
    """Mark `converted`, a `torch.nn` module, as standing for a compressed layer, and return it."""
    vars(converted)[_MARK] = True
    return converted


def was_compressed(module: nn.Module) -> bool:
    """Tell whether `module` has been `marked` as standing for a compressed layer."""
    return _MARK in vars(module)


def torch_layers_for(site: Site, tensors: Mapping[str, Tensor]) -> nn.Module | None:
    """Make the `nn.Sequential` that `to_torch` gave for `site`, if `tensors` are its state."""
    if "0.weight" not in tensors:
        return None
    first, operation = tensors["0.weight"], site.operation
    bias = tensors.get("1.bias", tensors.get("0.bias"))
    ranks = {size // groups for size in first.shape[:2] for groups in (1, operation.groups)} - {0}
    separable = [Separable(rank, operation.taps) for rank in ranks if operation.taps > 1]
    for form in (*map(Factors, ranks), *separable):
        left, right = map(first.new_zeros, form.shapes(site.shape))
        factors = {"left": left, "right": right} | ({} if bias is None else {"bias": bias})
        layer = form.build(site.shape, operation, factors)
        converted = layer.to_torch()
        if "1.weight" not in tensors:
            converted = nn.Sequential(operation.torch_layer(left @ right, bias))
        if shapes_of(converted.state_dict()) == shapes_of(tensors):
            converted.load_state_dict(tensors)
            return _readable(converted, layer)
    return None


def shapes_of(state: Mapping[str, Tensor]) -> dict[str, tuple[int, ...]]:
    """Return the shape of each tensor in the state dict `state`."""
    return {key: tensor.shape for key, tensor in state.items()}


def _readable(converted: nn.Module, layer: CompressedLayer) -> nn.Module:
    if not hasattr(converted, "weight"):
        vars(converted).update(layer.operation.attributes(*layer.shape))
        converted.register_buffer("weight", layer.reference.new_empty(0), persistent=False)
    return marked(converted)
