"""Compressed layers, to manifest entries and back."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.layers import CompressedLayer, Site, stored_bytes, stored_numbers
from wlra_compress.layers.compressed import compressed_layers, tensors_under
from wlra_compress.layers.forms import FORMS
from wlra_compress.layers.packed import PackedLayer
from wlra_compress.layers.swap import plain_name
from wlra_compress.storage.manifest import LayerEntry


def entries_of(model: nn.Module) -> list[dict[str, Any]]:
    """Describe each compressed layer of `model`."""
    entries, owners = [], dict[Tensor, str]()
    for path, layer in compressed_layers(model).items():
        name = plain_name(path)
        owner = owners.setdefault(layer.reference, name)
        tied = {"tied_to": owner} if owner != name and isinstance(layer, PackedLayer) else {}
        entries.append(_entry(name, layer) | tied)
    return entries


def layers_of(
    entries: Iterable[LayerEntry], sites: Mapping[str, Site], state: Mapping[str, Tensor]
) -> dict[nn.Module, nn.Module]:
    """Build layers from the tensors themselves, so that no size in a manifest allocates memory."""
    built: dict[str, Any] = {}
    for entry in entries:
        built[entry.name] = _layer(entry, sites.get(entry.name), state, built)
    return {sites[name].module: sites[name].adopt(layer) for name, layer in built.items()}


def _entry(name: str, layer: CompressedLayer) -> dict[str, Any]:
    common: dict[str, Any] = {"name": name, "kind": layer.kind, "shape": layer.shape}
    if layer.bits:
        common |= {"bits": list(layer.bits), "bytes": stored_bytes(layer)}
    return common | layer.entry() | {"parameters": stored_numbers(layer)} | layer.operation.entry()


def _layer(
    entry: LayerEntry, site: Site | None, state: Mapping[str, Tensor], built: Mapping[str, Any]
) -> nn.Module:
    fields = entry.model_dump(exclude={"tied_to"})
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
    own = tensors_under(entry.name, state)
    with wrap_errors(f"Saved layer {entry.name!r} is damaged", "Save the model again."):
        if entry.tied_to is None:
            layer = FORMS[form].build(site, own, fields)
        else:
            layer = built[entry.tied_to].for_user(site.operation, own.get("bias"))
    if not isinstance(layer, CompressedLayer) or _entry(entry.name, layer) != fields:
        raise Error(
            f"Saved layer {entry.name!r} does not have the kind, shape and rank that the "
            "manifest gives it. Save the model again."
        )
    return layer
