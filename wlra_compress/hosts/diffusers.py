"""Makes `save_pretrained` and `from_pretrained` of diffusers work for compressed models."""

import inspect
from functools import wraps
from pathlib import Path
from typing import Any

import torch
from diffusers.models.model_loading_utils import load_state_dict
from diffusers.models.modeling_utils import ModelMixin

from wlra_compress.coding.state import decoded
from wlra_compress.hosts import pretrained
from wlra_compress.storage.state import placeholders
from wlra_compress.storage.transaction import reading

_KEY = "_wlra_compress"
"""diffusers keeps a key that begins with an underscore from the model's constructor."""

_save, _load = ModelMixin.save_pretrained, ModelMixin._load_pretrained_model.__func__


@wraps(_save)
def _save_pretrained(model: Any, *args: Any, **kwargs: Any) -> Any:
    pretrained.check_plain(model)
    if not placeholders(model):
        return _save(model, *args, **kwargs)
    pretrained.check_only_ours(model)
    call = inspect.signature(_save).bind(model, *args, **kwargs)
    with pretrained.coded_state(model) as encodings:
        settings = pretrained.settings_for(model, {}, encodings)
        return pretrained.save(_save, model, call, _KEY, settings)


@wraps(_load)
def _load_weights(*args: Any, **kwargs: Any) -> Any:
    given = inspect.signature(_load).bind(*args, **kwargs).arguments
    model, files = given["model"], [Path(file) for file in given["resolved_model_file"]]
    settings = model.config.get(_KEY)
    if settings is None and not pretrained.has_new_layers(model, given["loaded_keys"]):
        return _load(*args, **kwargs)
    with reading(files[0].parent):
        if settings is not None:
            pretrained.check_files(files[0].parent, files, settings, _KEY)
        saved = {key: t for file in files for key, t in load_state_dict(str(file)).items()}
    settings = settings or {}
    pretrained.fill(
        model, decoded(saved, settings.get("encodings")), settings.get("attributes", {})
    )
    model._internal_dict = type(model.config)({k: v for k, v in model.config.items() if k != _KEY})
    wide = set(given.get("keep_in_fp32_modules") or ())
    for name, parameter in model.named_parameters():
        dtype = None if wide.intersection(name.split(".")) else given.get("dtype")
        if parameter.is_floating_point():
            parameter.data = parameter.data.to(dtype or torch.float32)
    return model, [], [], [], None, []


ModelMixin.save_pretrained = _save_pretrained
ModelMixin._load_pretrained_model = classmethod(_load_weights)
