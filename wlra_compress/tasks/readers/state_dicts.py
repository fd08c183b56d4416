"""Weights files as people save them, read without running their code."""

import argparse
import pickle
import re
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path, PosixPath
from typing import Any, TypeGuard

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor

from wlra_compress.errors import Error, cause_of, wrap_errors

_WRAPPERS = ("state_dict", "model_state_dict", "model")
_EXPORT = 'torch.save(model.state_dict(), "weights.pt")'

# Plain data that training scripts often save beside the weights.
_HARMLESS: list[Any] = [
    argparse.Namespace,
    PosixPath,
    # NumPy 1 and 2 pickle their scalars under different names.
    *((np.float64().__reduce__()[0], f"numpy.{c}.multiarray.scalar") for c in ("core", "_core")),
    np.dtype,
    *(type(np.dtype(name)) for name in ("float32", "float64", "int32", "int64")),
]


def is_safetensors(path: Path) -> bool:
    with wrap_errors(f"Could not read {path}", "Check the path."), path.open("rb") as file:
        # Eight bytes give the length of a JSON header.
        return file.read(9)[8:] == b"{"


def read_state_dict(path: Path) -> dict[str, Tensor]:
    """Return the tensors in `path`, on the CPU, without the prefixes that wrappers add."""
    with wrap_errors(f"Could not read {path}", "Pass a whole safetensors or torch.save file."):
        content = load_file(path) if is_safetensors(path) else _unpickle(path)
    state = _unwrap(content, path)
    for name, tensor in state.items():
        if tensor.layout != torch.strided or tensor.is_meta:
            raise Error(f"{name!r} in {path} is sparse or has no values. Save dense weights.")
        # A few bytes can claim any shape by repeating one value.
        if tensor.nbytes > max(tensor.untyped_storage().nbytes(), 2**20):
            raise Error(f"{name!r} in {path} is larger than its data. Save the weights again.")
    names = [name.replace("_orig_mod.", "") for name in state]
    while all(name.startswith("module.") for name in names):
        names = [name.removeprefix("module.") for name in names]
    return dict(zip(names, state.values(), strict=True))


def without_wrapper(
    state: dict[str, Tensor], wanted: Collection[str], path: Path
) -> tuple[dict[str, Tensor], list[str]]:
    """Take the model with the keys `wanted` out of one that holds it, as a LightningModule does."""
    matches, wanted = Counter[str](), set(wanted)
    for key in state:
        starts = (0, *(dot.end() for dot in re.finditer(r"\.", key)))
        matches.update(key[:start] for start in starts if key[start:] in wanted)
    best = [prefix for prefix, count in matches.items() if count == max(matches.values())]
    if not best or "" in best:
        return state, []
    if len(best) > 1 and "model." not in best:
        raise Error(
            f"{path} holds the model twice, under {best[0]!r} and {best[1]!r}. "
            f"Export the one that you mean with: {_EXPORT}"
        )
    prefix = "model." if "model." in best else best[0]
    inner = {key.removeprefix(prefix): t for key, t in state.items() if key.startswith(prefix)}
    rest = f", and {len(state) - len(inner)} others are left out" if len(inner) < len(state) else ""
    return inner, [f"The model's tensors are those under {prefix!r}{rest}."]


def _unpickle(path: Path) -> object:
    try:
        with torch.serialization.safe_globals(_HARMLESS), path.open("rb") as file:
            return torch.load(file, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError) as cause:
        # torch's own message advises weights_only=False, which would run the file's code.
        if cause_of(cause) != "unsafe pickle":
            raise
        found = re.search(r"GLOBAL (\S+)", str(cause))
        what = f"a pickled object ({found[1]})" if found else "something other than weights"
        raise Error(
            f"{path} holds {what}, and loading that could run its code."
            f" Export the weights alone with: {_EXPORT}"
        ) from cause


def _unwrap(content: object, path: Path) -> Mapping[str, Tensor]:
    if isinstance(content, Mapping):
        inner = (content.get(key) for key in _WRAPPERS)
        for state in (*inner, content):
            if _is_state_dict(state):
                return state
    raise Error(
        f"{path} holds no state dict, either bare or under {', '.join(_WRAPPERS)}."
        f" Export one with: {_EXPORT}"
    )


def _is_state_dict(value: object) -> TypeGuard[Mapping[str, Tensor]]:
    items = value.items() if isinstance(value, Mapping) else ()
    return bool(items) and all(isinstance(k, str) and isinstance(t, Tensor) for k, t in items)
