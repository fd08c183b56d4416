"""How far each of a model's outputs varies about its own mean, over some examples.

An error matters by its size beside that spread, and not by the output's units or its offset. A
feature is one index along the axis that tells a tensor's outputs apart: a regressor's target, a
forecast's variable, or a detector's channel.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from wlra_compress.calibration.running import outputs
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.distributed import Communicator
from wlra_compress.lowrank.precision import double

_FEW_FEATURES = 16
_GAP, _TAIL = 8, 100
_ALIKE = 3
"""Spreads within this ratio of each other are taken to be equal in the allocation."""
_RESOLUTION, _RANGE = 5e-7, 1e-12


class Features(NamedTuple):
    """The figures of one tensor's features, in float64."""

    spreads: Tensor
    """Their standard deviations, in a shape that broadcasts against one example's output."""
    means: Tensor
    """(quantities, features): the mean of each further quantity that was added."""
    groups: Sequence[Tensor]
    """The indices of the features that are judged together."""
    entries: float
    """How many numbers were added in all."""
    axes: int
    """The number of axes in one example's output."""

    def worst(self, values: Tensor) -> Tensor:
        """Return the group in which the mean of the (features,) `values` is largest."""
        return max(self.groups, key=lambda group: float(values[group].mean().nan_to_num(math.inf)))


class Spread:
    """Running sums for each entry of one output, pooled along any axis whose length varies.

    With `one_unit`, as for logits or an embedding, all features share one spread.
    """

    def __init__(self, one_unit: bool) -> None:
        self._one_unit = one_unit
        self._sums: Tensor | None = None
        self._shape: tuple[int, ...] = ()

    def add(self, values: Tensor, counted: Tensor, *quantities: Tensor) -> None:
        """Take in (rows, ...) `values` where `counted`, and `quantities` of the same shape."""
        values = values.where(counted, 0)
        axes = (0, 1) if self._one_unit and values.ndim == 3 else (0,)
        count = counted.sum(axes, keepdim=True)
        # Squares are taken about the batch's own mean, so that an offset costs no precision.
        mean = values.sum(axes, keepdim=True) / count.clamp(min=1)
        deviations = (values - mean).mul_(counted)
        parts = deviations, deviations.square(), *(each.where(counted, 0) for each in quantities)
        first, second, *others = (double(part.sum(axes, keepdim=True)) for part in parts)
        count, mean = double(count), double(mean)
        totals = count, first + count * mean, second + 2 * mean * first + count * mean.square()
        sums = torch.cat([*totals, *others])
        if self._sums is None:
            self._sums, self._shape = sums, tuple(values.shape[1:])
        elif sums.ndim == self._sums.ndim:
            shape = _common([sums.shape, self._sums.shape])
            self._sums = sums.sum_to_size(shape) + self._sums.sum_to_size(shape)

    def features(self, comm: Communicator) -> Features:
        """Pool the sums of all processes, of which at least one must have some."""
        described = None if self._sums is None else (self._shape, self._sums.shape)
        shapes, sum_shapes = zip(*filter(None, comm.gather(described)), strict=True)
        shape, common = shapes[0], _common(sum_shapes)
        sums = torch.zeros(common, dtype=torch.float64, device="cpu")
        if self._sums is not None:
            sums += self._sums.sum_to_size(common).cpu()
        comm.sum_([sums])
        if self._one_unit or not shape:
            return _along(sums, None)
        if len(shape) > 2:
            # The channels of an image are first or last, and fewer than its rows.
            return _along(sums, 1 if shape[0] <= shape[-1] else len(shape))
        found = (_along(sums, axis) for axis in {1, len(shape)})
        return max(found, key=lambda each: float(each.spreads.max() / each.spreads.min()))


def _common(shapes: Iterable[Sequence[int]]) -> list[int]:
    return [lengths[0] if len(set(lengths)) == 1 else 1 for lengths in zip(*shapes, strict=True)]


def _along(sums: Tensor, axis: int | None) -> Features:
    """Pool the entries of each feature along `axis`, each about its own mean."""
    count, total, squares = sums[:3]
    scatter = squares - total.square() / count.clamp(min=1)
    parts = torch.cat([torch.stack([scatter, (count - 1).clamp(min=0)]), sums])
    shape = [length if place in (0, axis) else 1 for place, length in enumerate(parts.shape)]
    pooled = parts.sum_to_size(shape).reshape(len(parts), -1)
    scatter, freedom, count, _, squares = pooled[:5]
    spreads = (scatter.clamp(min=0) / freedom.clamp(min=1)).sqrt()
    sizes = (squares / count.clamp(min=1)).sqrt()
    # An output that is constant has no spread of its own.
    varies = (spreads > _RESOLUTION * sizes) & (spreads > _RANGE * spreads.max())
    usual = float(spreads[varies].median() if varies.any() else sizes.max()) or 1.0
    spreads = spreads.where(varies, usual)
    groups = _groups(spreads)
    for group in groups:
        # Among many features some hardly vary, such as an image's border, and hardly matter.
        spreads[group] = spreads[group].clamp(min=spreads[group].median())
    means = pooled[5:] / count.clamp(min=1)
    return Features(spreads.reshape(shape[1:]), means, groups, float(count.sum()), sums.ndim - 1)


