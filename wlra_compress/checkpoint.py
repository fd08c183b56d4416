"""Saving and loading compressed models."""

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.distributed import Communicator, Group
from wlra_compress.errors import Error
from wlra_compress.layers import CompressedLayer, stored_numbers, take_inventory
from wlra_compress.layers.opened import Opened, opened
from wlra_compress.layers.openings import saved_openings
from wlra_compress.layers.swap import swapping, unwrap
from wlra_compress.running.modes import seeded
from wlra_compress.storage import architectures, state
from wlra_compress.storage import folder as files
from wlra_compress.storage.entries import entries_of, layers_of
from wlra_compress.storage.manifest import FORMAT, Manifest, least_version
from wlra_compress.version import __version__

_MAX_COMPUTED = 2**28


def save(model: nn.Module, folder: str | os.PathLike[str], *, group: Group = None) -> None:
    """Write `model.safetensors` and `manifest.json`. An earlier result stays whole until then.

    In a process group only process 0 writes, and the others do not wait for it.
    """
    model, path = unwrap(model), _path(folder)
    if Communicator(group).rank:
        return
    if isinstance(model, CompressedLayer):
        raise Error("The model is itself one layer. Save torch.nn.Sequential(layer).")
    tensors, aliases, buffers = state.extract(model)
    layers = entries_of(model)
    fields = {
        "format": FORMAT,
        "format_version": least_version(
            layers, any(isinstance(m, Opened) for m in model.modules())
        ),
        "library_version": __version__,
        "parameters": stored_numbers(model),
        "layers": layers,
        "aliases": aliases,
        "buffers": buffers,
        "architecture": architectures.describe(model),
    }
    files.write(path, tensors, lambda sha256: Manifest.model_validate(fields | {"sha256": sha256}))


def load(folder: str | os.PathLike[str], model: nn.Module | None = None) -> nn.Module:
    """Read a saved model, and return it in eval mode.

    `model` is the uncompressed architecture. It is changed in place and keeps its devices.
    Hugging Face models and plain `nn.Sequential` MLPs need none, and load onto the CPU.
    """
    path = _path(folder)
    manifest = files.read_manifest(path)
    with seeded(0, torch.device("cpu")):
        saved = _saved_tensors(path, manifest)
        if model is not None:
            return _fill(unwrap(model), manifest, saved)
        if manifest.architecture is None:
            raise Error(f"{path} holds no architecture. Pass it: wlra.load(folder, MyNet()).")
        build = partial(architectures.build, manifest.architecture, len(saved))
        hollow = _fill(build("meta"), manifest, saved)
        # Another release of transformers may compute a tensor that the saving one did not have.
        return _fill(build("cpu"), manifest, saved) if _lacks_tensors(hollow, path) else hollow


def describe(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Check a saved folder and summarize it, ready for JSON, without building the model."""
    path = _path(folder)
    manifest = files.read_manifest(path)
    architecture = manifest.architecture
    listed = {"name", "kind", "shape", "rank", "parameters", "bits", "bytes", "tied_to"}
    return {
        "format_version": manifest.format_version,
        "library_version": manifest.library_version,
        "architecture": architecture and str(architecture.description.get("class", "Sequential")),
        "parameters": manifest.parameters,
        "tensor_bytes": files.tensor_bytes(path),
        "file_bytes": (path / files.WEIGHTS).stat().st_size,
        "layers": [
            {"rank": None} | layer.model_dump(mode="json", include=listed)
            for layer in manifest.layers
        ],
    }


def _path(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise Error(
            f"The folder is a {type(folder).__name__}, not a path. "
            "Call wlra.save(model, folder) or wlra.load(folder, model)."
        )
    return Path(folder).expanduser()


def _saved_tensors(path: Path, manifest: Manifest) -> dict[str, Tensor]:
    saved = files.read_tensors(path)
    known = saved.keys() | manifest.aliases.keys()
    for key in (set(manifest.aliases.values()) - saved.keys()) | (set(manifest.buffers) - known):
        raise Error(f"The manifest in {path} names {key!r}, which is not stored. Save again.")
    return saved | {alias: saved[key] for alias, key in manifest.aliases.items()}


def _fill(model: nn.Module, manifest: Manifest, saved: dict[str, Tensor]) -> nn.Module:
    with ExitStack() as undo:
        undo.enter_context(opened(saved_openings(model, saved), trial=False))
        sites = take_inventory(model, tables=True).users if manifest.layers else {}
        undo.enter_context(swapping(model, layers_of(manifest.layers, sites, saved)))
        state.check_fit(model, saved, manifest.buffers)
        state.assign(model, saved, manifest.buffers)
    return model.eval()


def _lacks_tensors(model: nn.Module, path: Path) -> bool:
    values = (v for m in model.modules() for v in (*vars(m).values(), *m.buffers(recurse=False)))
    lacking = sum(value.numel() for value in values if isinstance(value, Tensor) and value.is_meta)
    if lacking > _MAX_COMPUTED:
        raise Error(
            f"The architecture needs {lacking:,} numbers that {path} does not hold. "
            "Pass the uncompressed model as the second argument."
        )
    return lacking > 0
