"""Factorized layers, to manifest entries and back."""

from collections.abc import Mapping
from dataclasses import asdict

from torch import Tensor

from wlra_compress.errors import Error, explained
from wlra_compress.layers import (
    FactorizedLayer,
    LowRankConv2d,
    LowRankLinear,
    ReweightedLinear,
    stored_numbers,
)
from wlra_compress.layers.window import Window
from wlra_compress.lowrank import restore_weights
from wlra_compress.storage.manifest import LayerEntry


def entry_of(name: str, layer: FactorizedLayer) -> LayerEntry:
    return LayerEntry.model_validate(
        {
            "name": name,
            "kind": layer.kind,
            "shape": (layer.out_features, layer.in_features),
            "rank": layer.rank,
            "parameters": stored_numbers(layer),
            "weights": layer.weights_kind if isinstance(layer, ReweightedLinear) else None,
            "window": asdict(layer.window) if isinstance(layer, LowRankConv2d) else None,
        }
    )


def layer_of(entry: LayerEntry, state: Mapping[str, Tensor]) -> FactorizedLayer:
    """Build a layer from the tensors themselves, so that no size in a manifest allocates memory."""
    prefix = f"{entry.name}."
    own = {key.removeprefix(prefix): t for key, t in state.items() if key.startswith(prefix)}
    with explained(f"Saved layer {entry.name!r} is damaged", "Save the model again."):
        left, right, bias = own["left"], own["right"], own.get("bias")
        layer: FactorizedLayer
        if entry.window is not None:
            layer = LowRankConv2d(left, right, Window(**entry.window.model_dump()), bias)
        elif entry.weights is not None:
            parts = {key[2:]: tensor for key, tensor in own.items() if key.startswith("w_")}
            weights = restore_weights(entry.weights, entry.shape, parts)
            weights.validate()
            layer = ReweightedLinear(left, right, weights, bias)
        else:
            layer = LowRankLinear(left, right, bias)
    if entry_of(entry.name, layer) != entry:
        raise Error(
            f"Saved layer {entry.name!r} does not have the kind, shape and rank that the "
            "manifest gives it. Save the model again."
        )
    return layer
