"""Picks an operator for each product: the fastest ones that keep the model's outputs close.

One backward pass gives g, the gradient of a random projection of the outputs at each product. An
operator that adds the noise δ there changes the outputs by about √Σ (g·δ)², summed over rows.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from wlra_compress.deploy.evidence import judged, spread
from wlra_compress.deploy.onnx.layers import Product
from wlra_compress.deploy.onnx.parts import ExportedPass
from wlra_compress.deploy.onnx.products import (
    Float,
    Int8Operator,
    Operator,
    Packed,
    PackedInt8,
    row_steps,
)
from wlra_compress.deploy.onnx.weights import OnnxMatrix
from wlra_compress.pipeline.allocation.knapsack import frontier, picks_at_each_price

_SAMPLED_ROWS = 256
_ZERO_POINTS = (128, 48, 24, 8)
_AS_FAST = 1.03
"""A more accurate choice is taken if its time is within this multiple of the fastest."""
_MOST_DECODED = 2**28
"""A session that decodes a matrix holds every step of that until it has started, some 30 bytes a
weight. The products of a model with more weights than this all stay packed."""
_OUTLIERS = (0, 4, 16)
_SMOOTHING_MUST_LEAVE = 0.75
"""Smoothing costs a pass over the inputs, so it must cut the squared noise to this share."""

Choice = dict[int, Operator]


class Option(NamedTuple):
    operator: Operator
    cost: float
    """The time that it takes."""
    error: float
    """The square of the change that it makes to the model's outputs, as a share of their spread."""


@dataclass
class _Sample:
    """Every `stride`th row that a product got, with the gradients at its outputs."""

    x: Tensor
    stride: int
    gradients: Tensor | None = None


def leanest_exact(products: Mapping[int, Product]) -> Choice:
    """Choose exact operators that leave the weights packed, for a file that is only checked."""
    return {n: (Packed if p.weights.fits_bytes else Float)(p.weights) for n, p in products.items()}


def options_of(
    part: ExportedPass, products: Mapping[int, Product], int8: bool
) -> dict[int, list[Option]]:
    """List each product's operators from the fastest to an exact one, by falling error."""
    decodes = sum(math.prod(p.weights.shape) for p in products.values()) <= _MOST_DECODED
    options = {n: [_exact(product.weights, 1, decodes)] for n, product in products.items()}
    for group in _sample(part, products, int8):
        weights = {number: products[number].weights for number in group}
        matrices = {number: weights[number].matrix.rows().detach() for number in group}
        first = next(iter(group.values()))
        rows = part.rows or len(first.x) * first.stride
        sharing = [*weights.values()], [*matrices.values()]
        fitted = [_fit_int8(first.x, *sharing)] if int8 and decodes else []
        for number, sample in group.items():
            found = [_exact(weights[number], rows, decodes)]
            lossy: list[Operator] = [replace(each, weights=weights[number]) for each in fitted]
            if int8 and weights[number].fits_bytes:
                lossy += [PackedInt8(weights[number], each) for each in _outliers(first.x)]
            for operator in lossy:
                error = _error(operator, sample, matrices[number])
                found.append(Option(operator, _time(operator, rows), error))
            options[number] = frontier(found)
    return options


def choices(options: Mapping[int, list[Option]]) -> Iterator[tuple[Choice, float]]:
    """Go from the fastest choice to the exact one, and give the estimated change of each.

    Each step moves the one product that sheds most error for the time that it adds.
    """
    as_fast = _AS_FAST * sum(listed[0].cost for listed in options.values())
    path = list(picks_at_each_price(options))
    # Start from the most accurate choice that is about as fast as the fastest.
    fast = sum(sum(pick.cost for pick in picks.values()) <= as_fast for picks in path)
    for picks in path[fast - 1 :]:
        change = math.sqrt(sum(pick.error for pick in picks.values()))
        yield {number: pick.operator for number, pick in picks.items()}, change


def _time(operator: Operator, rows: float) -> float:
    return operator.time(rows) * math.prod(operator.weights.shape)


