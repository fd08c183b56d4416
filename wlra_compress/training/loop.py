"""The training loop that distillation and `finetune` share, and the undoing of a failed run."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from wlra_compress.distributed import Communicator
from wlra_compress.training.adam import Adam, Rate


def take_steps(
    rates: Sequence[Rate],
    losses: Iterable[Tensor | None],
    steps: int,
    step_limit: float,
    comm: Communicator,
    local: Sequence[Tensor],
) -> None:
    """Run a new Adam through its whole schedule, with one step for each of the `losses`.

    Args:
        rates: The tensors to train, with their peak learning rates.
        losses: Runs a batch forward and backward for each item, and gives its loss. For a batch
            that takes no step it gives None, and the schedule moves on.
        steps: The length of the schedule.
        step_limit: The share of the loss that a step may remove. See `Rate.cap`.
        comm: The processes that train together.
        local: The tensors whose gradients are still to be averaged over the processes.
    """
    optimizer = Adam(rates, step_limit)
    # A capped step depends on the loss, so all processes need the same one.
    averages = comm.size > 1 and (bool(local) or any(rate.cap for rate in rates))
    for index, loss in enumerate(losses):
        if loss is not None:
            mean = _average_gradients(local, loss, comm) if averages else loss
            optimizer.step((index + 0.5) / steps, mean)


class Snapshot:
    """Copies of some tensors' values, on the CPU."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._values = {tensor: tensor.detach().to("cpu", copy=True) for tensor in tensors}

    def restore(self) -> None:
        """Write the copies back into their tensors."""
        for tensor, value in self._values.items():
            if tensor.shape == value.shape:
                tensor.detach().copy_(value)
            else:
                # A list of outliers has grown or shrunk.
                tensor.data = value.to(tensor.device, copy=True)
        torch.clear_autocast_cache()


def _average_gradients(tensors: Sequence[Tensor], loss: Tensor, comm: Communicator) -> Tensor:
    """Give each tensor the mean of its gradients in all processes, and return the mean `loss`."""
    gradients = [torch.zeros_like(t) if t.grad is None else t.grad for t in tensors]
    comm.sum_([*gradients, loss := loss.float().clone()])
    for tensor, gradient in zip(tensors, gradients, strict=True):
        tensor.grad = gradient.div_(comm.size)
    return loss / comm.size


def mean_loss(losses: Sequence[tuple[Tensor, int]], comm: Communicator) -> float:
    """Return the mean over all processes of `comm`. `losses` has each batch's mean and size."""
    local = float(sum(loss * size for loss, size in losses)), sum(size for _, size in losses)
    totals, sizes = zip(*comm.gather(local), strict=True)
    return sum(totals) / max(1, sum(sizes))
