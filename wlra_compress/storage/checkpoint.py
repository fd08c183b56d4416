"""Saving and loading compressed models."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.distributed import Communicator, Group
from wlra_compress.errors import Error
from wlra_compress.layers import CompressedLayer, stored_bytes, stored_numbers
from wlra_compress.layers.coding.state import coded, is_coded
from wlra_compress.layers.product import has_input_formats
from wlra_compress.layers.surgery.folding import folded_in, has_folded_norms
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.layers.surgery.sharding import Unsharded, refuse_sharded
from wlra_compress.layers.surgery.swap import fused_operators, plain_name, swapping, unwrap
from wlra_compress.layers.surgery.trainable import packed
from wlra_compress.layers.surgery.unfusing import find_saved_unfused, unfused
from wlra_compress.layers.unfused import Unfused
from wlra_compress.storage import architectures, hub, state
from wlra_compress.storage.config import TRANSFORMERS_KEY, read_config, settings_of
from wlra_compress.storage.folder import WEIGHTS, checksum
from wlra_compress.storage.manifest import (
    FORMAT,
    Manifest,
    are_of_first_format,
    entries_of,
    layers_of,
    least_version,
)
from wlra_compress.storage.reader import SavedModel, listed_files
from wlra_compress.storage.reshaping import Reshaping
from wlra_compress.storage.transaction import reading
from wlra_compress.storage.writer import write_model, write_whole
from wlra_compress.tensor_files import TensorFile
from wlra_compress.version import __version__

_MAX_COMPUTED = 2**28


def save(model: nn.Module, folder: str | os.PathLike[str], *, group: Group = None) -> None:
    """Write `model` into `folder`, as `model.safetensors` and `manifest.json`.

    An earlier model there stays whole until then. In the process `group` only process 0 writes,
    and the others do not wait for it. For a sharded model, all must make the call.
    """
    model, path, writes = unwrap(model), _path(folder), not Communicator(group).rank
    whole = Unsharded(model, keep=writes)
    if writes:
        with whole.applied():
            save_with(model, path)


def save_with(model: nn.Module, path: Path, add: Callable[[Path], None] | None = None) -> None:
    """Save `model` in `path`, with the files that `add` writes into the folder that it is given.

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
    layers, is_unfused = entries_of(model), any(isinstance(m, Unfused) for m in model.modules())
    empties = {plain_name(key): empty for key, empty in state.placeholders(model).items()}
    buffers += [key for key in empties if key not in buffers]
    smaller, attributes = is_coded(tensors) or bool(narrowed), state.rewritten_attributes(model)
    plain = are_of_first_format(layers) and not (is_unfused or encoded)
    version = least_version(smaller, has_folded_norms(model), dict(model.named_buffers()), plain)
    manifest = Manifest.model_validate(
        {
            "format": FORMAT,
            "format_version": version,
            "library_version": __version__,
            "sha256": "",
            "parameters": stored_numbers(model),
            "layers": layers,
            "aliases": aliases,
            "buffers": buffers,
            "encodings": encoded,
            "memory_bytes": stored_bytes(model) if smaller else None,
            "attributes": attributes,
            "architecture": architectures.describe(model),
        }
    )
    with reading(path):
        earlier = read_config(path)
        config = architectures.config_of(model) if add or earlier else None
        kept = [] if add else _still_needed(path, earlier or {}, config or {})
    if config is not None:
        # from_pretrained reads the codecs from the tensors.
        empties |= state.codec_records(model)
        config[TRANSFORMERS_KEY] = settings_of(max(2, version), aliases, narrowed, attributes)
    write_model(path, partial(write_whole, tensors | empties, manifest), config, add, kept)


def _still_needed(path: Path, earlier: dict[str, Any], config: dict[str, Any]) -> list[str]:
    """Name the files beside the model with the `earlier` config that the new one keeps.

    A model that is tuned and saved back keeps them all. One of another type keeps only those that
    the user has written since.
    """
    listed = {name: saved for name, saved in listed_files(path).items() if (path / name).is_file()}
    if earlier.get("model_type") == config.get("model_type"):
        return list(listed)
    return [name for name, saved in listed.items() if saved and checksum(path / name) != saved]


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
    with reading(path), seeded(0, torch.device("cpu")):
        saved = SavedModel.open(path)
        if (manifest := saved.manifest) is None:
            if model is None:
                load_pretrained = architectures.family_named("transformers").load
                assert load_pretrained is not None
                return load_pretrained(path)
            return fill(unwrap(model), saved.read(), saved.settings.get("attributes", {}))
        if model is not None:
            return fill(unwrap(model), saved.read(), manifest.attributes, manifest)
        if manifest.architecture is None:
            raise Error(
                f"{path} holds no architecture. Pass it: wlra.load(folder, MyNet()).",
                cause="no architecture",
            )
        tensors = saved.read()
        build = partial(architectures.build, manifest.architecture, len(tensors))
        model = fill(build("meta"), tensors, manifest.attributes, manifest)
        if _lacks_tensors(model, path):
            # Another release of transformers may compute a tensor that the saving one did not have.
            return fill(build("cpu"), tensors, manifest.attributes, manifest)
        return model


def describe(folder: str | os.PathLike[str]) -> dict[str, Any]:
    """Check a `folder` that has a manifest, and summarize it for JSON. No model is built."""
    path = _path(folder)
    with reading(path):
        if (manifest := SavedModel.open(path).manifest) is None:
            raise Error(f"{path} has no manifest. Pass a folder that wlra.save wrote.")
        sizes = {key: tensor.nbytes for key, tensor in TensorFile(path / WEIGHTS).meta.items()}
        file_bytes = (path / WEIGHTS).stat().st_size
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


def _path(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise Error(
            f"The folder is a {type(folder).__name__}, not a path. "
            "Call wlra.save(model, folder) or wlra.load(folder, model)."
        )
    return Path(folder).expanduser()


def fill(
    model: nn.Module,
    tensors: Mapping[str, Tensor],
    attributes: Mapping[str, Any],
    manifest: Manifest | None = None,
) -> nn.Module:
    """Give `model` the saved layers, `tensors` and `attributes`, or on failure leave it as it was.

    The layers that no `manifest` lists follow from the names and the shapes of their tensors.
    """
    refuse_sharded(model, "load", "Load first, and then call fully_shard.")
    saved = {plain_name(key): tensor for key, tensor in tensors.items()}
    buffers = manifest.buffers if manifest else []
    with ExitStack() as undo:
        if manifest is not None:
            undo.enter_context(unfused(find_saved_unfused(model, saved), trial=False))
            sites = take_inventory(model, tables=True).users if manifest.layers else {}
            undo.enter_context(swapping(model, layers_of(manifest.layers, sites, saved)))
            undo.enter_context(swapping(model, folded_in(model, saved)))
            undo.enter_context(
                swapping(model, fused_operators(model) if has_input_formats(model) else {})
            )
            saved |= state.codec_records(model)
        # A to_torch copy has `torch.nn` layers, which a manifest does not list.
        if manifest is None or saved.keys() - set(buffers) - state.held_by(model).keys():
            undo.enter_context(Reshaping.of(model, saved).applied())
        held = state.held_by(model)
        # transformers leaves out all but one key of a dense tie.
        stored = {value: saved[key] for key, value in held.items() if key in saved}
        saved = {key: stored[value] for key, value in held.items() if value in stored} | saved
        placeholders = [key for key in saved.keys() - held.keys() if not saved[key].numel()]
        state.check_fit(model, saved, [*buffers, *placeholders])
        state.set_attributes(model, attributes)
        state.assign(model, saved, buffers)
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
