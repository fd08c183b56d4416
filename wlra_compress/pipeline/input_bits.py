"""Gives each quantized layer the fewest input bits that do no harm on real inputs.

All layers start at 8 bits. If the model's outputs then move too far, the layers that change their
own outputs most get 16 bits or exact inputs, and bisection finds how many must.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from wlra_compress.calibration import Calibration
from wlra_compress.calibration.hooks import only_input
from wlra_compress.calibration.running import evidence
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.change import ShapeChanged, divergence
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.calibration.running.outputs import predictions
from wlra_compress.errors import Error
from wlra_compress.kernels.plain import EXACT
from wlra_compress.layers.compiled import widths
from wlra_compress.layers.matrices import KernelMatrix
from wlra_compress.layers.product import ProductLayer, is_quantized, simulated_inputs
from wlra_compress.layers.surgery.copying import Edit

_HARMLESS = 0.02
"""A change in the outputs of this share of their spread is always allowed."""
_SHARE = 0.5
"""A larger change is allowed if it adds at most this share to the loss of the compression.
On inputs that did not calibrate it, a large model's loss is several times as high."""
_MULTIPLY_ADDS, _MOST_EXAMPLES = 2e10, 256


def lower_inputs(
    calibration: Calibration, edit: Edit, among: Iterable[nn.Module] | None = None, parts: int = 1
) -> None:
    """Choose the inputs of the new layers of `edit`, or of those `among` them, from `calibration`.

    Its model is one of so many `parts`, whose errors add up.
    """
    if not (layers := adjustable(edit.replacements.values() if among is None else among)):
        return
    affordable = round(_MULTIPLY_ADDS / max(1.0, calibration.multiply_adds))
    wanted = max(evidence.LEAST_EXAMPLES, min(_MOST_EXAMPLES, affordable))
    model, batches = calibration.model, list(map(calibration.drifted, calibration.first(wanted)))
    change, in_use = None, ExitStack()

    def dense() -> list[Any]:
        in_use.close()
        outputs = outputs_of(model, batches)
        in_use.enter_context(edit.applied(model, trial=True))
        return outputs

    # If the new layers fail in the model, the verdict says so.
    with in_use, suppress(Error):
        in_use.enter_context(edit.applied(model, trial=True))
        change = choose_input_bits(model, layers, batches, _HARMLESS / parts**0.5, dense)
    # Each process has judged its own data. A layer gets the most bits that any of them needs.
    mine = None if change is None else [(m.input_bits, not m.channels_last) for m in layers]
    choices = list(filter(None, calibration.comm.gather(mine)))
    for index, layer in enumerate(layers):
        bits, contiguous = max((choice[index] for choice in choices), default=(EXACT, True))
        layer.set_inputs(bits, not contiguous)


def adjustable(modules: Iterable[nn.Module]) -> list[ProductLayer]:
    """List the layers among `modules` that have a kernel for inputs of fewer bits."""
    quantized = (layer for layer in modules if is_quantized(layer) and widths(layer.operation))
    return [m for m in quantized if all(isinstance(each, KernelMatrix) for each in m.matrices)]


def choose_input_bits(
    model: nn.Module,
    layers: Sequence[ProductLayer],
    batches: Sequence[Batch],
    harmless: float,
    dense: Callable[[], list[Any]] | None = None,
) -> float | None:
    """Set the inputs of the `layers` of `model`, and return how far that moves its outputs.

    Without enough evidence in `batches`, all stay exact and the result is None. `dense` returns
    the outputs of the model before compression.
    """
    trial = _Trial(model, layers, batches, harmless, dense)
    if not trial.has_evidence():
        return None
    reached = trial.reached
    if not trial.accepts(dict.fromkeys(reached, 8)):
        errors = {bits: trial.layer_errors(bits) for bits in (8, 16)}

        def within(limit: float) -> dict[ProductLayer, int]:
            return {
                m: bits for bits in (16, 8) for m, error in errors[bits].items() if error <= limit
            }

        limits = sorted((e for found in errors.values() for e in found.values()), reverse=True)
        first = bisect_left(limits, True, key=lambda limit: trial.accepts(within(limit)))
        trial.accepts(within([*limits, -1][first]))
    trial.try_channels_last()
    return trial.change


