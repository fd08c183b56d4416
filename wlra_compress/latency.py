"""Times a dense and a compressed model, and their layers, in turns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.hooks import hooked
from wlra_compress.deployment.trials import now
from wlra_compress.errors import Error
from wlra_compress.layers import take_inventory, unwrap
from wlra_compress.layers.opened import opened
from wlra_compress.layers.openings import saved_openings
from wlra_compress.layers.swap import plain_name
from wlra_compress.running.batches import NO_BATCHES, Forward, device_of
from wlra_compress.running.modes import in_mode, seeded
from wlra_compress.running.reading import BatchReader

_TURNS = range(5, 200)
_MODEL_SECONDS = 0.5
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
    twins = saved_openings(models[0], map(plain_name, models[1].state_dict()))
    with opened(twins):
        old = take_inventory(models[0], tables=True).users
    if models[0] is models[1] or not set(names) <= old.keys() & new.keys():
        raise Error("These are not the report's two models. Pass the dense one, then its copy.")
    fed = next(iter(BatchReader([batch], models[0], forward=forward)), None)
    if fed is None:
        raise Error(NO_BATCHES)
    device, inputs = device_of(models[0]), {}

    def catch(name: str, given: Tensor, output: Tensor) -> Tensor:
        inputs[name] = given
        return output

    with seeded(0, dense), in_mode(dense, False), in_mode(small, False), torch.no_grad():
        with opened(twins), hooked({name: old[name] for name in names}, catch):
            fed.run(models[0])
        fed.run(models[1])
        runs = [partial(fed.call, model) for model in (dense, small)]
        overall = _in_turns(runs, _MODEL_SECONDS, device)
        layers = {
            name: _in_turns(
                [partial(side[name].module, x) for side in (old, new)], _LAYER_SECONDS, device
            )
            for name, x in inputs.items()
        }
    return Latency(*overall, layers)


def _in_turns(
    runs: Sequence[Callable[[], Any]], seconds: float, device: torch.device
) -> tuple[float, float]:
    times: list[list[float]] = [[], []]
    deadline = now(device) + seconds
    for turn in range(_TURNS.stop):
        if turn in _TURNS and now(device) > deadline:
            break
        for run, taken in zip(runs, times, strict=True):
            start = now(device)
            run()
            taken.append(now(device) - start)
    return median(times[0]), median(times[1])
