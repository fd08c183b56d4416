"""Lets a model with huggingface_hub's `PyTorchModelHubMixin` load its compressed weights."""

from functools import wraps
from typing import Any

from huggingface_hub.hub_mixin import PyTorchModelHubMixin
from safetensors import safe_open
from safetensors.torch import load_file

from wlra_compress.hosts import pretrained
from wlra_compress.storage.reshaping import reshape_for

_save = PyTorchModelHubMixin._save_pretrained
_load = PyTorchModelHubMixin._load_as_safetensor.__func__


@wraps(_save)
def _save_weights(model: Any, *args: Any, **kwargs: Any) -> Any:
    pretrained.check_plain(model)
    with pretrained.coded_state(model):
        return _save(model, *args, **kwargs)


@wraps(_load)
def _load_weights(kind: Any, model: Any, model_file: str, *args: Any, **kwargs: Any) -> Any:
    with safe_open(model_file, "pt") as file:
        compressed = pretrained.has_new_layers(model, file.keys())
    if compressed:
        reshape_for(model, load_file(model_file))
    return _load(kind, model, model_file, *args, **kwargs)


PyTorchModelHubMixin._save_pretrained = _save_weights
PyTorchModelHubMixin._load_as_safetensor = classmethod(_load_weights)
