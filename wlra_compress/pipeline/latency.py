"""Times a dense and a compressed model, and their layers, in turns."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.hooks import hooked
from wlra_compress.calibration.running.batches import NO_BATCHES, Forward, device_of
from wlra_compress.calibration.running.modes import in_mode, seeded
from wlra_compress.calibration.running.reading import BatchReader
from wlra_compress.errors import Error
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.layers.surgery.swap import plain_name, unwrap
from wlra_compress.layers.surgery.unfusing import find_saved_unfused, unfused

_TURNS = range(5, 200)
_LAYER_SECONDS = 0.05


@dataclass(frozen=True)
class Latency:
    """Median seconds of one forward pass."""

    seconds_before: float
    seconds_after: float
    layers: dict[str, tuple[float, float]]
    """Before and after for each layer alone, on the input that it gets in the dense model."""


def measure_latency(
    dense: nn.Module, small: nn.Module, batch: Any, names: Sequence[str], forward: Forward | None
) -> Latency:
    models = unwrap(dense), unwrap(small)
    new = take_inventory(models[1], tables=True).users
    twins = find_saved_unfused(models[0], map(plain_name, models[1].state_dict()))
    with unfused(twins):
        old = take_inventory(models[0], tables=True).users
    if models[0] is models[1] or not set(names) <= old.keys() & new.keys():
        raise Error("These are not the report's two models. Pass the dense one, then its copy.")
    fed = next(iter(BatchReader([batch], models[0], forward=forward)), None)
    if fed is None:
        raise Error(NO_BATCHES)
    device, inputs, layers = device_of(models[0]), {}, dict[str, Any]()

    def catch(name: str, given: Tensor, output: Tensor) -> Tensor:
        inputs[name] = given
        return output

    with seeded(0, dense), in_mode(dense, False), in_mode(small, False), torch.no_grad():
        with unfused(twins), hooked({name: old[name] for name in names}, catch):
            fed.run(models[0])
        fed.run(models[1])
        before, after = time_in_turns((partial(fed.call, m) for m in (dense, small)), device)
        for name, x in inputs.items():
            runs = (partial(side[name].module, x) for side in (old, new))
            layers[name] = tuple(time_in_turns(runs, device, _LAYER_SECONDS))
    return Latency(before, after, layers)


def time_in_turns(
    runs: Iterable[Callable[[], Any]], device: torch.device, seconds: float = 0.5
) -> list[float]:
    """Return each run's median time. They take turns, so that all meet the same noise."""

    def now() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    times, deadline = {run: list[float]() for run in runs}, now() + seconds
    for turn in range(_TURNS.stop):
        if turn in _TURNS and now() > deadline:
            break
        for run, taken in times.items():
            start = now()
            run()
            taken.append(now() - start)
    return [median(taken) for taken in times.values()]
