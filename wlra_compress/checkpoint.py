"""Saving and loading compressed models."""

import os
from collections.abc import Mapping
from contextlib import ExitStack, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.distributed import Communicator, Group
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.hosts import hub
from wlra_compress.kernels.sharing import copy_on_write
from wlra_compress.layers import CompressedLayer, stored_numbers, take_inventory
from wlra_compress.layers.opened import Opened, opened
from wlra_compress.layers.openings import saved_openings
from wlra_compress.layers.swap import plain_name, swapping, unwrap
from wlra_compress.running.modes import seeded
from wlra_compress.storage import architectures, encodings, pretrained, state
from wlra_compress.storage import folder as files
from wlra_compress.storage.entries import entries_of, layers_of
from wlra_compress.storage.manifest import FORMAT, Manifest, least_version
from wlra_compress.storage.reshaping import Reshaping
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
    tensors, encoded = encodings.encode(tensors)
    layers, is_opened = entries_of(model), any(isinstance(m, Opened) for m in model.modules())
    if hasattr(model, "save_pretrained") or (path / pretrained.CONFIG).exists():
        stand_ins = {plain_name(key): empty for key, empty in pretrained.stand_ins(model).items()}
        buffers += [key for key in stand_ins if key not in buffers]
        tensors |= stand_ins
    fields = {
        "format": FORMAT,
        "format_version": least_version(layers, is_opened or bool(encoded)),
        "library_version": __version__,
        "parameters": stored_numbers(model),
        "layers": layers,
        "aliases": aliases,
        "buffers": buffers,
        "architecture": architectures.describe(model),
        "encodings": encoded,
    }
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
    path = hub.download(str(folder), revision) if hub.is_hub_name(folder) else _path(folder)
    config, manifest = pretrained.read_config(path), None
    # save_pretrained writes no manifest, and may leave an earlier one that no longer fits.
    with suppress(Error) if config else nullcontext():
        manifest = files.read_manifest(path)
    with seeded(0, torch.device("cpu")):
        if manifest is None:
            assert config is not None
            return _load_pretrained(path, config, model)
        saved = _saved_tensors(path, manifest)
        if model is not None:
            return _fill(unwrap(model), manifest, saved)
        if manifest.architecture is None:
            raise Error(f"{path} holds no architecture. Pass it: wlra.load(folder, MyNet()).")
        build = partial(architectures.build, manifest.architecture, len(saved))
        hollow = _fill(build("meta"), manifest, saved)
        # Another release of transformers may compute a tensor that the saving one did not have.
        return _fill(build("cpu"), manifest, saved) if _lacks_tensors(hollow, path) else hollow


def reshape_for(model: nn.Module, state_dict: Mapping[str, Any]) -> nn.Module:
    """Give `model`, in place, the compressed layers that `state_dict` was taken from.

    Call it before `load_state_dict`, and before making an optimizer. A dense state changes nothing.
    """
    if not isinstance(state_dict, Mapping):
        raise Error(f"state_dict is a {type(state_dict).__name__}. Pass a mapping of tensors.")
    inner = unwrap(model)
    if inner is not model:
        state_dict = {key.removeprefix("module."): value for key, value in state_dict.items()}
    with seeded(0, torch.device("cpu")), Reshaping.of(inner, state_dict).applied():
        return model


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


def _load_pretrained(path: Path, config: dict[str, Any], model: nn.Module | None) -> nn.Module:
    if model is None:
        with wrap_errors("This is a Hugging Face model", 'Install the extra: pip install ".[hf]"'):
            from wlra_compress.hosts import transformers
        return transformers.load(path, config)
    model = unwrap(model)
    read = pretrained.read_tensors(pretrained.weight_files(path), config["quantization_config"])
    copies = {tensor: copy_on_write(tensor) for tensor in set(read.values())}
    saved = {plain_name(key): copies[tensor] for key, tensor in read.items()}
    with Reshaping.of(model, saved).applied():
        stand_ins = pretrained.stand_ins(model)
        own = {plain_name(key): value for key, value in model.state_dict(keep_vars=True).items()}
        # transformers leaves out all but one key of a dense tie.
        stored = {value: saved[key] for key, value in own.items() if key in saved}
        saved = {key: stored[value] for key, value in own.items() if value in stored} | saved
        state.check_fit(model, saved, stand_ins)
        state.assign(model, saved, ())
    return model.eval()


def _saved_tensors(path: Path, manifest: Manifest) -> dict[str, Tensor]:
    saved = encodings.decode(files.read_tensors(path), manifest.encodings)
    known = saved.keys() | manifest.aliases.keys()
    for key in (set(manifest.aliases.values()) - saved.keys()) | (set(manifest.buffers) - known):
        raise Error(f"The manifest in {path} names {key!r}, which is not stored. Save again.")
    return saved | {alias: saved[key] for alias, key in manifest.aliases.items()}


def _fill(model: nn.Module, manifest: Manifest, saved: dict[str, Tensor]) -> nn.Module:
    with ExitStack() as undo:
        undo.enter_context(opened(saved_openings(model, saved), trial=False))
        sites = take_inventory(model, tables=True).users if manifest.layers else {}
        undo.enter_context(swapping(model, layers_of(manifest.layers, sites, saved)))
        saved = saved | state.grid_shapes(model)
        if saved.keys() - set(manifest.buffers) - set(map(plain_name, model.state_dict())):
            # A to_torch copy has stock layers, which a manifest does not list.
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
