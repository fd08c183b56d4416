"""What the libraries of Hugging Face share in saving and loading a compressed model."""

import inspect
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from torch import nn

from wlra_compress.errors import Error
from wlra_compress.files import files_under
from wlra_compress.layers.coding.state import STREAM, Encodings, coded, is_coded
from wlra_compress.layers.lazy_weight import has_added_bias
from wlra_compress.layers.matrices import EntropyMatrix, record_key
from wlra_compress.layers.surgery.convert import was_compressed
from wlra_compress.layers.surgery.trainable import packed
from wlra_compress.quantization import CODECS
from wlra_compress.storage.config import TRANSFORMERS_KEY, read_settings, settings_of, write_config
from wlra_compress.storage.folder import CONFIG, WEIGHTS, Checksums, checksum
from wlra_compress.storage.reader import listed_files, manifests_in
from wlra_compress.storage.state import has_other_tensors, rewritten_attributes
from wlra_compress.storage.transaction import writing

_SHARD = re.compile(r"-\d{5}-of-\d{5}|\.index|\.json|\.safetensors|\.bin")


def settings_for(
    model: nn.Module, aliases: Mapping[str, str], encodings: Encodings
) -> dict[str, Any]:
    """Return what config.json says of `model`, whose files have these `aliases` and `encodings`."""
    entropy = any(isinstance(module, EntropyMatrix) for module in model.modules())
    return settings_of(entropy, aliases, encodings, rewritten_attributes(model))


@contextmanager
def coded_state(model: nn.Module) -> Iterator[Encodings]:
    """Make `model.state_dict()` give what a file holds, for a saver that takes no state dict."""
    with packed(model), ExitStack() as undo:
        state, encodings = coded(model.state_dict())
        if is_coded(state):
            vars(model)["state_dict"] = lambda *_, **__: dict(state)
            undo.callback(vars(model).pop, "state_dict")
        yield encodings


def save(
    original: Any, model: Any, call: inspect.BoundArguments, key: str, settings: dict[str, Any]
) -> None:
    """Make the `call` of a library's `original` save_pretrained for `model`, all or nothing.

    Its config.json gets `settings` under `key`, with the checksums. As in that library, the files
    that it does not write again stay.
    """
    given, folder = call.arguments, Path(call.arguments["save_directory"])
    pushes = given.pop("push_to_hub", False)

    def outdated(names: list[str]) -> list[str]:
        """Name the weights that the new ones replace, in however many shards."""
        stems = {_SHARD.sub("", name) for name in names if _is_weights(name)}
        old = [name for name in _weights_in(folder) if _SHARD.sub("", name) in stems]
        return old + manifests_in(folder) if WEIGHTS in old else old

    with writing(folder, outdated) as staged:
        given["save_directory"] = str(staged)
        original(*call.args, **call.kwargs)
        # A process that is not the main one writes nothing.
        if CONFIG in (names := files_under(staged)):
            # Another variant of the weights shares the configuration.
            earlier = read_settings(folder, key).get("sha256", {})
            sums = {name: earlier.get(name) for name in _weights_in(folder) - set(outdated(names))}
            sums |= {name: checksum(staged / name) for name in names if _is_weights(name)}
            others = (name for name in names if name not in sums and name != CONFIG)
            companions: Checksums = dict.fromkeys([*listed_files(folder), *others])
            config = json.loads((staged / CONFIG).read_bytes()) | {key: settings}
            write_config(staged, config, key, sums, companions)
    if pushes and CONFIG in names:
        options = {"token": given.get("token")} | given.get("kwargs", {})
        known = {
            n: options[n]
            for n in ("commit_message", "private", "create_pr", "token")
            if n in options
        }
        model.push_to_hub(options.get("repo_id", folder.name), **known)


def _is_weights(name: str) -> bool:
    return name.endswith((".safetensors", ".bin")) or ".index." in name


def _weights_in(folder: Path) -> set[str]:
    return {path.name for path in folder.iterdir() if _is_weights(path.name)}


def mark_as_loaded(model: nn.Module) -> None:
    """Note that the compressed layers of `model` are those of the folder that it came from."""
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
