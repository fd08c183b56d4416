"""Compressed layers, to manifest entries and back."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.layers import CompressedLayer, Site, stored_numbers
from wlra_compress.layers.forms import FORMS
from wlra_compress.storage.manifest import LayerEntry


def entry_of(name: str, layer: CompressedLayer) -> dict[str, Any]:
    common = {"name": name, "kind": layer.kind, "shape": layer.shape}
    return common | layer.entry() | {"parameters": stored_numbers(layer)} | layer.operation.entry()


def layer_of(entry: LayerEntry, site: Site | None, state: Mapping[str, Tensor]) -> nn.Module:
    """Build a layer from the tensors themselves, so that no size in a manifest allocates memory."""
    fields, prefix = entry.model_dump(exclude_none=True), f"{entry.name}."
    form, _, kind = entry.kind.rpartition("_")
    if (
        site is None
        or (site.operation.kind, site.shape) != (kind, entry.shape)
        or any(fields.get(key) != value for key, value in site.operation.entry().items())
    ):
        raise Error(
            f"The architectures differ: {entry.name!r} was saved as a {entry.kind} of shape "
            f"{entry.shape}, and the model has {site.module if site else 'no such layer'}. "
            "Pass the model that was compressed."
        )
    own = {key.removeprefix(prefix): t for key, t in state.items() if key.startswith(prefix)}
    with wrap_errors(f"Saved layer {entry.name!r} is damaged", "Save the model again."):
        layer = FORMS[form].build(site, own, fields)
    if not isinstance(layer, CompressedLayer) or entry_of(entry.name, layer) != fields:
        raise Error(
            f"Saved layer {entry.name!r} does not have the kind, shape and rank that the "
            "manifest gives it. Save the model again."
        )
    return site.adopt(layer)
