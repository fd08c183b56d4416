"""Lets the modules of sentence-transformers, such as a projection, load compressed weights."""

from typing import Any

from wlra_compress.hosts import pretrained
from wlra_compress.hosts.patching import relying_on, wrap
from wlra_compress.storage.reshaping import reshape_for


def _load(original: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Look at the file only once loading has failed, as it does on our placeholders."""
    try:
        return original(*args, **kwargs)
    except RuntimeError as error:
        model = pretrained.module_among(*args, *kwargs.values())
        if model is None or not pretrained.is_about_placeholders(error):
            raise
        with relying_on("sentence-transformers"):
            # With None for the model, it returns the state dict.
            state = original(
                *(None if each is model else each for each in args),
                **{name: None if each is model else each for name, each in kwargs.items()},
            )
        if not pretrained.has_new_layers(model, state):
            raise
    reshape_for(model, state)
    return original(*args, **kwargs)


if not wrap("sentence_transformers.base.modules:Module.load_torch_weights", _load):
    wrap("sentence_transformers.models:Module.load_torch_weights", _load)
