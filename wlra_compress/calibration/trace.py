"""Learns how a model uses its layers, by watching it run one batch."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from wlra_compress.calibration.graph import NormWatch, ancestors
from wlra_compress.calibration.hooks import (
    differentiable,
    differentiable_embeddings,
    differentiable_input,
    hooked,
)
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.modes import OverwriteGuard
from wlra_compress.calibration.running.outputs import predictions
from wlra_compress.calibration.running.trees import tensors_in
from wlra_compress.layers import Site
from wlra_compress.layers.hooks import OwnHook

BatchAxis: TypeAlias = Literal["first", "last", "mixed"]
"""Whether a layer's rows run example by example, position by position, or in no known way."""


@dataclass(frozen=True)
class Trace:
    """What one forward pass showed. Layers that it did not call are absent."""

    size: int = 0
    """The examples in the batch."""
    groups: list[list[str]] = field(default_factory=list)
    """The layers in the order of their first calls. Those of a group get the same input."""
    repeated: list[str] = field(default_factory=list)
    """Layers that were called more than once."""
    read: list[str] = field(default_factory=list)
    """Layers whose weight the model computes with outside of their calls."""
    overwritten: list[str] = field(default_factory=list)
    """Layers whose input the model changed in place after the call."""
    outputs: list[str] = field(default_factory=list)
    """Layers that one of the model's outputs comes from, with no way round them."""
    positions: dict[str, float] = field(default_factory=dict)
    """The rows that each layer multiplies for one example."""
    layouts: dict[str, BatchAxis] = field(default_factory=dict)
    without_grad: bool = False
    """Whether a layer ran with gradients off, as it does in a reentrant checkpoint."""
    stretch: dict[str, float] = field(default_factory=dict)
    """The rows that a separable right factor would multiply for each of a layer's, if not 1."""
    other_multiply_adds: int | None = None
    """One example's work outside of the layers, such as attention's, if it was counted."""
    differentiable: bool = True
    """Whether a gradient leads back from the model's outputs."""
    overwrites_batch: bool = False
    """Whether the model changes its own inputs in place."""
    norms: dict[str, str] = field(default_factory=dict)
    """The BatchNorm that each layer's output goes to, where it goes nowhere else."""

    def grouped(self, names: Collection[str]) -> list[list[str]]:
        """Arrange `names` in groups: first the layers that were not called, then in call order."""
        unseen = [[name] for name in names if name not in self.positions]
        seen = ([name for name in group if name in names] for group in self.groups)
        return unseen + [group for group in seen if group]


@dataclass(frozen=True)
class _Sighting:
    name: str
    inputs: Tensor
    source: tuple[int, int]
    """The identity and version of the input at the time of the call."""
    output: Tensor
    node: Node | None


