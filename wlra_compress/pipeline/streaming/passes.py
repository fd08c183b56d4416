"""Passes over one part of a model, between activations and gradients that are on the disk.

"dense-3" holds the outputs of block 3, and "dense-sides" the side inputs. "drifted" has the same
for the compressed model. "gradient-3" is for the inputs of block 3, with the sums for the sides.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any
from zlib import crc32

import torch
from torch import Tensor, nn

from wlra_compress.calibration import Calibration, Needs, Statistics
from wlra_compress.calibration.hooks import differentiable, hooked
from wlra_compress.calibration.moments import Sampling
from wlra_compress.calibration.passes import is_large
from wlra_compress.calibration.running.batches import Batch, device_of
from wlra_compress.calibration.running.modes import calibration_mode
from wlra_compress.calibration.running.spread import Scale
from wlra_compress.calibration.running.tensor_cache import TensorCache
from wlra_compress.calibration.running.trees import named_tensors
from wlra_compress.calibration.scope import Scope
from wlra_compress.distributed import Tensors
from wlra_compress.layers import Site
from wlra_compress.lowrank.gram import add_gram_, mirror_
from wlra_compress.pipeline.holdout import HeldOut
from wlra_compress.pipeline.solving.method import GRADIENT_DAMPING
from wlra_compress.pipeline.streaming.chain import (
    BlockArguments,
    Chain,
    Wiring,
    call_block,
    is_side,
    outputs_of,
)
from wlra_compress.pipeline.streaming.workspace import Workspace
from wlra_compress.quantization import Weighting

DENSE, DRIFTED = "dense", "drifted"
_LOSS_SCALE = 100.0
"""This factor keeps the gradients of a block's small error far above Adam's epsilon."""


@dataclass(frozen=True)
class PartBatch(Batch):
    """A batch of the whole model, whose `runner` runs only a part."""

    runner: Callable[["PartBatch"], Any] = field(kw_only=True)
    number: int = 0
    stream: str = DENSE

    @classmethod
    def of(cls, batch: Batch, runner: Callable[["PartBatch"], Any], number: int = 0) -> "PartBatch":
        """Give `batch`, which has this `number` in the data, a `runner`."""
        fields = batch.args, batch.kwargs, batch.target, batch.dim, batch.exclusive
        return cls(*fields, runner=runner, number=number)

    def call(self, model: nn.Module) -> Any:
        return self.runner(self)


@dataclass
class ActivationStore:
    """The activations that pass between the blocks of `chain`, as files in `workspace`.

    Iterating gives the `batches` that calibrate `model`, then any that are `held_out`, and then any
    of its `own_text`. Files go by a batch's number in that order.
    """

    model: nn.Module
    chain: Chain
    workspace: Workspace
    batches: Iterable[Batch]
    held_out: HeldOut
    own_text: list[Batch] | None
    """Further batches that judge a language model, or None if those held out are its own text."""
    keeps_statistics: bool = False
    """Whether the disk has room for every part's statistics too."""
    calls: list[list[BlockArguments]] = field(default_factory=list)
    """For each batch, the arguments of each block."""
    differentiable: list[set[str]] = field(default_factory=list)
    """For each batch, the side inputs that depend on a layer."""

    def __post_init__(self) -> None:
        self.calibrating = sum(1 for _ in self.batches)

    def __iter__(self) -> Iterator[Batch]:
        yield from self.batches
        yield from () if isinstance(self.held_out, str) else self.held_out
        yield from self.own_text or ()

    def checksum(self) -> str:
        """Identify the batches, and which of them are held out."""
        digest = hashlib.sha256(str(self.calibrating).encode())
        for batch in self:
            for name, tensor in named_tensors((batch.args, batch.kwargs, batch.target)):
                digest.update(f"{name} {tensor.shape} {tensor.dtype}".encode())
                digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
        return digest.hexdigest()

    def enter(self, layers: Mapping[str, Site], stream: str | None) -> None:
        """Run the batches up to the blocks, and note which side inputs depend on the `layers`.

        The side inputs are stored under the name `stream`, unless that is None.
        """
        watched = hooked(layers, lambda _, __, output: differentiable(output))
        with calibration_mode(self.model), watched, torch.set_grad_enabled(bool(layers)):
            for number, batch in enumerate(self):
                wiring = self.chain.enter(partial(batch.run_on_copy, self.model))
                if number == len(self.calls):
                    self.calls.append(wiring.calls)
                    self.differentiable.append(
                        {k for k, t in wiring.sides.items() if t.requires_grad}
                    )
                if stream:
                    self.workspace.write(f"{stream}-sides", number, wiring.sides)

    def discard(self) -> None:
        """Delete the activations, gradients and statistics, once every part is solved.

        Call this before the model is published, so that a folder that loads never holds them.
        """
        for kind in (DENSE, DRIFTED, "gradient", "statistics"):
            self.workspace.discard(f"{kind}*")


