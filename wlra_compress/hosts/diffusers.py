"""Makes `save_pretrained` and `from_pretrained` of diffusers work for compressed models.

diffusers has no call to register a quantizer, and a model with one can neither be cast nor be
loaded without accelerate. So the step that reads the weights is wrapped.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from wlra_compress.hosts import pretrained
from wlra_compress.hosts.patching import bind, relying_on, unsupported, wrap, wrap_if
from wlra_compress.storage.checkpoint import fill
from wlra_compress.storage.config import DIFFUSERS_KEY
from wlra_compress.storage.reader import read_weights
from wlra_compress.storage.state import placeholders

_MODEL = "diffusers.models.modeling_utils:ModelMixin"


def _save(original: Any, model: Any, /, *args: Any, **kwargs: Any) -> Any:
    pretrained.check_plain(model)
    if not placeholders(model):
        return original(model, *args, **kwargs)
    pretrained.check_only_ours(model)
    call = bind(original, (model, *args), kwargs, ["save_directory"])
    with pretrained.coded_state(model) as encodings:
        settings = pretrained.settings_for(model, {}, encodings)
        return pretrained.save(original, model, call, DIFFUSERS_KEY, settings)


def _has_settings(config: object) -> bool:
    return isinstance(config, Mapping) and DIFFUSERS_KEY in config


def _load(original: Any, /, *args: Any, **kwargs: Any) -> Any:
    model = pretrained.module_among(*args, *kwargs.values())
    if not _has_settings(getattr(model, "config", None)):
        try:
            return original(*args, **kwargs)
        except (RuntimeError, ValueError) as error:
            # A dense variant that is saved later writes a configuration without our settings.
            if not pretrained.is_about_placeholders(error):
                raise
    with relying_on("diffusers"):
        needed = "resolved_model_file", "dtype", "keep_in_fp32_modules"
        given = bind(original, args, kwargs, needed).arguments
        _fill(model, [Path(file) for file in given["resolved_model_file"]])
        _cast(model, given.get("dtype"), set(given.get("keep_in_fp32_modules") or ()))
    return model, [], [], [], None, []


def _fill(model: Any, files: list[Path]) -> None:
    settings = model.config.get(DIFFUSERS_KEY, {})
    fill(model, read_weights(files, settings, DIFFUSERS_KEY), settings.get("attributes", {}))
    others = {key: value for key, value in model.config.items() if key != DIFFUSERS_KEY}
    model._internal_dict = type(model.config)(others)


def _cast(model: Any, dtype: torch.dtype | None, in_float32: set[str]) -> None:
    for name, parameter in model.named_parameters():
        if parameter.is_floating_point():
            wide = dtype is None or in_float32.intersection(name.split("."))
            parameter.data = parameter.data.to(torch.float32 if wide else dtype)


def _refuse(*_: Any, **__: Any) -> None:
    raise unsupported("diffusers", "it loads weights in another way")


wrap_if(pretrained.has_our_layers, f"{_MODEL}.save_pretrained", _save)
if not wrap(f"{_MODEL}._load_pretrained_model", _load):
    wrap_if(_has_settings, "diffusers.configuration_utils:ConfigMixin.from_config", _refuse)
