"""Saving and loading compressed models."""

import os
from contextlib import ExitStack, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.distributed import Communicator, Group
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers import folders, models
from wlra_compress.layers import CompressedLayer, stored_numbers
from wlra_compress.layers.opened import Opened
from wlra_compress.running.modes import seeded
from wlra_compress.storage import architectures, sequential, state
from wlra_compress.storage import folder as files
from wlra_compress.storage.manifest import FORMAT, Manifest, entries_of, layers_of, least_version
from wlra_compress.storage.reshaping import Reshaping, reshape_for
from wlra_compress.surgery.inventory import take_inventory
from wlra_compress.surgery.opening import opened, saved_openings
from wlra_compress.surgery.swap import plain_name, swapping, unwrap
from wlra_compress.version import __version__

__all__ = ["describe", "load", "reshape_for", "save"]

_FAMILIES = {"sequential": sequential, "transformers": models}
"""The families of models whose architecture a manifest can hold."""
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
    tensors, encoded = state.encode(tensors)
    layers, is_opened = entries_of(model), any(isinstance(m, Opened) for m in model.modules())
    if folders.may_be_opened_by_transformers(model, path):
        stand_ins = {plain_name(key): empty for key, empty in folders.stand_ins(model).items()}
        buffers += [key for key in stand_ins if key not in buffers]
        tensors |= stand_ins
    version = least_version(layers, is_opened or bool(encoded))
    fields: Any = {"format": FORMAT, "format_version": version, "library_version": __version__}
    fields |= {"parameters": stored_numbers(model), "layers": layers, "aliases": aliases}
    fields |= {"buffers": buffers, "encodings": encoded}
    fields["architecture"] = architectures.describe(model, _FAMILIES)
    files.write(path, tensors, lambda sha256: Manifest.model_validate(fields | {"sha256": sha256}))


def load(
    folder: str | os.PathLike[str], model: nn.Module | None = None, *, revision: str | None = None
) -> nn.Module:
    """Read a saved model, and return it in eval mode.

    `folder` comes from `save` or `save_pretrained`, or is a name on the Hugging Face Hub, where
    `revision` picks a version. `model` is the uncompressed architecture. It is changed in place
    and keeps its devices. Hugging Face models and plain `nn.Sequential` MLPs need none, and load
    onto the CPU.
    """
    path = folders.download(str(folder), revision) if folders.is_hub_name(folder) else _path(folder)
    config, manifest = folders.read_config(path), None
    # save_pretrained writes no manifest, and may leave an earlier one that no longer fits.
    with suppress(Error) if config else nullcontext():
        manifest = files.read_manifest(path)
    with seeded(0, torch.device("cpu")):
        if manifest is None:
            assert config is not None
            return folders.load(path, config, model)
        saved = _saved_tensors(path, manifest)
        if model is not None:
            return _fill(unwrap(model), manifest, saved)
        if manifest.architecture is None:
            raise Error(
                f"{path} holds no architecture. Pass it: wlra.load(folder, MyNet()).",
                cause="no architecture",
            )
        build = partial(architectures.build, _FAMILIES, manifest.architecture, len(saved))
        hollow = _fill(build("meta"), manifest, saved)
        # Another release of transformers may compute a tensor that the saving one did not have.
        return _fill(build("cpu"), manifest, saved) if _lacks_tensors(hollow, path) else hollow


def describe(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Check a saved folder and summarize it, ready for JSON, without building the model."""
    path = _path(folder)
    manifest = files.read_manifest(path)
    architecture = manifest.architecture
    listed = {"name", "kind", "shape", "rank", "parameters", "bits", "bytes", "tied_to"}
    layers = [{"rank": None} | e.model_dump(mode="json", include=listed) for e in manifest.layers]
    return manifest.model_dump(include={"format_version", "library_version", "parameters"}) | {
        "architecture": architecture and str(architecture.description.get("class", "Sequential")),
        "tensor_bytes": files.tensor_bytes(path),
        "file_bytes": (path / files.WEIGHTS).stat().st_size,
        "layers": layers,
    }


def _path(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise Error(
            f"The folder is a {type(folder).__name__}, not a path. "
            "Call wlra.save(model, folder) or wlra.load(folder, model)."
        )
    return Path(folder).expanduser()


def _saved_tensors(path: Path, manifest: Manifest) -> dict[str, Tensor]:
    saved = state.decode(files.read_tensors(path), manifest.encodings)
    known = saved.keys() | manifest.aliases.keys()
    for key in (set(manifest.aliases.values()) - saved.keys()) | (set(manifest.buffers) - known):
        raise Error(f"The manifest in {path} names {key!r}, which is not stored. Save again.")
    return saved | {alias: saved[key] for alias, key in manifest.aliases.items()}


def _fill(model: nn.Module, manifest: Manifest, saved: dict[str, Tensor]) -> nn.Module:
    with ExitStack() as undo:
        undo.enter_context(opened(saved_openings(model, saved), trial=False))
        sites = take_inventory(model, tables=True).users if manifest.layers else {}
        undo.enter_context(swapping(model, layers_of(manifest.layers, sites, saved)))
        saved = saved | state.codec_records(model)
        if saved.keys() - set(manifest.buffers) - set(map(plain_name, model.state_dict())):
            # A to_torch copy has `torch.nn` layers, which a manifest does not list.
            undo.enter_context(Reshaping.of(model, saved).applied())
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
