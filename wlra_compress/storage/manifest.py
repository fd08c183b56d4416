"""The JSON file that describes a saved model, and its entries to layers and back."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_serializer
from torch import Tensor, nn

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.layers import CompressedLayer, Site, stored_bytes, stored_numbers
from wlra_compress.layers.compressed import compressed_layers, tensors_under
from wlra_compress.layers.forms import FORMS, from_entry
from wlra_compress.layers.matrices import record_key
from wlra_compress.layers.product import INPUT_FORMAT, is_quantized
from wlra_compress.layers.surgery.swap import plain_name
from wlra_compress.quantization import ScaledGrid

FORMAT = "wlra_compress"
FORMAT_VERSION = 5
_FIRST_KINDS = {"low_rank_linear", "reweighted_linear", "low_rank_conv2d"}
_FIFTH_RECORDS = INPUT_FORMAT, record_key(ScaledGrid.name)
_KINDS = "|".join(kind for form in FORMS for kind in form.kinds)
MAX_BYTES = 256 * 2**20

Extent = Annotated[int, Field(ge=1, le=2**31)]


class Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class LayerEntry(Entry):
    """The fields that every layer has. Its form and its operation add and check their own."""

    model_config = ConfigDict(extra="allow")

    name: str
    kind: Annotated[str, Field(pattern=f"^({_KINDS})_[a-z0-9]+$")]
    shape: tuple[Extent, Extent]
    rank: Extent | None = None
    bits: list[Annotated[int, Field(ge=1, le=8)]] | None = None
    bytes: int | None = None
    tied_to: str | None = None
    """An earlier layer whose matrix this one shares."""
    parameters: int

    @model_serializer(mode="wrap")
    def _without_nulls(self, dump: Callable[[Any], dict[str, Any]], info: Any) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value is not None}


class Architecture(Entry):
    family: Literal["sequential", "transformers"]
    description: dict[str, Any]


class Manifest(Entry):
    format: Literal["wlra_compress"]
    format_version: Literal[1, 2, 3, 4, 5]
    library_version: str
    sha256: str
    """Of the weights file."""
    parameters: int
    layers: list[LayerEntry]
    aliases: dict[str, str]
    """Keys of tied tensors, and the key under which each is stored."""
    buffers: list[str]
    """Keys of the buffers that are not part of the state dict."""
    architecture: Architecture | None
    encodings: dict[str, dict[str, Any]] = {}
    """How each sparse, complex or narrowed tensor is stored."""
    memory_bytes: int | None = None
    """The bytes of all tensors once they are loaded, if the file holds them in fewer."""
    attributes: dict[str, bool | int | float] = {}
    """The plain attributes that the model set when it rewrote its own weights."""


def least_version(coded: bool, folded: bool, buffers: Iterable[str], plain: bool = False) -> int:
    """Return the oldest format that holds a model.

    Args:
        coded: Whether it has entropy-coded matrices, or vectors that are stored in 16 bits.
        folded: Whether it has folded norms.
        buffers: The keys of its buffers, which show input formats and scaled grids.
        plain: Whether it needs nothing but the layers of the first format.
    """
    if any(key.rpartition(".")[2] in _FIFTH_RECORDS for key in buffers):
        return 5
    if folded:
        return 4
    if coded:
        return 3
    return 1 if plain else 2


def are_of_first_format(layers: Iterable[Mapping[str, Any]]) -> bool:
    return all(
        layer["kind"] in _FIRST_KINDS and "groups" not in layer.get("window", ())
        for layer in layers
    )


def is_ours(text: bytes) -> bool:
    """Tell whether `text` is a manifest of this library, of any version."""
    return _header(text).get("format") == FORMAT


def parse(text: bytes, where: str) -> Manifest:
    """Check the manifest in `text`. `where` names it in errors."""
    header = _header(text)
    if header.get("format") != FORMAT:
        raise Error(f"{where} is damaged, or not ours. Pass a folder that wlra.save wrote.")
    version = header.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise Error(
            f"{where} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade wlra_compress."
        )
    try:
        return Manifest.model_validate(header)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise Error(
            f"{where} is damaged at {place!r}: {first['msg']}. Save the model again."
        ) from error


def _header(text: bytes) -> dict[str, Any]:
    try:
        header = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return header if isinstance(header, dict) else {}


def entries_of(model: nn.Module) -> list[dict[str, Any]]:
    """Describe each compressed layer of `model`."""
    entries, owners = [], dict[Tensor, str]()
    for path, layer in compressed_layers(model).items():
        name = plain_name(path)
        owner = owners.setdefault(layer.reference, name)
        tied = {"tied_to": owner} if owner != name and is_quantized(layer) else {}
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
    sizes = {key: value for key, value in layer.to_form().entry().items() if key != "form"}
    return common | sizes | {"parameters": stored_numbers(layer)} | layer.operation.entry()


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
    tensors = tensors_under(entry.name, state)
    with wrap_errors(f"Saved layer {entry.name!r} is damaged", "Save the model again."):
        if entry.tied_to is None:
            layer = from_entry(fields | {"form": form}).build(site.shape, site.operation, tensors)
        else:
            layer = built[entry.tied_to].for_user(site.operation, tensors.get("bias"))
            layer.with_inputs_of(tensors)
    if not isinstance(layer, CompressedLayer) or _entry(entry.name, layer) != fields:
        raise Error(
            f"Saved layer {entry.name!r} does not have the kind, shape and rank that the "
            "manifest gives it. Save the model again."
        )
    return layer
