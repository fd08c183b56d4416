"""Lets the modules of sentence-transformers, such as a projection, load compressed weights."""

import inspect
from functools import wraps
from typing import Any

from wlra_compress.hosts import pretrained
from wlra_compress.storage.reshaping import reshape_for

try:
    from sentence_transformers.base.modules import Module
except ImportError:
    from sentence_transformers.models import Module

_load = Module.load_torch_weights.__func__


@wraps(_load)
def _load_weights(*args: Any, **kwargs: Any) -> Any:
    given = inspect.signature(_load).bind(*args, **kwargs).arguments
    if (model := given.get("model")) is not None:
        state = _load(**given | {"model": None})
        if pretrained.has_new_layers(model, state):
            reshape_for(model, state)
    return _load(*args, **kwargs)


Module.load_torch_weights = classmethod(_load_weights)
