"""The folders of Hugging Face's `save_pretrained` for a compressed model, on disk or on the Hub."""

import inspect
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error, require, wrap_errors
from wlra_compress.files import files_under, within
from wlra_compress.hosts.patching import relying_on
from wlra_compress.kernels.sharing import copy_on_write
from wlra_compress.layers.coding.state import STREAM, Encodings, coded, decoded, is_coded
from wlra_compress.layers.lazy_weight import has_added_bias
from wlra_compress.layers.matrices import EntropyMatrix, record_key
from wlra_compress.layers.surgery.convert import was_compressed
from wlra_compress.layers.surgery.swap import plain_name, unwrap
from wlra_compress.layers.surgery.trainable import packed
from wlra_compress.quantization import CODECS
from wlra_compress.storage.folder import (
    INDEX,
    MANIFEST,
    PENDING,
    WEIGHTS,
    checksum,
    fields_checksum,
    inside,
    is_manifest,
    read_file,
)
from wlra_compress.storage.manifest import FORMAT, FORMAT_VERSION, UNCODED_VERSION
from wlra_compress.storage.reshaping import Reshaping
from wlra_compress.storage.state import (
    assign,
    check_fit,
    has_other_tensors,
    rewritten_attributes,
    set_attributes,
)
from wlra_compress.storage.transaction import writing

CONFIG = "config.json"
TRANSFORMERS_KEY = "quantization_config"
"""Where the configuration of a model of transformers has our settings."""

_SHARD = re.compile(r"-\d{5}-of-\d{5}|\.index|\.json|\.safetensors|\.bin")


def settings_for(
    model: nn.Module, aliases: Mapping[str, str], encodings: Encodings
) -> dict[str, Any]:
    """Return what config.json says of a compressed model, but for the checksums."""
    entropy = any(isinstance(module, EntropyMatrix) for module in model.modules())
    version = FORMAT_VERSION if entropy else UNCODED_VERSION
    optional = {"attributes": rewritten_attributes(model), "encodings": encodings}
    settings = {"quant_method": FORMAT, "format_version": version, "aliases": dict(aliases)}
    return settings | {key: value for key, value in optional.items() if value}


@contextmanager
def coded_state(model: nn.Module) -> Iterator[Encodings]:
    """Make `model.state_dict()` give what a file holds, for a saver that takes no state dict."""
    with packed(model), ExitStack() as undo:
        state, encodings = coded(model.state_dict())
        if is_coded(state):
            vars(model)["state_dict"] = lambda *_, **__: dict(state)
            undo.callback(vars(model).pop, "state_dict")
        yield encodings


def write_config(
    folder: Path, config: Mapping[str, Any], key: str, checksums: Mapping[str, str | None]
) -> None:
    """Write config.json. Its settings under `key` get the files' `checksums`, and its own."""
    sums = {**checksums, CONFIG: _config_checksum(config, key)}
    fields = {**config, key: config[key] | {"sha256": sums}}
    (folder / CONFIG).write_text(json.dumps(fields, indent=2, sort_keys=True) + "\n")


def _config_checksum(config: Mapping[str, Any], key: str) -> str:
    return fields_checksum({**config, key: fields_checksum(config[key])})


