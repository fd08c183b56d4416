"""The empty tensor that a state dict has under the key of each weight that was replaced.

A loader that builds the dense model may skip missing keys, and so leave random weights. Even one
that is not strict refuses a tensor of the wrong shape. `keep_vars=True` asks for the model's
own tensors, and gives no placeholders.
"""

from typing import Any

from torch import Tensor, nn


def placeholder(module: nn.Module) -> Tensor:
    return next(module.parameters()).new_empty(0)


def drop_placeholder(state: dict[str, Any], key: str) -> None:
    if isinstance(state.get(key), Tensor) and not state[key].numel():
        del state[key]
