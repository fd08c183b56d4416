"""The rates at which a model's parameters are tuned."""

import math
from collections.abc import Iterable, Sequence
from statistics import median

from torch import nn

from wlra_compress.layers.packed_matrix import PackedMatrix
from wlra_compress.running.outputs import widened
from wlra_compress.scalars import read_together
from wlra_compress.training.adam import Rate
from wlra_compress.training.latent import peak_rate

RELATIVE_RATE = 1.0
"""The peak rate over a tensor's root mean square, times the square root of the number of steps."""
_HIGHEST_RATE = 0.01


def rates_for(model: nn.Module, steps: int, lr: float | None) -> list[Rate]:
    """Give each parameter that trains the rate `lr`, or one in proportion to its size.

    A bias, or a factor that starts at zero, takes the size of the weights beside it.
    """
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if lr is not None:
        return [Rate(parameter, lr) for parameter in trained]
    norms = [widened(p.detach()).norm() / max(1, p.numel()) ** 0.5 for p in trained]
    sizes = dict(zip(trained, read_together(norms), strict=True))
    usual = median([size for size in sizes.values() if size] or [1.0])
    for module in model.modules():
        own = [parameter for parameter in module.parameters(recurse=False) if parameter in sizes]
        weights = [sizes[p] for p in own if p.ndim > 1 and sizes[p]]
        for parameter in (p for p in own if p.ndim < 2 or not sizes[p]):
            sizes[parameter] = max(sizes[parameter], min(weights, default=usual))
    return [
        Rate(p, peak_rate(RELATIVE_RATE * size, steps), "parameters") for p, size in sizes.items()
    ]


def rates_beside_packed(
    model: nn.Module, matrices: Sequence[PackedMatrix], lr: float | None
) -> tuple[list[Rate], float]:
    """Return the rates of a rounded model's parameters, and the factor for those of its codes.

    The few free numbers of such a model are near their optimum, as its scales are.
    """
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    count = sum(p.numel() for p in trained) + sum(matrix.own_numbers() for matrix in matrices)
    usual = min(_HIGHEST_RATE, 0.5 / math.sqrt(count))
    return [Rate(p, lr or usual, "parameters") for p in trained], (lr or usual) / usual


def scaled(rates: Iterable[Rate], factor: float) -> list[Rate]:
    return [rate._replace(peak=rate.peak * factor) for rate in rates]
