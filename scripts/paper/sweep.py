"""Loss and time of every solver at every rank, averaged over trials."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import torch
from result_tables import Table
from torch import Tensor

import wlra_compress as wlra
from paper.setting import Setting
from wlra_compress.lowrank import Fit
from wlra_compress.progress import track
from wlra_compress.recipe import draw_lines

METHODS = ("auto", "svd_w", "als", "em", "adam", "greedy", "sample", "columns", "svd")

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Problems = Sequence[tuple[Tensor, Tensor]]
_TABULATED_RANKS = (20, 10, 5)


@dataclass(frozen=True)
class Sweep:
    """For each method, the mean at each of `ranks`. Losses are over ‖W∘A‖."""

    ranks: Sequence[int]
    losses: dict[str, list[float]]
    seconds: dict[str, list[float]]

    def table(self) -> Table:
        places = {rank: self.ranks.index(rank) for rank in _TABULATED_RANKS}
        return [
            {
                "method": method,
                **{
                    f"loss / svd, rank {rank}": losses[i] / self.losses["svd"][i]
                    for rank, i in places.items()
                },
                "ms, rank 20": 1000 * self.seconds[method][places[20]],
            }
            for method, losses in self.losses.items()
        ]

    def draw(self, panels: Sequence["Axes"], title: str, log_loss: bool = False) -> None:
        losses = {method: (self.ranks, values) for method, values in self.losses.items()}
        times = {m: (self.ranks, [1000 * s for s in values]) for m, values in self.seconds.items()}
        label, log = "weighted loss / ‖W∘A‖", "y" * log_loss
        draw_lines(panels[0], losses, xlabel="rank", ylabel=label, title=title, log=log)
        draw_lines(panels[1], times, xlabel="rank", ylabel="ms", title=title, log="y")
        for panel in panels:
            panel.set_xticks([1, 5, 10, 15, 20])
            panel.legend(panel.lines, list(losses), frameon=False, bbox_to_anchor=(1, 1))


def sweep(problems: Problems, setting: Setting) -> Sweep:
    results = torch.zeros(2, len(METHODS), len(setting.ranks), dtype=torch.float64)
    for method in METHODS:
        measure(*problems[0], 1, method, seed=0)  # The first call of a method imports and warms up.
    cases = list(product(enumerate(problems), enumerate(setting.ranks), enumerate(METHODS)))
    for (seed, (A, W)), (j, rank), (i, method) in track(cases, "Solving", setting.progress):
        _, loss, seconds = measure(A, W, rank, method, seed=seed)
        results[:, i, j] += torch.tensor([loss, seconds]) / len(problems)
    losses, times = (dict(zip(METHODS, rows, strict=True)) for rows in results.tolist())
    return Sweep(setting.ranks, losses, times)


def measure(
    A: Tensor, W: Tensor, rank: int, method: str, **options: Any
) -> tuple[Fit, float, float]:
    """Return a fit, its loss over ‖W∘A‖, and the seconds that it took."""
    start = time.perf_counter()
    fit = wlra.approximate(A, W, rank, method, progress=False, **options)
    seconds = time.perf_counter() - start
    return fit, wlra.weighted_loss(A, fit, W) / float((W * A).norm()), seconds
