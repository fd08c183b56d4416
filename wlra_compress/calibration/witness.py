"""Tells whether a resumed pass computes what a whole one does, from samples of one batch."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from wlra_compress.calibration.hooks import hooked
from wlra_compress.calibration.replay import ADDITIONS, Reading
from wlra_compress.errors import Error
from wlra_compress.layers import Site
from wlra_compress.running.batches import Batch

_SAMPLES = 1024


class ResumeMismatch(Error):
    """The model keeps state that a resumed pass does not rebuild."""


class Witness(TorchFunctionMode):
    """Samples each layer's output in a whole pass over `batch`, and the first sum that it is in."""

    def __init__(self, model: nn.Module, layers: Mapping[str, Site], batch: Batch) -> None:
        super().__init__()
        self._outputs: dict[nn.Module, Tensor] = {}
        self._sums: dict[nn.Module, Tensor] = {}
        self._unsummed: dict[Tensor, nn.Module] = {}

        def note(name: str, inputs: Tensor, output: Tensor) -> Tensor:
            self._outputs[layers[name].module] = _sample(output)
            self._unsummed[output] = layers[name].module
            return output

        with torch.no_grad(), hooked(layers, note), suppress(Error), self:
            batch.map(torch.clone).run(model)
        self._unsummed.clear()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for part in args if func in ADDITIONS else ():
            if isinstance(part, Tensor) and part in self._unsummed:
                self._sums[self._unsummed.pop(part)] = _sample(result)
        return result

    def check(self, reading: Reading, modules: list[nn.Module]) -> None:
        pairs = [(self._outputs.get(module), reading.outputs.get(module)) for module in modules]
        if reading.skip_sum is not None:
            pairs.append((self._sums.get(modules[0]), reading.skip_sum))
        if not all(_near(expected, found) for expected, found in pairs if expected is not None):
            raise ResumeMismatch("A resumed pass differs from a whole one.")


def _sample(values: Tensor) -> Tensor:
    return values.flatten()[:: values.numel() // _SAMPLES | 1].clone()


def _near(expected: Tensor, values: Tensor | None) -> bool:
    if values is None or (found := _sample(values)).shape != expected.shape:
        return False
    allowed = torch.finfo(expected.dtype).eps ** 0.5 * expected.float().norm()
    return bool((found - expected).float().norm() <= allowed)
