"""Lets a model with huggingface_hub's `PyTorchModelHubMixin` save and load compressed weights."""

import os
from functools import partial
from typing import Any

from huggingface_hub.hub_mixin import PyTorchModelHubMixin
from safetensors.torch import load_file
from torch import Tensor, nn

from wlra_compress.hosts import pretrained
from wlra_compress.hosts.patching import unsupported, wrap, wrap_if

_MIXIN = "huggingface_hub.hub_mixin:PyTorchModelHubMixin"


def _is_ours(model: object) -> bool:
    return isinstance(model, PyTorchModelHubMixin) and pretrained.has_our_layers(model)


def _save(original: Any, model: Any, /, *args: Any, **kwargs: Any) -> Any:
    pretrained.check_plain(model)
    with pretrained.coded_state(model):
        return original(model, *args, **kwargs)


def _read_state(_: nn.Module, __: Any, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
    paths = (each for each in (*args, *kwargs.values()) if isinstance(each, str | os.PathLike))
    if (file := next(filter(os.path.isfile, paths), None)) is None:
        raise unsupported("huggingface_hub", "its loader has other arguments")
    return load_file(file)


def _refuse(original: Any, /, *args: Any, **kwargs: Any) -> Any:
    try:
        return original(*args, **kwargs)
    except RuntimeError as error:
        if pretrained.is_about_placeholders(error):
            raise unsupported("huggingface_hub", "it loads weights in another way") from error
        raise


wrap_if(_is_ours, f"{_MIXIN}.save_pretrained", _save)
if not wrap(f"{_MIXIN}._load_as_safetensor", partial(pretrained.load_reshaping, _read_state)):
    wrap(f"{_MIXIN}.from_pretrained", _refuse)
