"""Loss scaling: most gradients of a float16 model are too small for float16."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.batches import device_of
from wlra_compress.calibration.running.outputs import widened
from wlra_compress.distributed import Communicator
from wlra_compress.scalars import all_finite

_FIRST_SCALE, _BACKOFF = 2.0**16, 4


class LossScale:
    """Scales the loss of a `model` that computes in float16, and unscales its gradients.

    Unlike `torch.amp.GradScaler`, it repeats a step that overflows, as a run may have few.
    """

    def __init__(self, model: nn.Module, comm: Communicator | None = None) -> None:
        """With `comm`, all processes take each step, and repeat it, together."""
        kind = device_of(model).type
        casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        dtypes = {p.dtype for p in model.parameters()}
        dtypes |= {torch.get_autocast_dtype(kind)} if casts else set()
        self._scale = _FIRST_SCALE if torch.float16 in dtypes else 1.0
        self._comm = comm or Communicator(False)

    def backward(self, compute: Callable[[], Tensor], tensors: Sequence[Tensor]) -> Tensor:
        """Return the loss that `compute` gives, and leave its gradients in `tensors`."""
        while True:
            loss = widened(compute())
            if loss.requires_grad:
                (loss if self._scale == 1 else loss * self._scale).backward()
            if self._scale == 1:
                return loss.detach()
            gradients = [t.grad for t in tensors if t.grad is not None]
            values = (g.coalesce().values() if g.is_sparse else g for g in gradients)
            if all(self._comm.gather(all_finite(values))):
                for gradient in gradients:
                    gradient.mul_(1 / self._scale)
                return loss.detach()
            self._scale /= _BACKOFF
            for tensor in tensors:
                tensor.grad = None
