"""Saving and loading compressed models."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.distributed import Communicator, Group
from wlra_compress.errors import Error, warn
from wlra_compress.hosts import pretrained
from wlra_compress.hosts.transformers import models
from wlra_compress.layers import CompressedLayer, stored_bytes, stored_numbers
from wlra_compress.layers.coding.state import coded, decoded, is_coded
from wlra_compress.layers.opened import Opened
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.layers.surgery.opening import opened, saved_openings
from wlra_compress.layers.surgery.sharding import Unsharded, refuse_sharded
from wlra_compress.layers.surgery.swap import plain_name, swapping, unwrap
from wlra_compress.layers.surgery.trainable import packed
from wlra_compress.storage import architectures, sequential, state
from wlra_compress.storage import folder as files
from wlra_compress.storage.manifest import (
    FORMAT,
    FORMAT_VERSION,
    Manifest,
    entries_of,
    layers_of,
    least_version,
)
from wlra_compress.storage.reshaping import Reshaping, reshape_for
from wlra_compress.storage.transaction import reading
from wlra_compress.version import __version__

__all__ = ["describe", "load", "reshape_for", "save"]

_FAMILIES = {"sequential": sequential, "transformers": models}
"""The families of models whose architecture a manifest can hold."""
_MAX_COMPUTED = 2**28


def save(model: nn.Module, folder: str | os.PathLike[str], *, group: Group = None) -> None:
    """Write `model.safetensors` and `manifest.json`. An earlier result stays whole until then.

    In a process group only process 0 writes, and the others do not wait for it. For a sharded
    model, all must make the call.
    """
    model, path, writes = unwrap(model), _path(folder), not Communicator(group).rank
    whole = Unsharded(model, keep=writes)
    if writes:
        with whole.applied():
            save_with(model, path)


def save_with(model: nn.Module, path: Path, add: Callable[[Path], None] | None = None) -> None:
    """Save `model` together with the files that `add` writes into the folder that it is given.

    With those, and over an earlier one, a model of transformers gets its config.json too.
    """
    if isinstance(model, CompressedLayer):
        raise Error("The model is itself one layer. Save torch.nn.Sequential(layer).")
    with packed(model):
        _write(model, path, add)


def _write(model: nn.Module, path: Path, add: Callable[[Path], None] | None) -> None:
    tensors, aliases, buffers = state.extract(model)
    tensors, encoded = state.encode(tensors)
    tensors, narrowed = coded(tensors)
    encoded |= {key: encoded.get(key, {}) | entry for key, entry in narrowed.items()}
    layers, is_opened = entries_of(model), any(isinstance(m, Opened) for m in model.modules())
    empties = {plain_name(key): empty for key, empty in state.placeholders(model).items()}
    buffers += [key for key in empties if key not in buffers]
    version = least_version(layers, is_opened or bool(encoded))
    version, memory = (
        (FORMAT_VERSION, stored_bytes(model)) if is_coded(tensors) else (version, None)
    )
    fields: Any = {"format": FORMAT, "format_version": version, "library_version": __version__}
    fields |= {"sha256": "", "parameters": stored_numbers(model), "layers": layers}
    fields |= {"aliases": aliases, "buffers": buffers, "encodings": encoded, "memory_bytes": memory}
    fields["attributes"] = state.rewritten_attributes(model)
    fields["architecture"] = architectures.describe(model, _FAMILIES)
    manifest = Manifest.model_validate(fields)
    config = models.config_of(model) if add or pretrained.read_config(path) else None
    with files.replacing_model(path, with_companions=add is not None) as staged:
        if add is not None:
            add(staged)
        if config is not None:
            # from_pretrained reads the codecs from the tensors.
            empties |= state.codec_records(model)
            config[pretrained.TRANSFORMERS_KEY] = pretrained.settings_for(model, aliases, narrowed)
            (staged / pretrained.CONFIG).touch()
        kept = () if add else files.listed_files(path)
        sums = {files.WEIGHTS: files.write(staged, tensors | empties, manifest, kept)}
        if config is not None:
            pretrained.write_config(staged, config, pretrained.TRANSFORMERS_KEY, sums)


def load(
    folder: str | os.PathLike[str], model: nn.Module | None = None, *, revision: str | None = None
) -> nn.Module:
    """Read a saved model, and return it in eval mode.

    `folder` comes from `save` or `save_pretrained`, or is a name on the Hugging Face Hub, where
    `revision` picks a version. `model` is the uncompressed architecture. It is changed in place
    and keeps its devices. Hugging Face models and plain `nn.Sequential` MLPs need none, and load
    onto the CPU.
    """
    path = (
        pretrained.download(str(folder), revision)
        if pretrained.is_hub_name(folder)
        else _path(folder)
    )
    with reading(path), seeded(0, torch.device("cpu")):
        config = pretrained.read_config(path)
        if (manifest := _manifest_of(path, config)) is None:
            assert config is not None
            return pretrained.load(path, config, model)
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
    with reading(path):
        manifest = files.read_manifest(path)
        sizes, file_bytes = files.tensor_bytes(path), (path / files.WEIGHTS).stat().st_size
    architecture = manifest.architecture
    listed = {"name", "kind", "shape", "rank", "parameters", "bits", "bytes", "tied_to"}
    layers = [{"rank": None} | e.model_dump(mode="json", include=listed) for e in manifest.layers]
    for layer in layers if manifest.memory_bytes else ():
        if "bytes" in layer:
            saved = sum(size for key, size in sizes.items() if key.startswith(f"{layer['name']}."))
            layer |= {"bytes": saved, "memory_bytes": layer["bytes"]}
    return manifest.model_dump(include={"format_version", "library_version", "parameters"}) | {
        "architecture": architecture and str(architecture.description.get("class", "Sequential")),
        "tensor_bytes": sum(sizes.values()),
        "file_bytes": file_bytes,
        "memory_bytes": manifest.memory_bytes or sum(sizes.values()),
        "layers": layers,
    }


def _manifest_of(path: Path, config: dict[str, Any] | None) -> Manifest | None:
    """Return the checked manifest, or None for a folder of `save_pretrained`."""
    settings = None if config is None else config[pretrained.TRANSFORMERS_KEY]
    listed = files.listed_files(path)
    has_manifest = listed or any(
        files.is_manifest(path / n) for n in (files.MANIFEST, files.PENDING)
    )
    if settings is not None and not has_manifest:
        return None
    try:
        manifest = files.read_manifest(path)
    except Error as error:
        if settings is None or listed or "sha256" in settings:
            raise
        # Before it wrote checksums, save_pretrained left an earlier manifest where it was.
        warn(
            f"{path} is read as a folder of save_pretrained, unchecked. Its manifest fails: {error}"
        )
        return None
    if listed.keys() & {pretrained.CONFIG} and settings is not None:
        pretrained.check_files(path, [], settings, pretrained.TRANSFORMERS_KEY)
    return manifest


def _path(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise Error(
            f"The folder is a {type(folder).__name__}, not a path. "
            "Call wlra.save(model, folder) or wlra.load(folder, model)."
        )
    return Path(folder).expanduser()


def _saved_tensors(path: Path, manifest: Manifest) -> dict[str, Tensor]:
    saved = state.decode(decoded(files.read_tensors(path), manifest.encodings), manifest.encodings)
    known = saved.keys() | manifest.aliases.keys()
    for key in (set(manifest.aliases.values()) - saved.keys()) | (set(manifest.buffers) - known):
        raise Error(f"The manifest in {path} names {key!r}, which is not stored. Save again.")
    return saved | {alias: saved[key] for alias, key in manifest.aliases.items()}


def _fill(model: nn.Module, manifest: Manifest, saved: dict[str, Tensor]) -> nn.Module:
    refuse_sharded(model, "load", "Load first, and then call fully_shard.")
    with ExitStack() as undo:
        undo.enter_context(opened(saved_openings(model, saved), trial=False))
        sites = take_inventory(model, tables=True).users if manifest.layers else {}
        undo.enter_context(swapping(model, layers_of(manifest.layers, sites, saved)))
        saved = saved | state.codec_records(model)
        if (
            saved.keys()
            - set(manifest.buffers)
            - set(map(plain_name, model.state_dict(keep_vars=True)))
        ):
            # A to_torch copy has `torch.nn` layers, which a manifest does not list.
            undo.enter_context(Reshaping.of(model, saved).applied())
        state.check_fit(model, saved, manifest.buffers)
        state.set_attributes(model, manifest.attributes)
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
