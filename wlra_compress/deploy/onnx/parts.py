"""What one ONNX file is to compute, and the checks that it does."""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.running.batches import Batch, may_describe_groups
from wlra_compress.calibration.running.change import relative_change
from wlra_compress.calibration.running.evidence import judged, largest_change, unpadded
from wlra_compress.calibration.running.outputs import predictions
from wlra_compress.calibration.running.trees import map_tensors, named_tensors
from wlra_compress.deploy.onnx.files import Session
from wlra_compress.deploy.onnx.limits import Axis, Limits
from wlra_compress.deploy.onnx.nan import NanRoutes, find_routes
from wlra_compress.errors import Error

Named = dict[str, Tensor]


@dataclass
class ExportedPass:
    """One forward pass of `model`, on inputs like `batch`."""

    model: nn.Module
    batch: Batch
    prefix: str = ""
    """What goes before the name of the file, if a model has several."""
    rows: int | None = None
    """The rows that a product mostly gets, if not as many as in the batch."""

    @cached_property
    def inputs(self) -> Named:
        return _named_inputs(self.model, self.batch)

    @cached_property
    def outputs(self) -> list[str]:
        return [n if n[:1].isalpha() else f"output{n}" for n in self.expected(self.inputs)]

    def pick(self, output: Any) -> Named:
        """Take the file's outputs from the model's."""
        found = predictions(output, required=False)
        # A model may give only classes or token ids.
        return found or dict(named_tensors(output)) or predictions(output)

    def expected(self, inputs: Named) -> Named:
        return self.pick(with_inputs(self.batch, [*inputs.values()]).run_on_copy(self.model))

    @cached_property
    def nan_routes(self) -> NanRoutes:
        return find_routes(self.inputs, self.expected, self.batch.dim)

    def free_axes(self) -> list[list[int]]:
        """List each input's first axis, and others whose size may vary, but an image's."""
        tensors, free = [*self.inputs.values()], set[tuple[int, int]]()
        axes = [(i, axis) for i, t in enumerate(tensors) if t.ndim < 4 for axis in range(t.ndim)]
        for index, axis in (pair for pair in axes if pair[1] and pair not in free):
            # A length may have to go with its mask's, and a graph's edges with their weights.
            equal = [(i, a) for i, a in axes if tensors[i].shape[a] == tensors[index].shape[axis]]
            alike = [(i, a) for i, a in equal if a == axis]
            for together in dict.fromkeys(map(tuple, ([(index, axis)], alike, equal))):
                resized = list(tensors)
                for i, a in together:
                    resized[i] = _resized(resized[i], a, longer=self._has_groups)
                with suppress(Error):
                    self.expected(dict(zip(self.inputs, resized, strict=True)))
                    free.update(together)
                    break
        return [
            [a for a in range(t.ndim) if not a or (i, a) in free] for i, t in enumerate(tensors)
        ]

    def axis_names(self) -> dict[Axis, str]:
        """Name those axes of inputs and outputs that are not to be called batch or length."""
        return {}

    def judged_inputs(self) -> Named:
        """Return the inputs on which operators are chosen."""
        return self.inputs

    def trials(self, session: Session, limits: Limits) -> Iterator[tuple[Named, Named]]:
        """Yield inputs and the model's outputs: the example, and then another size of it."""
        yield self.inputs, self.expected(self.inputs)
        others, firsts = dict(self.inputs), {s[0] for s in session.inputs.values() if s}
        for name, shape in session.inputs.items():
            for axis, size in enumerate(shape):
                if not isinstance(size, int) and (self._has_rows or size not in firsts):
                    # A model may limit a length, so that shrinks unless another input refers to it.
                    others[name] = _resized(others[name], axis, self._has_groups or size in firsts)
        others = {name: tensor.contiguous() for name, tensor in others.items()}
        with suppress(Error):
            yield from [(others, self.expected(others))] if limits.allow(others) else []

    def change(self, session: Session, inputs: Named, expected: Named) -> float:
        """Return the largest change in the `judged` outputs, as a share of their spread."""
        found = dict(zip(expected, session.run(inputs), strict=True))
        return largest_change(judged(found, inputs), judged(expected, inputs))

    def mismatch(self, session: Session, inputs: Named, expected: Named) -> float:
        """Return the largest difference in any output over its size, as rounding errors go."""
        pairs = zip(session.run(inputs), expected.values(), strict=True)
        return max(relative_change(unpadded(a, inputs), unpadded(b, inputs)) for a, b in pairs)

    def wrong_at_one(self, session: Session, limits: Limits, allowed: float) -> list[Axis]:
        """List the axes for which the model has a branch at size 1, which a trace does not show."""
        shapes, wrong = session.inputs, []
        for first in (axis for axis in limits.axes.values() if axis[0] in shapes):
            if self._has_groups and (first[1] or not self._has_rows):
                continue
            size = shapes[first[0]][first[1]]
            # Inputs that must agree in their first axis may each have a name for it.
            cut = {
                name: [s == size or axis == first[1] == 0 for axis, s in enumerate(shape)]
                for name, shape in shapes.items()
            }
            inputs = {
                n: t[tuple(slice(1 if c else None) for c in cut.get(n, ()))].contiguous()
                for n, t in self.inputs.items()
            }
            # A size on which the model or the file fails gives no wrong answer.
            with suppress(Error):
                if self.mismatch(session, inputs, self.expected(inputs)) > allowed:
                    wrong.append(first)
        return wrong

    @property
    def _has_groups(self) -> bool:
        """Whether an input may hold offsets, lengths or indices, which cutting another breaks."""
        return len(self.inputs) > 1 and any(map(may_describe_groups, self.inputs.values()))

    @property
    def _has_rows(self) -> bool:
        """Whether the inputs stay valid if they all gain or lose rows."""
        return not self._has_groups or len({len(t) for t in self.inputs.values() if t.ndim}) == 1


def _resized(tensor: Tensor, axis: int, longer: bool) -> Tensor:
    """Drop the last entry of `axis`, or repeat the first, which keeps sorted offsets in order."""
    size = tensor.shape[axis]
    if longer or not size:
        return torch.cat([tensor.narrow(axis, 0, min(1, size)), tensor], axis)
    return tensor.narrow(axis, 0, size - 1)


def _named_inputs(model: nn.Module, batch: Batch) -> Named:
    """Name the batch's tensors after the arguments of the model that they go to."""
    parameters = inspect.signature(model.forward).parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names += [f"input_{index}" for index in range(len(names), len(batch.args))]
    arguments = dict(zip(names, batch.args, strict=False)) | batch.kwargs
    if batch.forward:
        arguments = dict(batch.named) or {"input": batch.args[0]}
    return {f"{n}{path}": t for n, value in arguments.items() for path, t in named_tensors(value)}


def with_inputs(batch: Batch, tensors: Sequence[Tensor]) -> Batch:
    """Put `tensors` in the places of those of `_named_inputs`."""
    fed = iter(tensors)
    args, kwargs = map_tensors(lambda _: next(fed), (batch.args, batch.kwargs))
    return replace(batch, args=args, kwargs=kwargs)