def _exact(weights: OnnxMatrix, rows: float, decodes: bool) -> Option:
    operators: list[Operator] = [Packed(weights)] if weights.fits_bytes else []
    operators += [Float(weights)] if decodes or not operators else []
    # Packed weights take an eighth of the memory, which is worth a tenth more time.
    best = min(operators, key=lambda each: each.time(rows) * (1.1 if type(each) is Float else 1))
    return Option(best, _time(best, rows), 0.0)


def _error(operator: Operator, sample: _Sample, matrix: Tensor) -> float:
    noise = operator.noise(sample.x, matrix)
    if sample.gradients is None:
        # With no way to the outputs, a product is judged by its own.
        error = noise.square().sum() / (sample.x @ matrix.T).square().sum()
    else:
        error = (noise * sample.gradients).sum(1).square().sum() * sample.stride
    return float(error.nan_to_num(1, 1).clamp(min=1e-20))


def _outliers(x: Tensor) -> list[tuple[int, ...]]:
    """List a few sets of the inputs that are most often the largest, from the empty one up."""
    shares = (x / x.abs().amax(1, True)).nan_to_num().pow(4).sum(0)
    loudest = shares.argsort(descending=True, stable=True).tolist()
    return [tuple(sorted(loudest[:count])) for count in _OUTLIERS if 8 * count <= x.shape[1]]


def _fit_int8(x: Tensor, weights: list[OnnxMatrix], matrices: list[Tensor]) -> Int8Operator:
    """Pick one zero point and smoothing for the matrices that share the inputs `x`."""
    matrix = torch.cat([each[:: -(-len(each) // _SAMPLED_ROWS)] for each in matrices])
    peaks = x.abs().amax(0), torch.cat(matrices).abs().amax(0)
    # An input that is quiet in this example may be loud in the next.
    inputs, columns = (
        p.clamp(min=max(1e-12, float(p.median()), float(p.max()) / 1e3)) for p in peaks
    )
    smoothing = (inputs / columns).sqrt().bfloat16()

    def fitted(x: Tensor, smoothing: Tensor | None) -> Int8Operator:
        zero = min(_ZERO_POINTS, key=lambda zero: float(row_steps(x, zero).square().sum()))
        return Int8Operator(weights[0], zero, smoothing)

    plain, smooth = fitted(x, None), fitted(x / smoothing, smoothing)
    before, after = (each.noise(x, matrix).square().sum() for each in (plain, smooth))
    return smooth if after < _SMOOTHING_MUST_LEAVE * before else plain


def _sample(
    part: ExportedPass, products: Mapping[int, Product], gradients: bool
) -> list[dict[int, _Sample]]:
    """Sample the first call of each product, in groups of those that share their input."""
    groups, inputs, seen = defaultdict[int, dict[int, _Sample]](dict), list[Tensor](), set[int]()
    anchor = torch.zeros((), requires_grad=gradients)

    def keep(sample: _Sample, gradient: Tensor) -> None:
        sample.gradients = gradient.reshape(-1, gradient.shape[-1])[:: sample.stride].clone()

    def watch(step: Any, args: tuple[Tensor], output: Tensor) -> Tensor:
        (x,), output = args, output + anchor
        if step.number not in seen and x.numel():
            rows = x.detach().reshape(-1, x.shape[-1])
            # An odd stride reaches every position of sequences whose length is a power of 2.
            stride = len(rows) // _SAMPLED_ROWS | 1
            groups[id(x)][step.number] = sample = _Sample(rows[::stride].clone(), stride)
            seen.add(step.number)
            inputs.append(x)
            if output.requires_grad:
                output.register_hook(partial(keep, sample))
        return output

    with ExitStack() as stack, torch.set_grad_enabled(gradients):
        for product in products.values():
            stack.enter_context(product.step.register_forward_hook(watch))
        outputs = judged(part.expected(given := part.judged_inputs()), given)
        with suppress(RuntimeError):
            sum((_projection(t) for t in outputs if t.numel()), torch.zeros(())).backward(
                inputs=[anchor]
            )
            for sample in (each for group in groups.values() for each in group.values()):
                if sample.gradients is None:
                    sample.gradients = torch.zeros(())
    return [*groups.values()]


def _projection(output: Tensor) -> Tensor:
    """Return a random projection, whose mean square change is that of `output` over its spread."""
    output = output.nan_to_num(0, 0, 0)
    return (output * torch.randn_like(output) / spread(output)).sum() / math.sqrt(output.numel())
