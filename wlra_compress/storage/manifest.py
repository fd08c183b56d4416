"""The JSON file that describes a saved model."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_serializer

from wlra_compress.errors import Error
from wlra_compress.layers.forms import FORMS

FORMAT = "wlra_compress"
FORMAT_VERSION = 2
_FIRST_KINDS = {"low_rank_linear", "reweighted_linear", "low_rank_conv2d"}
MAX_BYTES = 16 * 2**20

Extent = Annotated[int, Field(ge=1, le=2**31)]


class Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class LayerEntry(Entry):
    """The fields that every layer has. Its form and its operation add and check their own."""

    model_config = ConfigDict(extra="allow")

    name: str
    kind: Annotated[str, Field(pattern=f"^({'|'.join(FORMS)})_[a-z0-9]+$")]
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
    format_version: Literal[1, 2]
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
    """How each sparse or complex tensor is stored."""


def least_version(layers: Iterable[Mapping[str, Any]], needs_more: bool) -> int:
    """Return the oldest format that has these layers, which the most releases can read."""
    old = (own["kind"] in _FIRST_KINDS and "groups" not in own.get("window", ()) for own in layers)
    return 1 if all(old) and not needs_more else FORMAT_VERSION


def is_ours(text: bytes) -> bool:
    return _header(text).get("format") == FORMAT


def parse(text: bytes, where: str) -> Manifest:
    """Check a manifest. `where` names it in errors."""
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
