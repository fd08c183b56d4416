"""Makes `save_pretrained` and `tie_weights` of transformers work for compressed models.

These wrap the methods of the class. Any part of a model may have been compressed alone, and the
model around it is then unknown to us.
"""

import inspect
import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from wlra_compress.errors import warn
from wlra_compress.hosts import pretrained
from wlra_compress.hosts.patching import bind, wrap_if
from wlra_compress.layers.coding.state import coded
from wlra_compress.layers.compressed import compressed_layers
from wlra_compress.layers.surgery.convert import was_compressed
from wlra_compress.layers.surgery.inventory import adapter_parts
from wlra_compress.layers.surgery.sharding import refuse_sharded
from wlra_compress.layers.surgery.trainable import is_trainable, packed
from wlra_compress.layers.unfused import Unfused, layers_of
from wlra_compress.storage.config import TRANSFORMERS_KEY
from wlra_compress.storage.state import has_other_tensors, placeholders

_CHECKPOINT = re.compile(r"checkpoint-\d+")
_BASE = "base_model_name_or_path"
_MODEL = "transformers.modeling_utils:PreTrainedModel"


def _save_pretrained(original: Any, model: Any, *args: Any, **kwargs: Any) -> Any:
    adapted = getattr(model, "_hf_peft_config_loaded", False)
    if not (empties := placeholders(model)) or (adapted and pretrained.is_as_loaded(model)):
        if not empties:
            pretrained.check_plain(model)
        return original(model, *args, **kwargs)
    pretrained.check_only_ours(model)
    if any(map(was_compressed, model.modules())) and not compressed_layers(model):
        warn(
            "This copy has layers of two factors, so its folder opens only after importing "
            "wlra_compress. For plain transformers, use to_torch(model, merge=True)."
        )
    needed = "save_directory", "state_dict", "save_original_format"
    call = bind(original, (model, *args), kwargs, needed)
    if not call.arguments.get("state_dict"):
        refuse_sharded(model, "save_pretrained", "Call wlra.save in every process.")
    # Trainer resumes from its checkpoints, so those keep any latent weights.
    if _CHECKPOINT.fullmatch(Path(call.arguments["save_directory"]).name) or not is_trainable(
        model
    ):
        return _save_compressed(original, model, call, empties, adapted)
    call.arguments.pop("state_dict", None)
    with packed(model):
        return _save_compressed(original, model, call, empties, adapted)


def _save_compressed(
    original: Any,
    model: Any,
    call: inspect.BoundArguments,
    empties: dict[str, Tensor],
    adapted: bool,
) -> Any:
    state, aliases = dict(call.arguments.get("state_dict") or model.state_dict()), {}
    ours = {t for part in _changed(model) for t in chain(part.parameters(), part.buffers())}
    first_keys: dict[Tensor, str] = {}
    for key, tensor in model.state_dict(keep_vars=True).items():
        if tensor in ours and first_keys.setdefault(tensor, key) != key:
            aliases[key] = first_keys[tensor]
            state.pop(key, None)
    state, encodings = coded(state)
    call.arguments.update(state_dict=state | empties, save_original_format=False)
    if adapted:
        original = partial(_save_with_adapter, original, str(call.arguments["save_directory"]))
        aliases = {_unadapted(alias): _unadapted(key) for alias, key in aliases.items()}
        encodings = {_unadapted(key): entry for key, entry in encodings.items()}
    settings = pretrained.settings_for(model, aliases, encodings)
    return pretrained.save(original, model, call, TRANSFORMERS_KEY, settings)


def _save_with_adapter(original: Any, folder: str, /, *args: Any, **kwargs: Any) -> None:
    """Write the base model too. An adapter alone would be loaded onto the dense one."""
    call = inspect.signature(original).bind(*args, **kwargs)
    model, state = args[0], call.arguments.pop("state_dict")
    with ExitStack() as undo:
        # Older releases of transformers load the base that the adapter names, even beside this one.
        for config in model.peft_config.values():
            undo.callback(setattr, config, _BASE, getattr(config, _BASE))
            setattr(config, _BASE, folder)
        original(*call.args, **call.kwargs)
    parts = adapter_parts(model)
    inside = tuple(f"{name}." for name, module in model.named_modules() if module in parts)
    base = (key for key in state if not key.startswith(inside) and ".modules_to_save." not in key)
    call.arguments["state_dict"] = {_unadapted(key): state[key] for key in base}
    model._hf_peft_config_loaded = False
    try:
        original(*call.args, **call.kwargs)
    finally:
        model._hf_peft_config_loaded = True


def _unadapted(key: str) -> str:
    return key.replace(".base_layer.", ".").replace(".original_module.", ".")


def _tie_weights(original: Any, model: Any, *args: Any, **kwargs: Any) -> Any:
    ties = getattr(model, "all_tied_weights_keys", None) or {}
    for owner in {key.rpartition(".")[0] for tie in ties.items() for key in tie}:
        with suppress(AttributeError):
            # A compressed embedding and its head share their tensors already.
            if owner and any(_changed(model.get_submodule(owner))):
                return None
    return original(model, *args, **kwargs)


def _changed(module: nn.Module) -> Iterator[nn.Module]:
    """Yield the modules that hold the tensors of compressed layers."""
    for part in filter(has_other_tensors, module.modules()):
        yield from layers_of(part).values() if isinstance(part, Unfused) else [part]


wrap_if(pretrained.has_our_layers, f"{_MODEL}.save_pretrained", _save_pretrained)
wrap_if(pretrained.has_our_layers, f"{_MODEL}.tie_weights", _tie_weights)
