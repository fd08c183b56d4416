"""The folders that `save_pretrained` writes for a compressed model, on disk or on the Hub."""

import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.kernels.sharing import copy_on_write
from wlra_compress.layers import CompressedLayer
from wlra_compress.layers.opened import Opened, layers_of
from wlra_compress.storage.folder import WEIGHTS, inside, read_file
from wlra_compress.storage.manifest import FORMAT, FORMAT_VERSION
from wlra_compress.storage.reshaping import Reshaping
from wlra_compress.storage.state import assign, check_fit
from wlra_compress.surgery.convert import was_compressed
from wlra_compress.surgery.swap import plain_name, unwrap

CONFIG, INDEX = "config.json", f"{WEIGHTS}.index.json"


def stand_ins(model: nn.Module) -> dict[str, Tensor]:
    """Return an empty tensor for each weight that the dense model has, and `model` has not.

    transformers fills a missing weight with random numbers, but refuses one of the wrong shape.
    """
    keys, inner = list[str](), set[nn.Module]()
    for path, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, Opened):
            keys += [f"{path}.{name}".lstrip(".") for name in module._opened_layout]
            inner.update(part for layer in layers_of(module).values() for part in layer.modules())
        elif has_other_tensors(module) and module not in inner:
            keys.append(f"{path}.weight")
            inner.update(part for part in module.modules() if part is not module)
    return {key: torch.empty(0, device="cpu") for key in keys}


def may_be_opened_by_transformers(model: nn.Module, folder: Path) -> bool:
    return hasattr(model, "save_pretrained") or (folder / CONFIG).exists()


def has_other_tensors(module: nn.Module) -> bool:
    """Tell whether `module` keeps the dense model's weights under other keys."""
    torch_pair = was_compressed(module) and isinstance(module, nn.Sequential)
    return torch_pair or isinstance(module, CompressedLayer | Opened)


def settings_for(aliases: Mapping[str, str]) -> dict[str, Any]:
    """Return the `quantization_config` of config.json."""
    return {"quant_method": FORMAT, "format_version": FORMAT_VERSION, "aliases": dict(aliases)}


def read_config(folder: Path) -> dict[str, Any] | None:
    """Return the folder's configuration, if it is that of a compressed model."""
    with suppress(OSError, ValueError, AttributeError, RecursionError):
        config = json.loads((folder / CONFIG).read_bytes())
        if config.get("quantization_config", {}).get("quant_method") == FORMAT:
            inside(folder / CONFIG)
            return config
    return None


def weight_files(folder: Path) -> list[Path]:
    if (folder / WEIGHTS).exists() or not (folder / INDEX).exists():
        return [inside(folder / WEIGHTS)]
    with wrap_errors(f"{folder / INDEX} is damaged", "Save the model again."):
        names = set(json.loads(inside(folder / INDEX).read_bytes())["weight_map"].values())
    for name in (name for name in names if Path(name).name != name):
        raise Error(
            f"{folder / INDEX} names {name!r}, outside of its folder. Save the model again."
        )
    return [inside(folder / name) for name in sorted(names)]


def read_tensors(files: Iterable[str | Path], settings: Mapping[str, Any]) -> dict[str, Tensor]:
    """Read the packed codes and map the rest, with tied tensors under all of their keys."""
    if (version := settings.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise Error(
            f"The model has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade wlra_compress."
        )
    tensors: dict[str, Tensor] = {}
    for file in files:
        with wrap_errors(f"{file} is no safetensors file", "Copy or save the model again."):
            tensors |= read_file(Path(file), copied=lambda tensor: tensor.dtype == torch.uint8)
    with wrap_errors(f"{CONFIG} names a tensor that is not stored", "Save the model again."):
        return tensors | {alias: tensors[key] for alias, key in settings["aliases"].items()}


def load(path: Path, config: dict[str, Any], model: nn.Module | None) -> nn.Module:
    if model is None:
        with wrap_errors("This is a Hugging Face model", 'Install the extra: pip install ".[hf]"'):
            from wlra_compress.hosts.transformers import glue
        return glue.load(path, config)
    model = unwrap(model)
    read = read_tensors(weight_files(path), config["quantization_config"])
    copies = {tensor: copy_on_write(tensor) for tensor in set(read.values())}
    saved = {plain_name(key): copies[tensor] for key, tensor in read.items()}
    with Reshaping.of(model, saved).applied():
        held = {plain_name(key): value for key, value in model.state_dict(keep_vars=True).items()}
        # transformers leaves out all but one key of a dense tie.
        stored = {value: saved[key] for key, value in held.items() if key in saved}
        saved = {key: stored[value] for key, value in held.items() if value in stored} | saved
        check_fit(model, saved, stand_ins(model))
        assign(model, saved, ())
    return model.eval()


def is_hub_name(name: object) -> bool:
    """Tell whether `name` reads owner/model, and does not begin with a folder that exists."""
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)):
        return False
    return not Path(name).parent.exists()


def download(name: str, revision: str | None) -> Path:
    """Return the model's folder in the hub's cache."""
    with wrap_errors(
        f"There is no folder {name}, and no such model could be fetched from the Hugging Face Hub",
        'Check the path or the name. The Hub needs pip install ".[hf]".',
    ):
        from huggingface_hub import snapshot_download

        wanted = ["manifest.json", "*config.json", "model*.safetensors", "*.index.json"]
        return Path(snapshot_download(name, revision=revision, allow_patterns=wanted))
