"""Matches quantized layers to the dense model's outputs on the calibration inputs.

It trains in rounds that grow longer, and stops once they gain next to nothing.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice, repeat
from typing import NamedTuple

import torch
from torch import Tensor, nn

from wlra_compress.calibration import Calibration
from wlra_compress.calibration.running.batches import Batch, device_of
from wlra_compress.calibration.running.change import divergence
from wlra_compress.calibration.running.modes import calibration_mode
from wlra_compress.calibration.running.outputs import predictions
from wlra_compress.calibration.running.splitting import Split, is_divisible
from wlra_compress.errors import wrap_errors
from wlra_compress.layers.matrices import GridMatrix, quantized_matrices
from wlra_compress.layers.product import ProductLayer, is_quantized
from wlra_compress.layers.surgery.swap import Replacements, swapping
from wlra_compress.progress import track
from wlra_compress.training import loop
from wlra_compress.training.adam import STEP_LIMIT, Rate, peak_rate
from wlra_compress.training.latent import LEAST_STEPS_FOR_CODES, training_quantized
from wlra_compress.training.scaling import LossScale

MOST_EPOCHS, _MOST_MULTIPLY_ADDS = 30, 2e12
"""By default, the epochs are as many as fit in both limits. The second counts the dense model."""
_LEAST_GAIN = 0.01
"""Distillation stops after a round that removes less than this share of the divergence. A round
that is too short to move codes does not count, since it can gain nothing where they gain much."""
_BIAS_RATE, _GAIN_RATE = 0.3, 0.1
"""Peak rates for Adam, times the square root of the number of steps."""
_UNLIKE = 4
"""An output layer's bias moves as if its rows were at most this many times its shortest."""
_REMEMBERED_BYTES = 2**28
"""The memory for the dense model's outputs. Those that do not fit are computed again."""
_HOLD_OUT = 8
"""One batch in this many takes no step, and validates the result."""
_FEW_HOLD_OUT = 4
"""Where that would be no batch, one example in this many does."""


class Distilled(NamedTuple):
    """What distillation did."""

    text: str
    gain: float | None = None
    """The share of the divergence that it removed, if it was tried."""


def distil(calibration: Calibration, replacements: Replacements, epochs: int | None) -> Distilled:
    """Tune the quantized layers among `replacements`, and say how that went.

    Args:
        calibration: The dense model, which is the teacher and is not changed, and its batches.
        replacements: The new layer for each old one.
        epochs: The most passes over the batches, or None to choose them by their cost.
    """
    layers = [new for new in replacements.values() if is_quantized(new)]
    if not layers:
        return Distilled("")
    if not calibration.trace.differentiable:
        return Distilled("No distilling: no gradient leads back from the model's outputs")
    with ExitStack() as stack:
        for module in (calibration.model, *replacements.values()):
            stack.enter_context(calibration_mode(module))
        stack.enter_context(calibration.precision())
        batches = _Batches(calibration, replacements)
        if not batches.validates:
            return Distilled("No distilling: no part of the data can be set aside to judge it")
        work = max(1.0, batches.examples * calibration.multiply_adds)
        if not (epochs := epochs or min(MOST_EPOCHS, int(_MOST_MULTIPLY_ADDS / work))):
            return Distilled("No distilling: by default, one pass over this much data is too slow")

        before = best = batches.validate()
        taken = 0
        for steps in _rounds(epochs * batches.steps):
            start = loop.Snapshot(t for new in layers for t in (*new.parameters(), *new.buffers()))
            _train(calibration, replacements, batches, steps)
            taken, last, after = taken + steps, best, batches.validate()
            if after < last:
                best = after
            else:
                start.restore()
            if steps >= LEAST_STEPS_FOR_CODES and not after < (1 - _LEAST_GAIN) * last:
                break

    done = f"Distilling for {taken} step{'' if taken == 1 else 's'}"
    if not best < before:
        return Distilled(f"{done} did not lower the divergence of {before:.3g}, and was undone", 0)
    text = f"{done} took the divergence from the dense model from {before:.3g} to {best:.3g}"
    return Distilled(text, 1 - best / before)


