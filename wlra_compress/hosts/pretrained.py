"""What the libraries of Hugging Face share in saving and loading a compressed model."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.layers.coding.state import STREAM, Encodings, coded, is_coded
from wlra_compress.layers.lazy_weight import has_added_bias
from wlra_compress.layers.matrices import EntropyMatrix, record_key
from wlra_compress.layers.surgery.convert import was_compressed
from wlra_compress.layers.surgery.folding import has_folded_norms
from wlra_compress.layers.surgery.trainable import packed
from wlra_compress.quantization import CODECS
from wlra_compress.storage.config import TRANSFORMERS_KEY, settings_of
from wlra_compress.storage.manifest import least_version
from wlra_compress.storage.reshaping import reshape_for
from wlra_compress.storage.state import has_other_tensors, rewritten_attributes
from wlra_compress.storage.writer import write_pretrained

_OUR_ENDINGS = (".left", f".{STREAM}", *(f".{record_key(name)}" for name in CODECS))


def settings_for(
    model: nn.Module, aliases: Mapping[str, str], encodings: Encodings
) -> dict[str, Any]:
    """Return what config.json says of `model`, whose files have these `aliases` and `encodings`."""
    entropy = any(isinstance(module, EntropyMatrix) for module in model.modules())
    version = least_version(
        entropy or bool(encodings), has_folded_norms(model), dict(model.named_buffers())
    )
    return settings_of(version, aliases, encodings, rewritten_attributes(model))


@contextmanager
def coded_state(model: nn.Module) -> Iterator[Encodings]:
    """Make `model.state_dict()` give what a file holds, for a saver that takes no state dict."""
    with packed(model), ExitStack() as undo:
        state, encodings = coded(model.state_dict())
        if is_coded(state) or encodings:
            vars(model)["state_dict"] = lambda *_, **__: dict(state)
            undo.callback(vars(model).pop, "state_dict")
        yield encodings


def save(
    original: Any, model: Any, call: inspect.BoundArguments, key: str, settings: dict[str, Any]
) -> None:
    """Make the `call` of a library's `original` save_pretrained, with `settings` under `key`."""
    given, folder = call.arguments, Path(call.arguments["save_directory"])
    pushes = given.pop("push_to_hub", False)

    def write(staged: Path) -> None:
        given["save_directory"] = str(staged)
        original(*call.args, **call.kwargs)

    if write_pretrained(folder, write, key, settings) and pushes:
        options = {"token": given.get("token")} | given.get("kwargs", {})
        passed_on = options.keys() & {"commit_message", "private", "create_pr", "token"}
        model.push_to_hub(options.get("repo_id", folder.name), **{n: options[n] for n in passed_on})


def load_reshaping(
    read_state: Callable[..., Mapping[str, Tensor]], original: Any, /, *args: Any, **kwargs: Any
) -> Any:
    """Call a library's `original` loader. If it fails on our placeholders, reshape and call again.

    Only then does `read_state` read the file. It gets the model, `original` and the arguments.
    """
    try:
        return original(*args, **kwargs)
    except RuntimeError as error:
        model = module_among(*args, *kwargs.values())
        if model is None or not is_about_placeholders(error):
            raise
        state = read_state(model, original, *args, **kwargs)
        ours = {key for key in state if key.endswith(_OUR_ENDINGS)}
        if ours <= model.state_dict().keys():
            raise
    reshape_for(model, state)
    return original(*args, **kwargs)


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


def check_only_ours(model: Any) -> None:
    """Refuse a model that another library has quantized too, since a folder names one method."""
    if getattr(model, "hf_quantizer", None) or getattr(model.config, TRANSFORMERS_KEY, None):
        raise Error(
            "This model came quantized by another library, and a folder cannot hold both kinds "
            "of layers. Load the model in floating point, and compress that."
        )


def check_plain(model: nn.Module) -> None:
    """Refuse a `to_torch` copy with layers that `from_pretrained` would not read, nor miss."""
    folded = has_folded_norms(model)
    for name, module in model.named_modules():
        unfit = {
            "two factors": isinstance(module, nn.Sequential),
            "a bias": has_added_bias(module),
            "folded norms beside it": folded,
        }
        if was_compressed(module) and (extra := next(filter(unfit.get, unfit), None)):
            raise Error(
                f"In this copy {name!r} has {extra}, for which {type(model).__name__} has no "
                "place. Compress with `biases=False` and call to_torch(model, merge=True), or save "
                "the compressed model that the copy was made from."
            )
