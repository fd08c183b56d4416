"""The activations that transformers spells out in several operators, and torch has as one."""

import sys

from torch import nn

_TANH_GELUS = ("NewGELUActivation", "FastGELUActivation", "AccurateGELUActivation")


def fused_activations(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """Return replacements that compute the same, to rounding error."""
    # A model can hold one only if transformers is loaded already.
    home = sys.modules.get("transformers.activations")
    slow = {getattr(home, name, None) for name in _TANH_GELUS}
    return {module: nn.GELU("tanh") for module in model.modules() if type(module) in slow}