def check_files(
    folder: Path, weights: Iterable[Path], settings: Mapping[str, Any], key: str
) -> None:
    """Hold the `weights` files and config.json to the checksums in `settings`, if it has any."""
    if (version := settings.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise Error(
            f"The model has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade wlra_compress."
        )
    if (saved := settings.get("sha256")) is None:
        return
    found = {}
    with wrap_errors(f"Could not read {folder}", "Copy or save the folder again."):
        if (config := read_config(folder, key)) is not None:
            if config[key].get("sha256") != saved:
                raise Error(f"{folder} was saved to while it was being loaded. Load it again.")
            found[CONFIG] = _config_checksum(config, key)
        indices = [n for n in saved if ".index." in n and within(folder, n).exists()]
        found |= {n: checksum(folder / n) for n in (*(file.name for file in weights), *indices)}
        changed = [name for name in found if saved.get(name, "") not in (found[name], None)]
    for name in changed:
        raise Error(
            f"{folder / name} has changed since the model was saved: its checksum differs. Copy or "
            f'save the folder again. If the change is meant, remove "sha256" from {CONFIG}.'
        )


def save(
    original: Any, model: Any, call: inspect.BoundArguments, key: str, settings: dict[str, Any]
) -> None:
    """Run a library's `original` save_pretrained, and add `settings` and checksums to its files."""
    given, folder = call.arguments, Path(call.arguments["save_directory"])
    pushes = given.pop("push_to_hub", False)
    names: list[str] = []

    def outdated() -> list[str]:
        """Name the weights that the new ones replace, in however many shards."""
        stems = {_SHARD.sub("", name) for name in names}
        old = [path.name for path in folder.iterdir() if _SHARD.sub("", path.name) in stems]
        manifests = [name for name in (MANIFEST, PENDING) if is_manifest(folder / name)]
        return [name for name in old if _is_weights(name)] + manifests * (WEIGHTS in old)

    with writing(folder, outdated) as staged:
        given["save_directory"] = str(staged)
        original(*call.args, **call.kwargs)
        # A process that is not the main one writes nothing.
        if (staged / CONFIG).exists():
            names += filter(_is_weights, files_under(staged))
            # Another variant of the weights shares the configuration.
            earlier = (read_config(folder, key) or {key: {}})[key].get("sha256", {})
            others = {path.name for path in folder.iterdir() if _is_weights(path.name)}
            sums = {name: earlier.get(name) for name in others - set(outdated())}
            sums |= {name: checksum(staged / name) for name in names}
            config = json.loads((staged / CONFIG).read_bytes()) | {key: settings}
            write_config(staged, config, key, sums)
    if pushes and names:
        options = {"token": given.get("token")} | given.get("kwargs", {})
        known = {
            n: options[n]
            for n in ("commit_message", "private", "create_pr", "token")
            if n in options
        }
        model.push_to_hub(options.get("repo_id", folder.name), **known)


def _is_weights(name: str) -> bool:
    return name.endswith((".safetensors", ".bin")) or ".index." in name


def mark_as_loaded(model: nn.Module) -> None:
    for module in filter(has_other_tensors, model.modules()):
        vars(module)["_as_loaded"] = True


def is_as_loaded(model: nn.Module) -> bool:
    """Tell whether the folder that `model` came from has all of its compressed layers."""
    return all("_as_loaded" in vars(m) for m in model.modules() if has_other_tensors(m))


def has_our_layers(model: object) -> bool:
    """Tell whether `model` is a module with compressed layers, or with `to_torch`'s copies."""
    parts = nn.Module.modules(model) if isinstance(model, nn.Module) else ()
    return any(has_other_tensors(part) or was_compressed(part) for part in parts)


def module_among(*arguments: object) -> nn.Module | None:
    """Find the model in a call, whatever its argument is named."""
    return next((argument for argument in arguments if isinstance(argument, nn.Module)), None)


def is_about_placeholders(error: Exception) -> bool:
    """Tell whether a loader failed on an empty tensor, which our files have for each old weight."""
    return "torch.Size([0])" in str(error)


def has_new_layers(model: nn.Module, keys: Iterable[str]) -> bool:
    """Tell whether a state dict with these `keys` has compressed layers that `model` lacks."""
    ends = (".left", f".{STREAM}", *(f".{record_key(name)}" for name in CODECS))
    ours = {key for key in keys if key.endswith(ends)}
    return bool(ours and ours - model.state_dict().keys())


def check_only_ours(model: Any) -> None:
    """Refuse a model that another library has quantized too, since a folder names one method."""
    if getattr(model, "hf_quantizer", None) or getattr(model.config, TRANSFORMERS_KEY, None):
        raise Error(
            "This model came quantized by another library, and a folder cannot hold both kinds "
            "of layers. Load the model in floating point, and compress that."
        )


def check_plain(model: nn.Module) -> None:
    """Refuse a `to_torch` copy with layers that `from_pretrained` would not read, nor miss."""
    for name, module in model.named_modules():
        if was_compressed(module) and (isinstance(module, nn.Sequential) or has_added_bias(module)):
            extra = "two factors" if isinstance(module, nn.Sequential) else "a bias"
            raise Error(
                f"In this copy {name!r} has {extra}, for which {type(model).__name__} has no "
                "place. Compress with `biases=False` and call to_torch(model, merge=True), or save "
                "the compressed model that the copy was made from."
            )


def read_config(folder: Path, key: str = TRANSFORMERS_KEY) -> dict[str, Any] | None:
    """Return the folder's configuration, if it is that of a compressed model."""
    with suppress(OSError, ValueError, AttributeError, RecursionError):
        config = json.loads((folder / CONFIG).read_bytes())
        if config.get(key, {}).get("quant_method") == FORMAT:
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
    tensors: dict[str, Tensor] = {}
    for file in files:
        with wrap_errors(f"{file} is no safetensors file", "Copy or save the model again."):
            tensors |= read_file(Path(file), copied=lambda tensor: tensor.dtype == torch.uint8)
    tensors = decoded(tensors, settings.get("encodings"))
    with wrap_errors(f"{CONFIG} names a tensor that is not stored", "Save the model again."):
        return tensors | {alias: tensors[key] for alias, key in settings["aliases"].items()}


def load(path: Path, config: dict[str, Any], model: nn.Module | None) -> nn.Module:
    if model is None:
        require("transformers", "This Hugging Face model")
        with relying_on("transformers"):
            from wlra_compress.hosts.transformers import loading
        return loading.load(path, config)
    settings, files = config[TRANSFORMERS_KEY], weight_files(path)
    check_files(path, files, settings, TRANSFORMERS_KEY)
    return fill(unwrap(model), read_tensors(files, settings), settings.get("attributes", {}))


def fill(model: nn.Module, read: Mapping[str, Tensor], attributes: Mapping[str, Any]) -> nn.Module:
    """Give `model` the layers and the tensors of a state dict, or on failure leave it as it was."""
    copies = {tensor: copy_on_write(tensor) for tensor in set(read.values())}
    saved = {plain_name(key): copies[tensor] for key, tensor in read.items()}
    with Reshaping.of(model, saved).applied():
        held = {plain_name(key): value for key, value in model.state_dict(keep_vars=True).items()}
        # transformers leaves out all but one key of a dense tie.
        stored = {value: saved[key] for key, value in held.items() if key in saved}
        saved = {key: stored[value] for key, value in held.items() if value in stored} | saved
        check_fit(
            model, saved, [key for key in saved.keys() - held.keys() if not saved[key].numel()]
        )
        set_attributes(model, attributes)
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
