"""Matches quantized layers to the dense model's outputs on the calibration inputs."""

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
from wlra_compress.training.latent import LEAST_STEPS_FOR_CODES, quantized_attempts
from wlra_compress.training.scaling import LossScale

MOST_EPOCHS = 30
MULTIPLY_ADDS = 2e12
"""By default, the epochs are as many as make this much arithmetic in the dense model, from 1 up."""
_WITHOUT_CODES = 5e11
"""The same, where there are too few steps to move codes. Scales alone soon gain no more."""
_COSTLY = 1e11
"""A default run of more multiply-adds than this, and of few steps, begins with a trial."""
_TRIAL_STEPS, _LEAST_GAIN = 3, 0.01
"""The run ends after those steps, unless they remove this share of the divergence."""
_TRIAL_LIMIT, _LATER_LIMIT = 0.08, 0.25
"""In the place of `STEP_LIMIT`, whose noise so few steps do not settle. Fitted on distilgpt2."""
BIAS_RATE = 0.3
GAIN_RATE = 0.1
_UNLIKE = 4
_REMEMBERED_BYTES = 2**28
_HOLD_OUT = 8
"""One batch in this many takes no step, and validates the result."""
_FEW_HOLD_OUT = 4
"""Where that would be no batch, one example in this many does."""


class Distilled(NamedTuple):
    text: str
    gain: float | None = None
    """The share of the divergence that it removed, if it was tried."""


def distil(
    calibration: Calibration, replacements: Replacements, epochs: int | None, multiply_adds: int
) -> Distilled:
    """Tune the quantized layers among `replacements`, and say how that went.

    Args:
        calibration: The dense model, which is the teacher and is not changed, and its batches.
        replacements: The new layer for each old one.
        epochs: The passes over the batches, or None to choose them by their cost.
        multiply_adds: What the dense model computes for one example of the first batch.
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
        work, is_default = max(1, batches.examples * multiply_adds), epochs is None
        epochs = epochs or _default_epochs(work, batches.steps)
        steps, taken, before = epochs * batches.steps, 0, batches.validate()
        runs = [(steps, STEP_LIMIT)]
        if is_default and epochs * work > _COSTLY and _TRIAL_STEPS < steps < LEAST_STEPS_FOR_CODES:
            runs = [(_TRIAL_STEPS, _TRIAL_LIMIT), (steps - _TRIAL_STEPS, _LATER_LIMIT)]
        sites = (calibration.layers[name] for name in calibration.trace.outputs)
        free = _free_numbers(layers, steps, [replacements.get(site.module) for site in sites])
        for rate in free:
            stack.callback(rate.tensor.requires_grad_, False)
            rate.tensor.requires_grad_(True)

        def train(latents: list[Rate]) -> None:
            nonlocal taken
            tensors, taken = [rate.tensor for rate in free + latents], 0
            every_epoch = chain.from_iterable(batches.epoch(tensors) for _ in range(epochs))
            losses = track(every_epoch, "Distilling", calibration.run.progress, steps)
            for count, limit in runs:
                # The divergence often rises before it falls, so a trial has a schedule of its own.
                if taken and not batches.validate() < (1 - _LEAST_GAIN) * before:
                    return
                run = islice(losses, count)
                loop.take_steps(free + latents, run, count, limit, calibration.comm, local=tensors)
                taken += count

        tensors = (t for layer in layers for t in (*layer.parameters(), *layer.buffers()))
        # Moving an entropy-coded integer spoils more of the error feedback than it gains.
        grids = [m for m in quantized_matrices(*layers) if isinstance(m, GridMatrix)]
        attempts = quantized_attempts(nn.ModuleList(layers), grids, steps, train)
        _, after = loop.keep_first_improvement(
            attempts, batches.validate, loop.Snapshot(tensors), before
        )
    length = "1 epoch" if epochs == 1 else f"{epochs} epochs"
    done = f"Distilling for {length}" if taken == steps else f"Distilling for {taken} steps"
    if not after < before:
        return Distilled(
            f"{done} did not lower the divergence of {before:.3g}, and was undone", 0.0
        )
    text = f"{done} took the divergence from the dense model from {before:.3g} to {after:.3g}"
    return Distilled(text, 1 - after / before)


def _default_epochs(work: float, steps: int) -> int:
    """`work` and `steps` are those of one epoch."""
    epochs = min(MOST_EPOCHS, int(MULTIPLY_ADDS / work))
    if epochs * steps < LEAST_STEPS_FOR_CODES:
        epochs = min(epochs, int(_WITHOUT_CODES / work))
    return max(1, epochs)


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

    def epoch(self, tensors: list[Tensor]) -> Iterator[Tensor]:
        """Backpropagate and yield each batch's loss, then zeros while other processes have more."""
        batches = enumerate(self._split.part(self._calibration, held_out=False))
        idle = repeat(torch.zeros((), device=device_of(self._calibration.model)))
        return islice(chain((self._loss(*pair, tensors) for pair in batches), idle), self.steps)

    def validate(self) -> float:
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
def _free_numbers(
    layers: list[ProductLayer], steps: int, last: list[nn.Module | None]
) -> list[Rate]:
    """Give each gain and bias a rate that goes with what quantization did to its layer.

    The outputs of the `last` layers may be in unlike units, and the smallest then sets the rate.
    """
    rates = [
        Rate(matrix.gain, peak_rate(GAIN_RATE * matrix.coarseness, steps), "gains")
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
            rates.append(Rate(layer.bias, peak_rate(BIAS_RATE * unit, steps), "biases"))
    return rates
