"""Lets the modules of sentence-transformers, such as a projection, load compressed weights."""

from functools import partial
from typing import Any

from torch import Tensor, nn

from wlra_compress.hosts import pretrained
from wlra_compress.hosts.patching import relying_on, wrap


@relying_on("sentence-transformers")
def _read_state(model: nn.Module, original: Any, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
    """The library's loader returns the state dict if it gets None for the model."""
    return original(
        *(None if each is model else each for each in args),
        **{name: None if each is model else each for name, each in kwargs.items()},
    )


_LOADER = "sentence_transformers.base.modules:Module.load_torch_weights"
wrap(_LOADER, partial(pretrained.load_reshaping, _read_state))