class _Uses(TorchFunctionMode):
    """Counts the operations that make a tensor from each tensor."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[int] = Counter()

    @contextmanager
    def outside_of(self, layers: Iterable[nn.Module]) -> Iterator[None]:
        """Leave out what each of `layers` does with its weight in its own calls."""
        before: dict[int, int] = {}

        def note(weight: int, *_: Any) -> None:
            before[weight] = self.counts[weight]

        def forget(weight: int, *_: Any) -> None:
            self.counts[weight] = before[weight]

        with ExitStack() as hooks:
            for layer in layers:
                weight = id(layer._parameters.get("weight"))
                hooks.enter_context(layer.register_forward_pre_hook(OwnHook(partial(note, weight))))
                after = OwnHook(partial(forget, weight))
                hooks.enter_context(layer.register_forward_hook(after, prepend=True))
            yield

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if any(isinstance(leaf, Tensor) for leaf in tree_leaves(result)):
            # A weight may also lend just its dtype and device, as in x.type_as(weight).
            lends = func in (Tensor.to, Tensor.type_as)
            self.counts.update(map(id, tree_leaves(args[:1] if lends else (args, kwargs))))
        return result


def trace_model(model: nn.Module, layers: Mapping[str, Site], batch: Batch, layouts: bool) -> Trace:
    """Watch the `layers` of a `model` in `calibration_mode` while it runs `batch`.

    With `layouts`, a backward pass also finds the order of each layer's rows.
    """
    return OverwriteGuard().run(partial(_trace, model, layers, batch, layouts))


def _trace(model: nn.Module, layers: Mapping[str, Site], batch: Batch, layouts: bool) -> Trace:
    seen: list[_Sighting] = []
    supports: dict[str, list[Tensor]] = {}

    def note_support(name: str, gradient: Tensor) -> None:
        supports.setdefault(name, []).append(layers[name].operation.output_rows(gradient).any(-1))

    def watch(name: str, inputs: Tensor, output: Tensor) -> Tensor:
        if not (isinstance(inputs, Tensor) and isinstance(output, Tensor)):
            # Only a layer with its own forward does this, and it will not be replaced.
            return output
        if torch.is_grad_enabled():
            output = differentiable(output)
            output.register_hook(partial(note_support, name))
        seen.append(_Sighting(name, inputs, (id(inputs), inputs._version), output, output.grad_fn))
        return output

    with torch.enable_grad(), hooked(layers, watch), differentiable_embeddings(model):
        fed = batch.map(lambda tensor: differentiable_input(tensor).clone())
        given = {tensor: tensor._version for tensor in tensors_in((fed.args, fed.kwargs))}
        weights = {name: layer.module._parameters.get("weight") for name, layer in layers.items()}
        known = {id(weight) for weight in weights.values() if weight is not None}
        eager = (m for m in model.modules() if not isinstance(m, torch.jit.ScriptModule))
        users = [module for module in eager if id(module._parameters.get("weight")) in known]
        with NormWatch(model) as norms, _Uses() as uses, uses.outside_of(users):
            results = list(predictions(fed.run(model), required=False).values())
        read = [name for name, w in weights.items() if w is not None and uses.counts[id(w)] > 0]
        trace = replace(
            _summarize(seen, results, layers, batch.size),
            read=read,
            norms=norms.fed_by([(layers[c.name], c.output, c.node) for c in seen], results),
            differentiable=any(result.requires_grad for result in results),
            overwrites_batch=any(tensor._version > old for tensor, old in given.items()),
        )
        if not (layouts and results):
            return trace
        example = _send_back_one_example(results, batch)
    found = {name: _layout(rows, example, batch.size) for name, rows in supports.items()}
    return replace(trace, layouts=found)


def _summarize(
    seen: list[_Sighting], results: list[Tensor], layers: Mapping[str, Site], size: int
) -> Trace:
    counts = Counter(call.name for call in seen)
    repeated = [name for name in layers if counts[name] > 1]
    groups: dict[Any, list[str]] = {}
    positions: dict[str, float] = {}
    stretched: Counter[str] = Counter()
    for call in seen:
        layer = layers[call.name]
        if call.name not in positions:
            alone = call.name in repeated or layer.operation.looks_up
            source = call.name if alone else (call.source, str(layer.operation.entry()))
            groups.setdefault(source, []).append(call.name)
        rows = layer.operation.count_rows(call.inputs, call.output, layer.shape)
        positions[call.name] = positions.get(call.name, 0) + rows / size
        stretched[call.name] += rows / size * layer.operation.stretch(call.inputs, call.output)  # type: ignore[assignment]
    outputs = {name: None for result in results for name in _output_layer(result, seen)}
    if seen and not any(result.requires_grad for result in results):
        outputs = {seen[-1].name: None}
    return Trace(
        size=size,
        groups=list(groups.values()),
        repeated=repeated,
        overwritten=[call.name for call in seen if call.inputs._version != call.source[1]],
        outputs=[name for name in outputs if name not in repeated],
        positions=positions,
        stretch={n: stretched[n] / rows for n, rows in positions.items() if stretched[n] != rows},
        without_grad=any(call.node is None for call in seen),
    )


def _output_layer(result: Tensor, seen: list[_Sighting]) -> list[str]:
    """Name the one layer that `result` comes from, unless a residual path goes round it."""
    calls = {call.node: call for call in seen if call.node is not None}
    behind = ancestors([result.grad_fn], stop=calls)
    last = [calls[node] for node in behind if node in calls]
    if not last and seen and seen[-1].node is None:
        return [seen[-1].name] if seen[-1].output.shape == result.shape else []
    if len(last) != 1 or behind & ancestors([last[0].inputs.grad_fn], stop=()):
        return []
    # Two ways into the graph mean that something joins the output behind the layer.
    joined = any(not node.next_functions for node in behind if node not in calls)
    return [] if joined else [last[0].name]


def _send_back_one_example(results: list[Tensor], batch: Batch) -> int:
    # Neither the first nor the last, whose rows begin or end both layouts.
    example, result = batch.size // 2, results[0]
    if result.requires_grad and result.ndim:
        axis = batch.dim if result.shape[batch.dim : batch.dim + 1] == (batch.size,) else 0
        if result.shape[axis] >= batch.size:
            part = result.tensor_split(batch.size, axis)[example]
            ramp = torch.linspace(0, 9, part.numel(), device=part.device).cos()
            part.backward(ramp.view(part.shape).to(part.dtype))
    return example


def _layout(supports: list[Tensor], example: int, size: int) -> BatchAxis:
    """Tell the layout from the rows that one example's gradient reached, in every call."""
    if any(support.numel() % size for support in supports):
        return "mixed"
    reached = sum(int(support.sum()) for support in supports)
    if reached == sum(int(support.reshape(size, -1)[example].sum()) for support in supports):
        # One example, or a gradient that vanishes, leaves only the shape to go by.
        vague = size == 1 or reached == 0
        shape = supports[0].shape
        return "last" if vague and shape[0] != size and shape[-1] == size else "first"
    if reached == sum(int(support.reshape(-1, size)[:, example].sum()) for support in supports):
        return "last"
    return "mixed"
