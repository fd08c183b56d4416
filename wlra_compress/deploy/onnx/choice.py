"""Picks an operator for each product, and the convolutions that work in 8 bits."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from wlra_compress.deploy.onnx import convolutions
from wlra_compress.deploy.onnx.convolutions import Range
from wlra_compress.deploy.onnx.evidence import LEAST_EXAMPLES
from wlra_compress.deploy.onnx.graph import Builder, Value
from wlra_compress.deploy.onnx.layers import placeholders
from wlra_compress.deploy.onnx.parts import Named
from wlra_compress.deploy.onnx.products import Int8, Operator, Packed, PackedInt8
from wlra_compress.deploy.onnx.tracing import Choice, TracedGraph
from wlra_compress.deploy.onnx.weights import OnnxMatrix
from wlra_compress.errors import Error
from wlra_compress.kernels.plain import EXACT
from wlra_compress.layers.sites.convolution import Convolution

_TOLERANCE, _STATIC_TOLERANCE = 0.05, 0.15
"""By default. One range for a whole activation is coarser than a scale for each row."""
_LEAST_CONVOLVED = 0.25
_NEEDS_EXAMPLES = f"Their ranges take a batch of at least {LEAST_EXAMPLES} separate examples."
_CLIPS = (
    "Convolutions clip values beyond the ranges seen in half of the {} examples. "
    "The difference is measured on the other half."
)
_SAMPLED_ROWS = 256
_ZERO_POINTS = (128, 48, 24, 8)
_MOST_DECODED = 2**28
"""A session that decodes a matrix holds every step of that until it has started, some 30 bytes a
weight. The products of a model with more weights than this all stay packed."""
_NARROW = 32
"""With fewer multiply-adds for each input and output, quantizing costs more time than it saves."""
_SMOOTHING_MUST_LEAVE = 0.75
"""Smoothing costs a pass over the inputs, so it must cut the squared noise to this share."""


def exact_choice(trace: TracedGraph) -> Choice:
    def exact(weights: OnnxMatrix) -> Operator:
        # At 8 bits, MatMulNBits has no kernel for float inputs, and decodes at each call.
        is_faster = weights.width == 4 and (trace.part.rows == 1 or not _is_narrow(weights))
        packs = weights.fits_bytes and (is_faster or is_large)
        return Packed(weights) if packs else Operator(weights)

    is_large = _is_large(trace)
    return Choice({number: exact(product.weights) for number, product in trace.products.items()})


def fastest_choice(
    trace: TracedGraph, expected: Named, tolerance: float | None, path: Path
) -> tuple[Choice, float, list[str]]:
    """Write the fastest file within `tolerance` of the outputs `expected` for the judged inputs.

    Return its choice, the change that its 8 bits make, and notes for the user.
    """
    part, notes = trace.part, list[str]()
    fitted = judged = part.judged_inputs()
    if static := _is_convolutional(trace):
        if halves := _halves(trace):
            (fitted, judged), expected = halves, part.expected(halves[1])
        else:
            static = False
            notes.append(f"Convolutions stay in float32. {_NEEDS_EXAMPLES}")
    most = tolerance or (_STATIC_TOLERANCE if static else _TOLERANCE)
    missed = []
    for choice in _choices(trace, fitted, EXACT if tolerance else 8, static, path):
        if (change := part.change(trace.write(choice, path), judged, expected)) <= most:
            break
        missed.append(change)
    else:
        choice, change = exact_choice(trace), 0.0
        trace.write(choice, path)
    if missed:
        notes.append(
            f"To stay within the tolerance of {100 * most:.3g}%, some layers keep float inputs, "
            f"which is slower. The fastest file changes the outputs by {missed[0]:.1%}."
        )
    if choice.convolutions:
        notes.append(_CLIPS.format(part.batch.size))
    return choice, change, notes


def _choices(
    trace: TracedGraph, inputs: Named, input_bits: int, static: bool, scratch: Path
) -> Iterator[Choice]:
    """Yield the fastest choice, and then ones that keep the 1, 2, 4... noisiest parts in floats.

    Products of layers with up to `input_bits` take part, and convolutions if `static`. Their ranges
    and zero points come from `inputs`.
    """
    graph, exact, packs = trace.model.graph, exact_choice(trace), _is_large(trace)
    packs |= trace.part.rows == 1
    sources = {n: x.inputs[0].name for n, x in placeholders(trace.model)[::-1] if x.graph is graph}
    sharing = defaultdict[str, dict[int, OnnxMatrix]](dict)
    for number, product in trace.products.items():
        suits = product.weights.fits_bytes if packs else not _is_narrow(product.weights)
        if suits and number in sources and product.input_bits <= input_bits:
            sharing[sources[number]][number] = product.weights
    ends = convolutions.candidates(graph) if static else {}
    ranged = {*convolutions.outputs_in_8_bits(graph, ends), *(x for x, _ in ends.values())}
    wanted = [(name, _some_rows) for name in sharing], [(n, convolutions.summary) for n in ranged]
    samples, summaries = (trace.observe(exact, dict(each), inputs, scratch) for each in wanted)
    ranges = {name: Range(*fields.tolist()) for name, fields in summaries.items()}

    noise: dict[int | str, float] = {
        n: ranges[x].noise + ranges[y].noise for n, (x, y) in ends.items()
    }
    fast = dict[int, Operator]()
    for name, group in sharing.items():
        matrices = {n: w.matrix.take(_spaced(w.shape[0])) for n, w in group.items()}
        fit = None if packs else _fitted(samples[name], group, torch.cat([*matrices.values()]))
        for number, weights in group.items():
            fast[number] = replace(fit, weights=weights) if fit else PackedInt8(weights)
            noise[number] = _noise(fast[number], samples[name], matrices[number])
    ranked, kept = sorted(filter(lambda n: noise[n] < 1, noise), key=noise.__getitem__)[::-1], 0
    while chosen := ranked[kept:]:
        operators = exact.operators | {n: fast[n] for n in fast if n in chosen}
        yield Choice(operators, [name for name in ends if name in chosen], ranges)
        kept = max(kept + 1, min(2 * kept, (kept + len(ranked)) // 2))


def _is_convolutional(trace: TracedGraph) -> bool:
    """Tell whether convolutions do a good share of the quantized layers' arithmetic."""
    work = Counter[bool]()

    def count(layer: Any, args: tuple[Tensor, ...], output: Tensor) -> None:
        if not layer.operation.looks_up:
            work[isinstance(layer.operation, Convolution)] += output.numel() * layer.shape[1]

    if not convolutions.candidates(trace.model.graph):
        return False
    with ExitStack() as stack:
        for layer in trace.stand_ins.modules.values():
            stack.enter_context(layer.register_forward_hook(count))
        trace.part.expected(trace.part.judged_inputs())
    return work[True] > _LEAST_CONVOLVED * work.total()