def _groups(spreads: Tensor) -> list[Tensor]:
    """Split features where their spreads leave a wide gap. Those of a small group stand alone."""
    ordered, order = spreads.sort()
    gaps = (ordered[1:] > _GAP * ordered[:-1]) & (ordered[1:] > ordered.median() / _TAIL)
    runs = order.tensor_split(gaps.nonzero()[:, 0] + 1)
    return [
        part for run in runs for part in run.split(1 if len(run) <= _FEW_FEATURES else len(run))
    ]


class Scale(NamedTuple):
    """What makes one output count as much as each of the others."""

    spreads: Tensor | None
    """The standard deviation of each feature, or None for the logits of a softmax."""
    weight: float
    """What its gradient is multiplied by, after the division by `spreads`."""

    def divide(self, values: Tensor, batch: Batch) -> Tensor:
        """Return `values`, which are shaped like the output, in units of its spreads."""
        if self.spreads is None:
            return values
        axis, spreads = outputs.example_axis(values, batch), self.spreads.to(values)
        rows = values.movedim(axis, 0)
        lengths = zip(spreads.shape[::-1], rows.shape[::-1], strict=False)
        # An axis that had one length where it was measured may still be one of positions.
        fits = all(measured in (1, given) for measured, given in lengths)
        return (rows / (spreads if fits else spreads.mean())).movedim(0, axis)


def _needs_scales(output: Any, batch: Batch) -> bool:
    """Tell whether a model's outputs may be in different units."""
    found = outputs.predictions(output, required=False)
    if len(found) == 1:
        ((name, tensor),) = found.items()
        return tensor.shape[1:].numel() > 1 and not outputs.has_one_unit(name, tensor, batch)
    logits = (outputs.is_logits(name, tensor, batch) for name, tensor in found.items())
    return not (all(logits) or all(map(outputs.is_embedding, found)))


def output_scales(
    run: Callable[[Batch], Any],
    batches: Iterable[Batch],
    comm: Communicator,
    first: Iterable[Batch] | None = None,
) -> dict[str, Scale]:
    """Measure what `run` gives for `batches`. Return no scales if the outputs count alike already.

    One batch shows whether there is anything to measure: the `first`, if `batches` are used once.
    """
    glance = islice(batches if first is None else first, 1)
    if not any(comm.gather(any(_needs_scales(run(batch), batch) for batch in glance))):
        return {}
    spreads, widths = dict[str, Spread](), dict[str, int]()
    for batch in batches:
        output = run(batch)
        for name, tensor in outputs.predictions(output, required=False).items():
            if not tensor.numel():
                continue
            key, values = outputs.shared_name(name), outputs.widened(torch.atleast_1d(tensor))
            if outputs.as_logits(name, values, batch) is not None:
                widths[key] = values.shape[-1]
            counted = outputs.counted_entries(values, values, output, batch)
            axis = outputs.example_axis(values, batch)
            one_unit = outputs.has_one_unit(name, values, batch)
            spread = spreads.setdefault(key, Spread(one_unit))
            spread.add(values.movedim(axis, 0), counted.movedim(axis, 0))
    widths = {key: width for each in comm.gather(widths) for key, width in each.items()}
    found = pooled(spreads, comm)
    if len(found) == 1:
        (only,) = found.values()
        if only.spreads.max() < _ALIKE * only.spreads.min():
            return {}
    # Each tensor gets the same share of the loss, however many entries it has.
    weights = {
        key: (max(1.0, each.entries) / widths.get(key, 1)) ** -0.5 for key, each in found.items()
    }
    units = {key: None if key in widths else each.spreads for key, each in found.items()}
    # Gradients of about 1 keep within the range of float16.
    sizes = [
        weights[key] / (torch.ones(1, device="cpu") if unit is None else unit.flatten())
        for key, unit in units.items()
    ]
    level = math.prod(float(size.log().mean().exp()) ** (1 / len(sizes)) for size in sizes)
    return {key: Scale(units[key], weights[key] / level) for key in found}


def pooled(spreads: dict[str, Spread], comm: Communicator) -> dict[str, Features]:
    """Return the features of each output that any process has seen."""
    kinds = comm.gather({key: spread._one_unit for key, spread in spreads.items()})
    known = {key: one_unit for each in kinds for key, one_unit in each.items()}
    return {key: spreads.get(key, Spread(unit)).features(comm) for key, unit in known.items()}
