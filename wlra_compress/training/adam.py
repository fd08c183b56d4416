"""Adam with a rate that rises, then falls to zero."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.running.outputs import widened

TRUST = 0.5
_WARM_UP = 0.1
_MEMORY = 0.8


class Rate(NamedTuple):
    tensor: Tensor
    peak: float
    cap: str = ""
    """Tensors with one name here take smaller steps while together they promise over `TRUST` of
    the loss. That is Polyak's rule. Adam moves all entries at once, which overshoots in a large
    model that is already near its optimum."""


class Adam:
    """Steps on at least float32 copies: in half precision, small steps would round away."""

    def __init__(self, rates: Iterable[Rate], trust: float = TRUST) -> None:
        self._trust = trust
        self._rates, groups = list(rates), dict[tuple[float, str], list[Tensor]]()
        self._copies = [widened(rate.tensor.detach()) for rate in self._rates]
        for rate, copy in zip(self._rates, self._copies, strict=True):
            groups.setdefault((rate.peak, rate.cap), []).append(copy)
        self._groups, self._loss = list(groups), 0.0
        self._promises = {cap: 0.0 for _, cap in groups if cap}
        self._adam = torch.optim.Adam([{"params": g} for g in groups.values()], betas=(0.9, 0.99))

    @torch.no_grad()
    def step(self, done: float, loss: Tensor) -> None:
        """Use up the gradients of `loss`, at the share `done` of the schedule."""
        promises: dict[str, list[Tensor]] = {cap: [] for cap in self._promises}
        for (tensor, peak, cap), copy in zip(self._rates, self._copies, strict=True):
            copy.grad = None if tensor.grad is None else widened(tensor.grad.to_dense())
            tensor.grad = None
            if cap and copy.grad is not None:
                promises[cap].append(peak * copy.grad.abs().sum().to(loss.device))
        if promises:
            self._loss = _MEMORY * self._loss + abs(float(loss))
            self._promises = {
                c: _MEMORY * p + float(sum(promises[c])) for c, p in self._promises.items()
            }
        share = max(0.0, min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP)))
        for group, (peak, cap) in zip(self._adam.param_groups, self._groups, strict=True):
            allowed = (
                self._trust * self._loss / self._promises[cap] if self._promises.get(cap) else 1
            )
            group["lr"] = peak * share * min(1, allowed)
        self._adam.step()
        for rate, copy in zip(self._rates, self._copies, strict=True):
            if copy.dtype != rate.tensor.dtype:
                rate.tensor.copy_(copy)
        # Inside one autocast block, the narrow copies of the old values would be used again.
        torch.clear_autocast_cache()