def _halves(trace: TracedGraph) -> tuple[Named, Named] | None:
    """Deal the examples into two batches, if there are enough and the model takes those."""
    size, dim, inputs = trace.part.batch.size, trace.part.batch.dim, trace.part.judged_inputs()
    first, second = (
        {
            name: x.index_select(dim, places) if x.shape[dim : dim + 1] == (size,) else x
            for name, x in inputs.items()
        }
        for places in (torch.arange(size)[::2], torch.arange(size)[1::2])
    )
    with suppress(Error):
        trace.part.expected(second)
        if size >= LEAST_EXAMPLES and trace.limits.allow(first) and trace.limits.allow(second):
            return first, second
    return None


def _is_large(trace: TracedGraph) -> bool:
    return sum(math.prod(p.weights.shape) for p in trace.products.values()) > _MOST_DECODED


def _is_narrow(weights: OnnxMatrix) -> bool:
    return math.prod(weights.shape) < _NARROW * sum(weights.shape)


def _some_rows(op: Builder, x: Value) -> Value:
    rows = op("Flatten", x, axis=-1)
    # An odd stride reaches every position of sequences whose length is a power of 2.
    stride = op("BitwiseOr", op("Div", count := op("Shape", rows, end=1), _SAMPLED_ROWS), 1)
    return op("Slice", rows, [0], count, [0], stride)


def _spaced(rows: int) -> Tensor:
    return torch.arange(0, rows, -(-rows // _SAMPLED_ROWS))


def _noise(operator: Operator, x: Tensor, matrix: Tensor) -> float:
    """Return the squared error that `operator` makes by its inputs, over the output's square."""
    return float(((operator.as_multiplied(x) - x) @ matrix.T).norm() / (x @ matrix.T).norm()) ** 2


def _fitted(x: Tensor, group: Mapping[int, OnnxMatrix], matrix: Tensor) -> Int8:
    """Pick the zero point and the smoothing for a `group` of matrices that share the inputs `x`."""
    # An input that is quiet in this example may be loud in the next.
    inputs, columns = (
        p.clamp(min=max(1e-12, float(p.median()), float(p.max()) / 1e3))
        for p in (x.abs().amax(0), matrix.abs().amax(0))
    )
    noise, (weights, *_) = partial(_noise, x=x, matrix=matrix), group.values()
    plain, smooth = (
        min((Int8(weights, zero, smoothing) for zero in _ZERO_POINTS), key=noise)
        for smoothing in (None, (inputs / columns).sqrt().bfloat16())
    )
    return smooth if noise(smooth) < _SMOOTHING_MUST_LEAVE * noise(plain) else plain
