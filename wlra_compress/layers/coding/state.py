"""A state dict as a file holds it, if it has quantized matrices. Any other stays as it is."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor

from wlra_compress.errors import wrap_errors
from wlra_compress.layers.coding import vectors
from wlra_compress.layers.coding.stream import (
    TENSORS,
    read_matrix,
    read_places,
    write_matrix,
    write_places,
)
from wlra_compress.quantization.entropy import RECORD

STREAM, _PACKED_BIAS = "entropy_stream", "packed_bias"
_PLACES, _CODED_PLACES = "bands.places", "bands.coded_places"

Encodings: TypeAlias = dict[str, dict[str, Any]]

_WRITERS = {"bias": (_PACKED_BIAS, vectors.write_packed), _PLACES: (_CODED_PLACES, write_places)}
_WIDE = {"float32": torch.float32, "float64": torch.float64}


def coded(state: Mapping[str, Any], quantized: bool = False) -> tuple[dict[str, Any], Encodings]:
    """Return what to write, and the dtype of each vector that is written in 16 bits.

    Pass `quantized` for a part of a model whose quantized matrices may all be in other parts.
    """
    tensors, encodings = dict(state), Encodings()
    matrices = [prefix for prefix in _prefixes(state, RECORD) if f"{prefix}codes" in state]
    for prefix in matrices:
        what = f"Layer {_layer_of(prefix, state)[:-1]!r} cannot be coded"
        with wrap_errors(what, "Load or compress the model again."):
            tensors[prefix + STREAM] = write_matrix({n: tensors.pop(prefix + n) for n in TENSORS})
    for layer in dict.fromkeys(_layer_of(prefix, state) for prefix in matrices):
        for name, (coded_name, write) in _WRITERS.items():
            if layer + name in state and (stream := write(state[layer + name])) is not None:
                tensors[layer + coded_name] = stream
                del tensors[layer + name]
    halved: dict[object, Tensor] = {}
    quantized = quantized or any(f"{p}gain" in state for p in _prefixes(state, "codes"))
    for key, tensor in tensors.items() if quantized else ():
        if isinstance(tensor, Tensor) and (half := vectors.exact_half(tensor)):
            # Tied vectors stay one tensor.
            memory = tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
            tensors[key] = halved.setdefault(memory, tensor.to(half))
            encodings[key] = {"dtype": str(tensor.dtype).removeprefix("torch.")}
    return tensors, encodings


def decoded(state: Mapping[str, Any], encodings: Encodings | None = None) -> dict[str, Any]:
    """Undo `coded`. A state dict that is not coded stays as it is."""
    tensors = dict(state)
    for prefix in _prefixes(state, STREAM):
        layer = _layer_of(prefix, state)
        with wrap_errors(f"Saved layer {layer[:-1]!r} is damaged", "Save the model again."):
            matrix = read_matrix(tensors.pop(prefix + STREAM))
            tensors |= {prefix + name: tensor for name, tensor in matrix.items()}
            if (stream := tensors.pop(layer + _PACKED_BIAS, None)) is not None:
                tensors[f"{layer}bias"] = vectors.read_packed(stream, state[f"{prefix}gain"].dtype)
            if (stream := tensors.pop(layer + _CODED_PLACES, None)) is not None:
                tensors[layer + _PLACES] = read_places(stream)
    with wrap_errors("The list of vectors in 16 bits is damaged", "Save the model again."):
        for key, entry in (encodings or {}).items():
            if "dtype" in entry and key in tensors:
                tensors[key] = tensors[key].to(_WIDE[entry["dtype"]])
    return tensors


def is_coded(state: Mapping[str, Any]) -> bool:
    return bool(_prefixes(state, STREAM))


def _prefixes(state: Mapping[str, Any], name: str) -> list[str]:
    return [key.removesuffix(name) for key in state if key.endswith(f".{name}")]


def _layer_of(matrix: str, state: Mapping[str, Any]) -> str:
    """Return the prefix of a layer's keys from that of one of its matrices."""
    holder = re.sub(r"\w+\.$", "", matrix)
    table = re.sub(r"bands\.\d+\.$", "", holder)
    return table if {table + _PLACES, table + _CODED_PLACES} & state.keys() else holder
