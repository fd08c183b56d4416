"""How much sooner `auto` reaches the loss of 25 steps of `em`."""

from functools import partial

from paper.problems import fisher_problem
from result_tables import Tables
from timing import medians
from torch import Tensor

import wlra_compress as wlra
from solver_speed.problems import RANK, Benchmark, layer_like
from wlra_compress.recipe import load_dataset


def run(benchmark: Benchmark) -> Tables:
    problems = {
        name: fisher_problem(load_dataset(name, benchmark.data_dir), seed=0)
        for name in (["digits"] if benchmark.quick else ["mnist", "fashion_mnist"])
    }
    n, d = benchmark.paper_shapes[0]
    problems[f"{n} x {d}"] = layer_like(n, d, benchmark.device)
    return {
        f"auto against em at rank {RANK}": [
            {"matrix": name, **_compare(A.to(benchmark.device), W.to(benchmark.device), benchmark)}
            for name, (A, W) in problems.items()
        ]
    }


def _compare(A: Tensor, W: Tensor, benchmark: Benchmark) -> dict[str, float]:
    solve = partial(wlra.approximate, A, W, RANK, progress=False)
    goal, losses = solve("em").losses[-1], solve("auto").losses
    sweeps = next(step for step, loss in enumerate(losses) if loss <= goal)
    solvers = {
        "em": partial(solve, "em"),
        "enough": partial(solve, "auto", max_steps=sweeps),
        "default": partial(solve, "auto"),
    }
    seconds = medians(solvers, benchmark.rounds * (5 if A.numel() < 1e6 else 1), benchmark.device)
    return {
        "em, ms": 1000 * seconds["em"],
        "sweeps to match": sweeps,
        "to match, ms": 1000 * seconds["enough"],
        "times sooner": seconds["em"] / seconds["enough"],
        "default auto, ms": 1000 * seconds["default"],
        "its loss / em": losses[-1] / goal,
    }
