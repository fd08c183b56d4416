"""Lets a model with huggingface_hub's `PyTorchModelHubMixin` save and load compressed weights."""

import os
from typing import Any

from huggingface_hub.hub_mixin import PyTorchModelHubMixin
from safetensors.torch import load_file

from wlra_compress.hosts import pretrained
from wlra_compress.hosts.patching import unsupported, wrap, wrap_if
from wlra_compress.storage.reshaping import reshape_for

_MIXIN = "huggingface_hub.hub_mixin:PyTorchModelHubMixin"


def _is_ours(model: object) -> bool:
    return isinstance(model, PyTorchModelHubMixin) and pretrained.has_our_layers(model)


def _save(original: Any, model: Any, /, *args: Any, **kwargs: Any) -> Any:
    pretrained.check_plain(model)
    with pretrained.coded_state(model):
        return original(model, *args, **kwargs)


def _load(original: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Look at the file only once loading has failed, as it does on our placeholders."""
    try:
        return original(*args, **kwargs)
    except RuntimeError as error:
        if not pretrained.is_about_placeholders(error):
            raise
        given = *args, *kwargs.values()
        model = pretrained.module_among(*given)
        paths = (each for each in given if isinstance(each, str | os.PathLike))
        file = next(filter(os.path.isfile, paths), None)
        if model is None or file is None:
            raise unsupported("huggingface_hub", "its loader has other arguments") from error
        if not pretrained.has_new_layers(model, state := load_file(file)):
            raise
    reshape_for(model, state)
    return original(*args, **kwargs)


def _refuse(original: Any, /, *args: Any, **kwargs: Any) -> Any:
    try:
        return original(*args, **kwargs)
    except RuntimeError as error:
        if pretrained.is_about_placeholders(error):
            raise unsupported("huggingface_hub", "it loads weights in another way") from error
        raise


wrap_if(_is_ours, f"{_MIXIN}.save_pretrained", _save)
if not wrap(f"{_MIXIN}._load_as_safetensor", _load):
    wrap(f"{_MIXIN}.from_pretrained", _refuse)
