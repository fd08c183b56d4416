"""Finds the adapters, such as LoRA's, that PEFT has put into a model."""

from torch import nn


def adapter_parts(model: nn.Module) -> set[nn.Module]:
    """Return the modules of adapters' own weights, which PEFT saves and merges as they are."""
    return {
        part
        for module in model.modules()
        for name in getattr(type(module), "adapter_layer_names", ())
        if (child := module._modules.get(name)) is not None
        for part in child.modules()
    }
