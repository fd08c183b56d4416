"""What one ONNX file is to compute, and the checks that it does."""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error
from wlra_compress.running.batches import Batch
from wlra_compress.running.change import relative_change
from wlra_compress.running.outputs import predictions
from wlra_compress.running.trees import map_tensors, named_tensors

if TYPE_CHECKING:
    from wlra_compress.runtime.onnx_files import Session
    from wlra_compress.runtime.onnx_limits import Axis, Limits

Named = dict[str, Tensor]

_WIDE = 16
EMBEDDING = "sentence_embedding"
"""A sentence encoder is judged by this output alone."""


@dataclass
class Part:
    """One forward pass of `model`, on inputs like `batch`."""

    model: nn.Module
    batch: Batch
    prefix: str = ""
    """What goes before the name of the file, if a model has several."""
    rows: int | None = None
    """The rows that a product mostly gets, if not as many as in the batch."""

    @cached_property
    def inputs(self) -> Named:
        return named_inputs(self.model, self.batch)

    @cached_property
    def outputs(self) -> list[str]:
        return [n if n[:1].isalpha() else f"output{n}" for n in self.expected(self.inputs)]

    def pick(self, output: Any) -> Named:
        """Take the file's outputs from the model's."""
        return predictions(output)

    def expected(self, inputs: Named) -> Named:
        return self.pick(with_inputs(self.batch, [*inputs.values()]).run_on_copy(self.model))

    def judged(self, outputs: Named, inputs: Named) -> list[Tensor]:
        """Return the model's real outputs: its embeddings or predictions, without padding."""
        if EMBEDDING in outputs:
            return [outputs[EMBEDDING]]
        found = {name: self._unpadded(t, inputs) for name, t in predictions(outputs).items()}
        # A softmax ignores the offset of its logits, which is most of GPT-2's and of their change.
        return [centred(t) if name.endswith("logits") else t for name, t in found.items()]

    def free_axes(self) -> list[list[int]]:
        """List each input's first axis, and those that the model takes shorter, but an image's."""
        tensors, free = [*self.inputs.values()], set[tuple[int, int]]()
        axes = [(i, axis) for i, t in enumerate(tensors) if t.ndim < 4 for axis in range(1, t.ndim)]
        for index, axis in axes:
            # An input's length may have to go with its mask's.
            length = tensors[index].shape[axis]
            alike = [(i, a) for i, a in axes if a == axis and tensors[i].shape[a] == length]
            for together in ([(index, axis)], alike) if (index, axis) not in free else ():
                shorter = [
                    t.narrow(axis, 0, t.shape[axis] - 1) if (i, axis) in together else t
                    for i, t in enumerate(tensors)
                ]
                with suppress(Error):
                    self.expected(dict(zip(self.inputs, shorter, strict=True)))
                    free.update(together)
                    break
        return [
            [a for a in range(t.ndim) if not a or (i, a) in free] for i, t in enumerate(tensors)
        ]

    def axis_names(self) -> dict["Axis", str]:
        """Name those axes of inputs and outputs that are not to be called batch or length."""
        return {}

    def judged_inputs(self) -> Named:
        """Return those on which operators are chosen."""
        return self.inputs

    def timed_inputs(self) -> Named:
        return self.inputs

    def trials(self, session: "Session", limits: "Limits") -> Iterator[tuple[Named, Named]]:
        """Yield inputs and the model's outputs: the example, then one more of every length less."""
        yield self.inputs, self.expected(self.inputs)
        others = dict(self.inputs)
        for name, shape in session.inputs.items():
            for axis in (axis for axis, size in enumerate(shape) if not isinstance(size, int)):
                tensor = others[name]
                shorter = tensor.narrow(axis, 0, tensor.shape[axis] - 1)
                others[name] = shorter if axis else torch.cat([tensor, tensor[:1]])
        others = {name: tensor.contiguous() for name, tensor in others.items()}
        with suppress(Error):
            yield from [(others, self.expected(others))] if limits.allow(others) else []

    def difference(
        self, session: "Session", inputs: Named, expected: Named, everything: bool = False
    ) -> float:
        """Return the largest relative difference in the `judged` outputs, or in `everything`."""
        found = dict(zip(expected, session.run(inputs), strict=True))
        if any(found[name].shape != tensor.shape for name, tensor in expected.items()):
            return float("inf")
        if everything:
            sides = ([self._unpadded(t, inputs) for t in s.values()] for s in (found, expected))
        else:
            sides = (self.judged(side, inputs) for side in (found, expected))
        return max(map(relative_change, *sides))

    def wrong_at_one(self, session: "Session", limits: "Limits", allowed: float) -> list["Axis"]:
        """List the axes for which the model has a branch at size 1, which a trace does not show."""
        shapes, wrong = session.inputs, []
        for first in (axis for axis in limits.axes.values() if axis[0] in shapes):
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
                if self.difference(session, inputs, self.expected(inputs), True) > allowed:
                    wrong.append(first)
        return wrong

    def _unpadded(self, output: Tensor, inputs: Named) -> Tensor:
        mask = inputs.get("decoder_attention_mask", inputs.get("attention_mask"))
        fits = mask is not None and output.ndim == 3 and mask.shape == output.shape[:2]
        return output[mask != 0] if fits else output


def centred(output: Tensor) -> Tensor:
    """Take wide rows about the mean of their finite entries."""
    if output.shape[-1:] <= (_WIDE,):
        return output
    return output - output.nan_to_num(0, 0, 0).mean(-1, keepdim=True)


def named_inputs(model: nn.Module, batch: Batch) -> Named:
    """Name the batch's tensors after the arguments of the model that they go to."""
    parameters = inspect.signature(model.forward).parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names += [f"input_{index}" for index in range(len(names), len(batch.args))]
    arguments = dict(zip(names, batch.args, strict=False)) | batch.kwargs
    if batch.forward:
        arguments = dict(batch.named) or {"input": batch.args[0]}
    return {f"{n}{path}": t for n, value in arguments.items() for path, t in named_tensors(value)}


def with_inputs(batch: Batch, tensors: Sequence[Tensor]) -> Batch:
    """Put `tensors` in the places of those of `named_inputs`."""
    fed = iter(tensors)
    args, kwargs = map_tensors(lambda _: next(fed), (batch.args, batch.kwargs))
    return replace(batch, args=args, kwargs=kwargs)
