"""A state dict as a file holds it, if it has entropy-coded matrices. Any other stays as it is."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor

from wlra_compress.coding import vectors
from wlra_compress.coding.stream import RECORD, TENSORS, read_matrix, write_matrix
from wlra_compress.errors import wrap_errors

STREAM, PACKED_BIAS = "entropy_stream", "packed_bias"

Encodings: TypeAlias = dict[str, dict[str, Any]]

_MATRIX = re.compile(r"(.*\.)??(bands\.\d+\.)?(matrix|left|right)\.")
_WIDE = {"float32": torch.float32, "float64": torch.float64}


def coded(state: Mapping[str, Any]) -> tuple[dict[str, Any], Encodings]:
    """Return what to write, and the dtype of each vector that is written in 16 bits."""
    tensors, encodings = dict(state), Encodings()
    matrices = _prefixes(state, RECORD)
    for prefix in (prefix for prefix in matrices if f"{prefix}codes" in state):
        layer = _layer_of(prefix)
        with wrap_errors(f"Layer {layer[:-1]!r} cannot be coded", "Load or compress it again."):
            tensors[prefix + STREAM] = write_matrix({n: tensors.pop(prefix + n) for n in TENSORS})
        bias = tensors.get(f"{layer}bias")
        packed = None if bias is None else vectors.write_packed(bias)
        if packed is not None and packed.nbytes < 2 * len(state[f"{layer}bias"]):
            tensors[layer + PACKED_BIAS] = packed
            del tensors[f"{layer}bias"]
    halved: dict[tuple[int, int], Tensor] = {}
    for key, tensor in tensors.items() if matrices else ():
        if isinstance(tensor, Tensor) and (half := vectors.exact_half(tensor)):
            # Tied vectors stay one tensor.
            tensors[key] = halved.setdefault((tensor.data_ptr(), len(tensor)), tensor.to(half))
            encodings[key] = {"dtype": str(tensor.dtype).removeprefix("torch.")}
    return tensors, encodings


def decoded(state: Mapping[str, Any], encodings: Encodings | None = None) -> dict[str, Any]:
    """Undo `coded`. A state dict that is not coded stays as it is."""
    tensors = dict(state)
    for prefix in _prefixes(state, STREAM):
        layer, stream = _layer_of(prefix), tensors.pop(prefix + STREAM)
        where = f"Saved layer {layer[:-1]!r} is damaged at {prefix + STREAM!r}"
        with wrap_errors(where, "Save the model again."):
            tensors |= {prefix + name: tensor for name, tensor in read_matrix(stream).items()}
        if (packed := tensors.pop(layer + PACKED_BIAS, None)) is not None:
            with wrap_errors(f"Saved layer {layer[:-1]!r} has a damaged bias", "Save it again."):
                tensors[f"{layer}bias"] = vectors.read_packed(packed, state[f"{prefix}gain"].dtype)
    with wrap_errors("The list of vectors in 16 bits is damaged", "Save the model again."):
        for key, entry in (encodings or {}).items():
            if "dtype" in entry and key in tensors:
                tensors[key] = tensors[key].to(_WIDE[entry["dtype"]])
    return tensors


def is_coded(state: Mapping[str, Any]) -> bool:
    return bool(_prefixes(state, STREAM))


def _prefixes(state: Mapping[str, Any], name: str) -> list[str]:
    return [key.removesuffix(name) for key in state if key.endswith(f".{name}")]


def _layer_of(matrix: str) -> str:
    """Return the prefix of a layer's keys from that of one of its matrices."""
    found = _MATRIX.fullmatch(matrix)
    return (found[1] or "") if found else matrix
