"""Keeps training consistent: across processes, and after a failure."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from wlra_compress.distributed import Communicator


class Snapshot:
    """Copies of some tensors' values, on the CPU."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._values = {tensor: tensor.detach().to("cpu", copy=True) for tensor in tensors}

    def restore(self) -> None:
        for tensor, value in self._values.items():
            if tensor.shape == value.shape:
                tensor.detach().copy_(value)
            else:
                # A list of outliers has grown or shrunk.
                tensor.data = value.to(tensor.device, copy=True)
        torch.clear_autocast_cache()


def keep_first_improvement(
    attempts: Iterable[object],
    validate: Callable[[], float],
    start: Snapshot,
    before: float | None = None,
) -> tuple[float, float]:
    """Draw `attempts`, each of which trains, and go back to `start` until one lowers `validate`.

    Return the validation loss `before`, which is measured unless it is given, and that
    after the last attempt.
    """
    before = after = validate() if before is None else before
    for _ in attempts:
        if (after := validate()) < before:
            break
        start.restore()
    return before, after


def average_gradients(tensors: Sequence[Tensor], loss: Tensor, comm: Communicator) -> Tensor:
    """Give each tensor the mean of its gradients in all processes, and return the mean `loss`."""
    if comm.size == 1:
        return loss
    gradients = [torch.zeros_like(t) if t.grad is None else t.grad for t in tensors]
    comm.sum_([*gradients, loss := loss.float().clone()])
    for tensor, gradient in zip(tensors, gradients, strict=True):
        tensor.grad = gradient.div_(comm.size)
    return loss / comm.size


def mean_loss(losses: Sequence[tuple[Tensor, int]], comm: Communicator) -> float:
    """Return the mean over all processes' examples, from each batch's mean and size."""
    local = float(sum(loss * size for loss, size in losses)), sum(size for _, size in losses)
    totals, sizes = zip(*comm.gather(local), strict=True)
    return sum(totals) / max(1, sum(sizes))