@dataclass
class PartCalibration(Calibration):
    """The passes over one part, whose inputs and gradients are in `activations`."""

    activations: ActivationStore
    label: str
    """What the files of this part's statistics are named after."""
    stream: str = DENSE
    """The name under which the compressed model's activations are stored."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._kept = _Repeatable(lambda: islice(self.everything(), self.activations.calibrating))
        self._workspace, self._place = self.activations.workspace, device_of(self.model)
        self.large = is_large(self.activations.model)
        self._runner: Callable[[PartBatch], Any] = self.run_part

    def run_part(self, batch: PartBatch) -> Any:
        """Return the part's output for `batch`."""
        raise NotImplementedError

    def everything(self) -> Iterator[PartBatch]:
        """Yield the batches that calibrate, and then those that judge the result."""
        for number, batch in enumerate(self.activations):
            yield PartBatch.of(batch, self._runner, number)

    def drifted(self, batch: Batch) -> Batch:
        assert isinstance(batch, PartBatch)
        return replace(batch, stream=self.stream)

    def send_back(self) -> None:
        """Make a backward pass that stores gradients, and gathers no statistics."""
        self.scales()
        with calibration_mode(self.model):
            for batch in self:
                while self._run(batch, True, labels=False, precision=self.precision()) is None:
                    pass

    def gather(
        self,
        scope: Scope,
        needs: Needs,
        row_weights: TensorCache | None = None,
        sampling: Sampling | None = None,
    ) -> Statistics:
        """Gather as any calibration does, but read the result from the disk the second time."""
        gather = partial(super().gather, scope, needs, row_weights, sampling)
        if not self.activations.keeps_statistics or scope.ranks:
            return gather()
        name, found = f"statistics-{self.label}-{crc32(repr([*scope.watched]).encode())}", []

        def work() -> None:
            found.append(gather())
            for number, weights in enumerate(row_weights or ()):
                self._workspace.write(name, number, weights)
            self._workspace.write_with(name, None, partial(found[0].save, group=False))

        self._workspace.step(name, work)
        if found:
            return found[0]
        if row_weights is not None:
            for number in range(self.activations.calibrating):
                row_weights.append(self._workspace.read(name, number, self._place))
        return Statistics.load(self._workspace.path(name)).to(self._place)