def _rounds(steps: int) -> list[int]:
    """Divide `steps` into rounds, each of which is three times as long as all before it.

    The first is too short to move codes, so its gain remains where moving them does harm.
    """
    if steps < LEAST_STEPS_FOR_CODES:
        return [steps]
    return [*_rounds(steps // 4), steps - steps // 4]


def _train(
    calibration: Calibration, replacements: Replacements, batches: "_Batches", steps: int
) -> None:
    """Take one round of `steps`, with a schedule of its own, and pack the result."""
    layers = [new for new in replacements.values() if is_quantized(new)]
    sites = (calibration.layers[name] for name in calibration.trace.outputs)
    free = _gains_and_biases(layers, steps, [replacements.get(site.module) for site in sites])
    # Moving an entropy-coded integer spoils more of the error feedback than it gains.
    grids = [matrix for matrix in quantized_matrices(*layers) if isinstance(matrix, GridMatrix)]
    with_codes = steps >= LEAST_STEPS_FOR_CODES
    with ExitStack() as stack:
        for rate in free:
            stack.callback(rate.tensor.requires_grad_, False)
            rate.tensor.requires_grad_(True)
        training = training_quantized(nn.ModuleList(layers), grids, steps, with_codes)
        rates = free + stack.enter_context(training)
        tensors = [rate.tensor for rate in rates]
        losses = islice(batches.backward_passes(tensors), steps)
        tracked = track(losses, "Distilling", calibration.run.progress, steps)
        # A short round cannot settle the noise of long steps.
        limit = STEP_LIMIT * min(1, steps / LEAST_STEPS_FOR_CODES) ** 0.5
        loop.take_steps(rates, tracked, steps, limit, calibration.comm, local=tensors)


class _Batches:
    """The calibration batches, split into those for training and those for validation."""

    def __init__(self, calibration: Calibration, replacements: Replacements) -> None:
        calibration.keep()
        self._calibration, self._replacements = calibration, replacements
        self._scales = calibration.scales()
        self._remembered: dict[tuple[int, bool], dict[str, Tensor]] = {}
        sizes = [(b.size, b.size if b.inputs is None else b.inputs.numel()) for b in calibration]
        self._room, self._scale = _REMEMBERED_BYTES, LossScale(calibration.model)
        self._split = Split(_HOLD_OUT // 2, _HOLD_OUT, by_example=False)
        if 0 < len(sizes) <= _HOLD_OUT // 2:
            divisible = is_divisible(next(iter(calibration)), calibration.model)
            self._split = Split.of([size for size, _ in sizes], divisible, one_in=_FEW_HOLD_OUT)
        # Examples count by their length, against that of the first batch's.
        volume = sum(volume for _, volume in sizes)
        local = volume * sizes[0][0] / max(1, sizes[0][1]) if sizes else 0
        counts = [sum(1 for _ in self._split.part(calibration, held)) for held in (False, True)]
        examples, steps, held = zip(*calibration.comm.gather([local, *counts]), strict=True)
        self.examples, self.steps, self.validates = sum(examples), max(steps), any(held)

    def backward_passes(self, tensors: list[Tensor]) -> Iterator[Tensor]:
        """Yield the losses of one epoch after another, and give `tensors` their gradients.

        A process that has run out of an epoch's batches yields zeros, while others have more.
        """
        idle = repeat(torch.zeros((), device=device_of(self._calibration.model)))
        while True:
            batches = enumerate(self._split.part(self._calibration, held_out=False))
            losses = (self._loss(index, batch, tensors) for index, batch in batches)
            yield from islice(chain(losses, idle), self.steps)

    def validate(self) -> float:
        """Return the divergence on the batches that take no step."""
        batches = enumerate(self._split.part(self._calibration, held_out=True))
        losses = [(self._loss(index, batch, []), batch.size) for index, batch in batches]
        return loop.mean_loss(losses, self._calibration.comm)

    def _loss(self, index: int, batch: Batch, tensors: list[Tensor]) -> Tensor:
        """Return the batch's loss, and give any `tensors` their gradients."""
        model, learn = self._calibration.model, bool(tensors)
        if (taught := self._remembered.get((index, learn))) is None:
            with torch.no_grad():
                taught = predictions(batch.run_on_copy(model))
            # Those for validation come first, and are needed most often.
            if (size := sum(tensor.nbytes for tensor in taught.values())) <= self._room:
                self._remembered[index, learn], self._room = taught, self._room - size
        with (
            swapping(model, self._replacements, trial=True),
            torch.set_grad_enabled(learn),
            self._calibration.overwrites.guarded(),
            wrap_errors("Distilling failed", "Pass `distill_epochs=0` to go without it."),
        ):
            fed = self._calibration.drifted(batch)
            return self._scale.backward(
                lambda: divergence(fed.run_on_copy(model), taught, batch, True, self._scales),
                tensors,
            )


@torch.no_grad()
def _gains_and_biases(
    layers: list[ProductLayer], steps: int, last: list[nn.Module | None]
) -> list[Rate]:
    """Give each gain and bias a rate that goes with what quantization did to its layer.

    Args:
        layers: The quantized layers.
        steps: The length of the round.
        last: The model's output layers. Their outputs may be in unlike units, and the smallest
            then sets the rate.
    """
    rates = [
        Rate(matrix.gain, peak_rate(_GAIN_RATE * matrix.coarseness, steps), "gains")
        for matrix in quantized_matrices(*layers)
    ]
    for layer in layers:
        if layer.bias is not None:
            outputs, device = layer.shape[0], layer.bias.device
            rows = layer.take(torch.arange(0, outputs, max(1, outputs // 64), device=device))
            lengths = rows.float().norm(dim=1)
            length = (
                lengths.mean().minimum(_UNLIKE * lengths.min()) if layer in last else lengths.mean()
            )
            unit = float(length) * max(matrix.coarseness for matrix in layer.matrices)
            rates.append(Rate(layer.bias, peak_rate(_BIAS_RATE * unit, steps), "biases"))
    return rates