class _Trial:
    """Runs a model with its `layers` at other precisions, and leaves the last one in place."""

    def __init__(
        self,
        model: nn.Module,
        layers: Sequence[ProductLayer],
        batches: Sequence[Batch],
        harmless: float,
        dense: Callable[[], list[Any]] | None,
    ) -> None:
        self._model, self._layers, self._batches = model, layers, batches
        self._harmless, self._dense, self.change = harmless, dense, 0.0
        self.reached: dict[ProductLayer, None] = {}
        self._use({})
        with _watching(layers, lambda layer, *_: self.reached.setdefault(layer)):
            self._exact = self._run()
        self._expected = self._judged(self._exact)

    def has_evidence(self) -> bool:
        examples = sum(batch.size for batch in self._batches)
        return evidence.is_enough(self._expected, examples)

    def accepts(self, bits: dict[ProductLayer, int]) -> bool:
        self._use(bits)
        outputs = self._run()
        self.change = self._change(outputs)
        if self.change <= self._harmless or self._dense is None:
            return self.change <= self._harmless
        dense, losses = self._compression
        # The rounding of a 16-bit model is in both losses, and only the second test cancels it.
        is_small = _within(self._losses(outputs, self._exact), losses, _SHARE)
        return is_small or _within(self._losses(outputs, dense), losses, 1 + _SHARE)

    def layer_errors(self, bits: int) -> dict[ProductLayer, float]:
        """Return the mean relative error in each layer's rows, with inputs of so many `bits`."""
        layers = [layer for layer in self.reached if bits in widths(layer.operation)]
        sums, rows = dict.fromkeys(layers, 0.0), dict.fromkeys(layers, 0)

        def note(layer: ProductLayer, inputs: Tensor, output: Tensor) -> None:
            found = layer.operation.output_rows(output).float()
            expected = layer.operation.output_rows(layer.multiply(inputs)).float()
            # Each row counts alike. A language model's first token is often the largest by far.
            errors = (found - expected).square().mean(-1) / expected.var(-1, correction=0)
            sums[layer] += float(errors.nan_to_num(0).clamp(max=1).sum())
            rows[layer] += errors.numel()

        self._use(dict.fromkeys(layers, bits))
        with _watching(layers, note):
            self._run()
        return {layer: sums[layer] / max(1, rows[layer]) for layer in layers}

    def try_channels_last(self) -> None:
        """Keep convolutions' outputs channels last, unless the model or its caller could tell."""
        layers = [m for m in self._layers if m.input_bits < EXACT and m.operation.kind == "conv2d"]
        for layer in layers:
            layer.set_inputs(8, channels_last=True)
        with suppress(Error):
            # Other operators may round differently in this layout, and so move the outputs again.
            outputs = self._run() if layers else self._exact
            is_close = self._change(outputs) <= 2 * max(self.change, self._harmless)
            if is_close and _layouts(outputs) == _layouts(self._exact):
                return
        for layer in layers:
            layer.set_inputs(8)

    @cached_property
    def _compression(self) -> tuple[list[Any], tuple[float, float]]:
        """The dense model's outputs, and how far those with exact inputs are from them."""
        assert self._dense is not None
        dense = self._dense()
        return dense, self._losses(self._exact, dense)

    def _use(self, bits: dict[ProductLayer, int]) -> None:
        for layer in self._layers:
            layer.set_inputs(bits.get(layer, EXACT))

    def _run(self) -> list[Any]:
        with simulated_inputs():
            return outputs_of(self._model, self._batches)

    def _judged(self, outputs: list[Any]) -> list[Tensor]:
        pairs = zip(outputs, self._batches, strict=True)
        return evidence.joined([evidence.judged(each, batch.named) for each, batch in pairs])

    def _change(self, outputs: list[Any]) -> float:
        return evidence.largest_change(self._judged(outputs), self._expected)

    def _losses(self, outputs: list[Any], wanted: list[Any]) -> tuple[float, float]:
        """Return the squared change of the worst output, and the divergence of all."""
        change = evidence.largest_change(self._judged(outputs), self._judged(wanted))
        with suppress(ShapeChanged, KeyError):
            pairs = zip(outputs, wanted, self._batches, strict=True)
            return change**2, sum(float(divergence(*each, hedged=True)) for each in pairs)
        return math.inf, math.inf


def _within(found: Sequence[float], losses: Sequence[float], multiple: float) -> bool:
    # An output whose shape depends on the weights gives no measure of the compression's loss.
    return all(a <= multiple * b < math.inf for a, b in zip(found, losses, strict=True))


def describe_inputs(input_bits: Iterable[int]) -> list[str]:
    """Say in a sentence how many layers have each of these `input_bits`, unless all are exact."""
    counts = sorted(Counter(input_bits).items())
    parts = (f"{'exact' if bits == EXACT else f'{bits} bits'} in {count}" for bits, count in counts)
    is_exact = all(bits == EXACT for bits, _ in counts)
    return [] if is_exact else [f"Inputs of quantized layers on a CPU: {', '.join(parts)}."]


def outputs_of(model: nn.Module, batches: Iterable[Batch]) -> list[Any]:
    with trial_mode(model):
        return [batch.run_on_copy(model) for batch in batches]


def _layouts(outputs: list[Any]) -> list[bool]:
    found = tree_leaves([(each, predictions(each, required=False)) for each in outputs])
    return [t.is_contiguous() for t in found if isinstance(t, Tensor) and t.layout is torch.strided]


def _watching(
    layers: Iterable[ProductLayer], note: Callable[[Any, Tensor, Tensor], object]
) -> AbstractContextManager[Any]:
    """Call note(layer, input, output) after each call of one of the `layers`."""

    def hook(layer: nn.Module, args: Any, kwargs: Any, output: Tensor) -> None:
        note(layer, only_input(args, kwargs), output)

    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(layer.register_forward_hook(hook, prepend=True, with_kwargs=True))
        return stack.pop_all()
