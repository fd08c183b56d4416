"""Borrows a model and torch's global state, and gives both back as they were."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn

from wlra_compress.errors import Error, check_count


@contextmanager
def in_mode(model: nn.Module, training: bool) -> Iterator[None]:
    """Put `model` in train or eval mode, then give each module its own mode back."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.train(training)
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def calibration_mode(model: nn.Module) -> Iterator[None]:
    """Ready `model` for hooks: in eval mode, frozen, and with every layer really called.

    Frozen weights are what spares a backward pass the weight gradients.
    """
    with ExitStack() as stack:
        stack.enter_context(in_mode(model, training=False))
        stack.enter_context(uncompiled())
        for name, parameter in model.named_parameters():
            if nn.parameter.is_lazy(parameter):
                raise Error(f"{name!r} is lazy, so it is untrained. Run the model once first.")
            if parameter.requires_grad:
                stack.callback(parameter.requires_grad_, True)
                parameter.requires_grad_(False)
        attention = torch.backends.mha
        stack.callback(attention.set_fastpath_enabled, attention.get_fastpath_enabled())
        attention.set_fastpath_enabled(False)
        yield


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Run with a random state of our own, and outside any `inference_mode`."""
    seed = check_count("seed", seed, least=0) % 2**63
    devices = [device] if device.type == "cuda" else []
    with torch.inference_mode(False), torch.random.fork_rng(devices, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for gpu in devices:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield


def uncompiled() -> AbstractContextManager[Any]:
    """Run compiled modules eagerly: a compiled graph does not see hooks added after it."""
    if "torch._dynamo" not in sys.modules:
        return nullcontext()
    return torch.compiler.set_stance("force_eager")