@dataclass
class BlockCalibration(PartCalibration):
    """Runs the block with this `number` alone, on stored inputs and output gradients."""

    number: int = 0
    stores_gradients: bool = False
    """Whether a backward pass stores the gradients for the block before."""
    has_stored: bool = False

    def run_part(self, batch: PartBatch) -> Tensors:
        call, read = self.activations.calls[batch.number][self.number], self._workspace.read
        inputs = read(f"{batch.stream}-sides", batch.number, self._place, call.keys)
        if self.number:
            inputs |= read(f"{batch.stream}-{self.number - 1}", batch.number, self._place)
        wanted = self.activations.differentiable[batch.number]
        self._leaves = {
            key: tensor.requires_grad_()
            for key, tensor in inputs.items()
            if self.stores_gradients and tensor.is_floating_point()
            if key in wanted or not is_side(key)
        }
        args, kwargs = call.filled(inputs | {key: t.clone() for key, t in self._leaves.items()})
        return outputs_of(call_block(self.model.forward, args, kwargs))

    def scales(self) -> dict[str, Scale]:
        """Return no scales, since the gradients that reach a block have been scaled already."""
        return {}

    def advance(self, stream: str) -> None:
        """Store the block's outputs in a `stream`. Held-out batches run in full precision."""
        with calibration_mode(self.model), torch.no_grad():
            for batch in (replace(each, stream=stream) for each in self.everything()):
                with self.precision(allowed=batch.number < self.activations.calibrating):
                    outputs = batch.run(self.model)
                self._workspace.write(f"{stream}-{self.number}", batch.number, outputs)

    def weigh_outputs(self) -> None:
        """Make the block's passes return one output, whose squared error predicts the model's.

        The output is weighted as a layer's is, by the covariance and the norms of its gradients.
        """
        first = self._gradients(0)
        key = next(key for key in sorted(first) if not is_side(key))
        width = first[key].shape[-1]
        total, lengths = first[key].new_zeros(width, width, dtype=torch.float32), []
        for number in range(self.activations.calibrating):
            gradient = self._gradients(number)[key].float()
            if gradient.shape[-1] == width:
                add_gram_(total, gradient.reshape(-1, width))
            lengths.append(gradient.norm(dim=-1, keepdim=True))
        self.comm.sum_([total, level := torch.stack([each.mean() for each in lengths]).mean()])
        total /= total.diagonal().mean().clamp(min=1e-30)
        root = Weighting.of(mirror_(total), GRADIENT_DAMPING.always).dense() * _LOSS_SCALE

        def run(batch: PartBatch) -> dict[str, Tensor]:
            output = self.run_part(batch)[key].float()
            output = output @ root if output.shape[-1] == width else output
            return {key: output * (lengths[batch.number] / level.clamp(min=1e-30)).sqrt()}

        self._runner = run

    def _gradients(self, batch: int) -> Tensors:
        return self._workspace.read(f"gradient-{self.number + 1}", batch, self._place)

    @torch.enable_grad()
    def _send_back(self, output: Tensors, batch: Batch, labels: bool) -> int:
        assert isinstance(batch, PartBatch)
        given = self._gradients(batch.number)
        keys = [key for key, tensor in output.items() if key in given and tensor.requires_grad]
        with self._blaming_backward():
            torch.autograd.backward([output[key] for key in keys], [given[key] for key in keys])
        if self.stores_gradients:
            found = {key: gradient for key, gradient in given.items() if is_side(key)}
            for key, leaf in self._leaves.items():
                if leaf.grad is not None:
                    found[key] = leaf.grad + found[key] if key in found else leaf.grad
            self._workspace.write(f"gradient-{self.number}", batch.number, found)
            self.has_stored = True
        return batch.size


@dataclass
class RestCalibration(PartCalibration):
    """Runs the whole model, with stored outputs and gradients in the place of its blocks."""

    starts_backward: bool = False
    """Whether the gradients stop at the blocks, and are stored for the last of them."""

    def run_part(self, batch: PartBatch) -> Any:
        count = len(self.activations.chain.blocks)

        def back(gradients: Tensors) -> Tensors:
            if not self.starts_backward:
                return self._workspace.read("gradient-0", batch.number, self._place)
            self._workspace.write(f"gradient-{count}", batch.number, gradients)
            return {}

        def last(wiring: Wiring) -> Tensors:
            outputs = self._workspace.read(f"{batch.stream}-{count - 1}", batch.number, self._place)
            return bridged(outputs, wiring.sides, back)

        return self.activations.chain.around(partial(Batch.call, batch, self.model), last)


def bridged(outputs: Tensors, sides: Tensors, back: Callable[[Tensors], Tensors]) -> Tensors:
    """Make the last block's stored `outputs` depend on the side inputs `sides`, for autograd.

    `back` takes the gradients of the outputs, and returns those of the side inputs.
    """
    if not torch.is_grad_enabled():
        return outputs
    anchor = torch.zeros((), requires_grad=True)
    joined = _Bridge.apply(outputs, list(sides), back, anchor, *sides.values())  # type: ignore[no-untyped-call]
    return dict(zip(outputs, joined, strict=True))


class _Bridge(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, outputs: Tensors, sides: list[str], back: Callable[[Tensors], Tensors], *_: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        ctx.keys, ctx.sides, ctx.back = list(outputs), sides, back
        return tuple(tensor.clone() for tensor in outputs.values())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        given = {k: g for k, g in zip(ctx.keys, gradients, strict=True) if g is not None}
        return None, None, None, None, *map(ctx.back(given).get, ctx.sides)


@dataclass(frozen=True)
class _Repeatable:
    batches: Callable[[], Iterator[Batch]]

    def __iter__(self) -> Iterator[Batch]:
        return self.batches()
