"""Picks an operator for each product, and the convolutions that work in 8 bits."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from wlra_compress.deploy.onnx import convolutions
from wlra_compress.deploy.onnx.graph import Builder, Value, source_of
from wlra_compress.deploy.onnx.layers import placeholders
from wlra_compress.deploy.onnx.parts import Named
from wlra_compress.deploy.onnx.products import Int8, Operator, Packed, PackedInt8, row_steps
from wlra_compress.deploy.onnx.tracing import Choice, TracedGraph

_MOST_DECODED = 2**28
"""A session that decodes a matrix holds every step of that until it has started, some 30 bytes a
weight. The products of a model with more weights than this all stay packed."""
_NARROW = 32
"""With fewer multiply-adds for each input and output, quantizing costs more time than it saves."""
_SAMPLED_ROWS = 256
_ZERO_POINTS = (128, 48, 24, 8)
_SMOOTHING_POWERS = (0.5, 0.75)
_SMOOTHING_COSTS = 1.3
"""Smoothing takes a pass over the inputs, so it counts as this many times its squared noise."""
_HEADROOM = 1.25
"""A fixed range is this many times the largest input that was seen."""


def exact_choice(trace: TracedGraph) -> Choice:
    def exact(product: Operator) -> Operator:
        # At 8 bits, MatMulNBits has no kernel for float inputs, and decodes at each call.
        is_faster = product.weights.width == 4 and (trace.part.rows == 1 or not _is_narrow(product))
        packs = product.weights.fits_bytes and (is_faster or is_large)
        return Packed(product.weights, product.bias) if packs else product

    is_large = _is_large(trace)
    return Choice({number: exact(product) for number, product in trace.products.items()})


def faster_choices(
    trace: TracedGraph, inputs: Named, input_bits: int, static: bool, scratch: Path
) -> Iterator[Choice]:
    """Yield the fastest choice, and then ones that keep the 1, 2, 4... noisiest parts in floats.

    Products of layers with up to `input_bits` take part, and convolutions if `static`. Their ranges
    and zero points come from `inputs`.
    """
    exact = exact_choice(trace)
    observe = partial(trace.observe, exact, inputs, scratch)
    packs, sharing = _is_large(trace) or trace.part.rows == 1, defaultdict[Value, list[int]](list)
    for number, node in dict(placeholders(trace.model)[::-1]).items():
        if (product := trace.products.get(number)) and node.graph is trace.model.graph:
            suits = product.weights.fits_bytes if packs else not _is_narrow(product)
            if suits and trace.stand_ins.input_bits[number] <= input_bits:
                sharing[node.inputs[0]].append(number)
    fast, noise = dict[int, Operator](), dict[int | str, float]()
    for x, sample in observe(_some_rows, sharing).items():
        group = {number: trace.products[number] for number in sharing[x]}
        matrices = {number: _some_weights(product) for number, product in group.items()}
        fit = PackedInt8 if packs else _fitted(group[sharing[x][0]], x, sample, matrices.values())
        for number, product in group.items():
            fast[number] = fit(product.weights, product.bias)
            noise[number] = _noise(fast[number], sample, matrices[number])
    ranges, errors = convolutions.calibrate(trace.model.graph, observe) if static else ({}, {})
    noise.update(errors.items())
    # Inputs that are not finite, or that hardly move the output, give no noise below 1.
    ranked, kept = sorted((n for n in noise if noise[n] < 1), key=lambda n: -noise[n]), 0
    while chosen := ranked[kept:]:
        operators = exact.operators | {n: fast[n] for n in fast if n in chosen}
        yield Choice(operators, [name for name in errors if name in chosen], ranges)
        kept = max(kept + 1, min(2 * kept, (kept + len(ranked)) // 2))


def _is_large(trace: TracedGraph) -> bool:
    return sum(math.prod(p.weights.shape) for p in trace.products.values()) > _MOST_DECODED


def _is_narrow(product: Operator) -> bool:
    return math.prod(product.weights.shape) < _NARROW * sum(product.weights.shape)


def _is_normed(x: Value) -> bool:
    """Tell whether `x` comes from a norm, so that its range does not grow with the inputs'."""
    if attention := source_of(x, "Attention"):
        values = source_of(attention.inputs[2], "Step")
        return values is not None and _is_normed(values.inputs[0])
    return bool(source_of(x, "LayerNormalization") or source_of(x, "RMSNormalization"))


def _some_rows(op: Builder, x: Value) -> Value:
    """Take evenly spaced rows of `x`, and then its least and its greatest in each column."""
    rows = op("Flatten", x, axis=-1)
    # An odd stride reaches every position of sequences whose length is a power of 2.
    stride = op("BitwiseOr", op("Div", count := op("Shape", rows, end=1), _SAMPLED_ROWS), 1)
    ends = op("ReduceMin", rows, [0]), op("ReduceMax", rows, [0])
    return op("Concat", op("Slice", rows, [0], count, [0], stride), *ends, axis=0)


def _some_weights(product: Operator) -> Tensor:
    rows = product.weights.shape[0]
    return product.weights.matrix.take(torch.arange(0, rows, -(-rows // _SAMPLED_ROWS)))


def _noise(operator: Operator, sample: Tensor, matrix: Tensor) -> float:
    """Return the squared error of `operator` on `_some_rows`, over the square of its output."""
    exact = sample[:-2] @ matrix.T
    return float((operator.imitate(sample[:-2], matrix) - exact).norm() / exact.norm()) ** 2


def _fitted(
    product: Operator, value: Value, sample: Tensor, matrices: Iterable[Tensor]
) -> Callable[..., Operator]:
    """Pick the smoothing, zero point and any fixed step for the `matrices` that read `value`."""
    matrix, fixed = torch.cat([*matrices]), _is_normed(value)
    # An input that is quiet in this example may be loud in the next.
    inputs, columns = (
        p.clamp(min=max(1e-12, float(p.median()), float(p.max()) / 1e3))
        for p in (sample.abs().amax(0), matrix.abs().amax(0))
    )
    found = {}
    for smoothing in (
        None,
        *((inputs**p / columns ** (1 - p)).bfloat16() for p in _SMOOTHING_POWERS),
    ):
        x = sample if smoothing is None else sample / smoothing
        zero = 128 if fixed else min(_ZERO_POINTS, key=lambda z: float(row_steps(x[:-2], z).norm()))
        mean = x[:-2].mean(0).bfloat16()
        step = _HEADROOM * float(row_steps(x, zero).max()) if fixed else None
        fit = partial(Int8, zero_point=zero, smoothing=smoothing, step=step, mean=mean)
        cost = 1 if smoothing is None else _SMOOTHING_COSTS
        found[fit] = cost * _noise(fit(product.weights), sample, matrix)
    return min(found, key=found.__getitem__)
