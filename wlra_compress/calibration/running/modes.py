"""Borrows a model and torch's global state, and gives both back as they were."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from wlra_compress import extensions
from wlra_compress.calibration.running.state import forgetting
from wlra_compress.errors import Error, cause_of, check_count

T = TypeVar("T")


@contextmanager
def in_mode(model: nn.Module, training: bool) -> Iterator[None]:
    """Put `model` in train or eval mode, then give each module its own mode back."""
    modes = {module: module.training for module in model.modules()}
    try:
        model.train(training)
        yield
    finally:
        # A model's own `train` may do more than set the flags.
        if modes[model] != training:
            model.train(modes[model])
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def differentiable_eval(model: nn.Module) -> Iterator[None]:
    """Let `model` compute as in eval mode, in a way that has a backward pass on every device."""
    with ExitStack() as stack:
        for change in extensions.FOR_GRADIENTS:
            stack.enter_context(change(model))
        stack.enter_context(in_mode(model, training=False))
        # cuDNN has no backward pass in eval mode. With no dropout, train mode computes the same.
        for module in model.modules():
            if type(module) in (nn.RNN, nn.LSTM, nn.GRU):
                stack.callback(setattr, module, "dropout", module.dropout)
                vars(module).update(training=True, dropout=0.0)
        yield


@contextmanager
def calibration_mode(model: nn.Module, frozen: bool = True) -> Iterator[None]:
    """Ready `model` for hooks: in eval mode, frozen, and with every layer really called.

    Frozen weights are what spares a backward pass the weight gradients.
    """
    with ExitStack() as stack:
        stack.enter_context(forgetting(model))
        stack.enter_context(differentiable_eval(model))
        stack.enter_context(uncompiled())
        for name, parameter in model.named_parameters():
            if nn.parameter.is_lazy(parameter):
                raise Error(f"{name!r} is lazy, so it is untrained. Run the model once first.")
            if parameter.requires_grad and frozen:
                stack.callback(parameter.requires_grad_, True)
                parameter.requires_grad_(False)
        attention = torch.backends.mha
        stack.callback(attention.set_fastpath_enabled, attention.get_fastpath_enabled())
        attention.set_fastpath_enabled(False)
        yield


@contextmanager
def trial_mode(model: nn.Module) -> Iterator[None]:
    """Ready `model` for a look at its outputs, which leaves no trace."""
    with seeded(0, model), forgetting(model), in_mode(model, False), uncompiled(), torch.no_grad():
        yield


@contextmanager
def tuning_mode(model: nn.Module) -> Iterator[None]:
    """Put `model` in train mode, except for what its owner holds still.

    That is each norm whose parameters are frozen, and each module that is frozen and in eval mode.
    A model that is in both modes has been set up already, and its modules keep theirs.
    """
    modes = {module: module.training for module in model.modules()}
    with in_mode(model, training=True):
        for module, mode in modes.items() if len(set(modes.values())) > 1 else ():
            module.training = mode or isinstance(module, nn.RNNBase)
        for module, mode in modes.items():
            trains = [parameter.requires_grad for parameter in module.parameters()]
            if trains and not any(trains) and (not mode or "running_mean" in module._buffers):
                # cuDNN has no backward pass through a recurrent module in eval mode.
                for part in (m for m in module.modules() if not isinstance(m, nn.RNNBase)):
                    part.training = False
        yield


@contextmanager
def seeded(seed: int, place: nn.Module | torch.device) -> Iterator[None]:
    """Run outside any `inference_mode`, with our own random state on the devices of `place`.

    Autocast keeps no copies of weights meanwhile. They would go stale, or lack a gradient.
    """
    seed = check_count("seed", seed, least=0) % 2**63
    devices = {t.device for t in place.parameters()} if isinstance(place, nn.Module) else {place}
    with torch.inference_mode(False), ExitStack() as stack:
        stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
        torch.set_autocast_cache_enabled(False)
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        for device in (device for device in devices if device.type not in ("cpu", "meta")):
            backend = torch.get_device_module(device)
            stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        yield


class OverwriteGuard:
    """Lets a backward pass work although the forward pass overwrites tensors that it needs.

    That takes a copy of every tensor that autograd saves, so it starts only once a pass has failed.
    """

    def __init__(self) -> None:
        self._copies = False

    def run(self, passes: Callable[[], T]) -> T:
        """Return what `passes` gives, a function that runs forward and backward, maybe twice."""
        try:
            with self.guarded():
                return passes()
        except (RuntimeError, Error) as error:
            if self._copies or cause_of(error) != "overwritten tensor":
                raise
        self._copies = True
        return self.run(passes)

    def guarded(self) -> AbstractContextManager[Any]:
        """Copy the tensors that are saved in the block, if `run` has found the need."""
        if not self._copies:
            return nullcontext()
        return torch.autograd.graph.saved_tensors_hooks(_safe_copy, lambda tensor: tensor)


def _safe_copy(tensor: Tensor) -> Tensor:
    return tensor if isinstance(tensor, nn.Parameter) else tensor.detach().clone()


def uncompiled() -> AbstractContextManager[Any]:
    """Run compiled modules eagerly: a compiled graph does not see hooks added after it."""
    if "torch._dynamo" not in sys.modules:
        return nullcontext()
    return torch.compiler.set_stance("force_eager")
