"""The calibration pass: batches in, statistics out."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.calibration import hooks
from wlra_compress.calibration.gradientless import with_inputs_alone, without_gradients
from wlra_compress.calibration.memory import memory_limit
from wlra_compress.calibration.merging import mergeable_rows, merged
from wlra_compress.calibration.moments import Sampling
from wlra_compress.calibration.running.batches import NO_BATCHES, Batch, StoredBatches, device_of
from wlra_compress.calibration.running.modes import (
    OverwriteGuard,
    calibration_mode,
    seeded,
    trial_mode,
)
from wlra_compress.calibration.running.reading import BatchReader, SeededRunOptions
from wlra_compress.calibration.running.regrouping import regrouped, text_lengths
from wlra_compress.calibration.running.splitting import Split, SplitPart
from wlra_compress.calibration.running.spread import Scale, output_scales
from wlra_compress.calibration.running.tensor_cache import TensorCache
from wlra_compress.calibration.sampled_labels import sampled_gradients
from wlra_compress.calibration.scope import Scope, statistics_device
from wlra_compress.calibration.statistics import Needs, Statistics
from wlra_compress.calibration.sums import Sums
from wlra_compress.calibration.trace import Trace, trace_model
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.layers import Site, stored_numbers
from wlra_compress.layers.surgery.selection import Inventory
from wlra_compress.lowrank.precision import Bfloat16Products, has_fast_bfloat16
from wlra_compress.options import GatherOptions
from wlra_compress.progress import length_of, track

_LARGE_MODEL = 2**23
_EXAMPLES_FOR_SCALES = 64


@dataclass
class Calibration:
    """Runs a model over one stream of batches: once, or again and again after `keep`."""

    batches: BatchReader
    options: GatherOptions
    run: SeededRunOptions
    comm: Communicator
    trace: Trace = field(default_factory=Trace, init=False)
    keeps_batches: bool = field(default=False, init=False)
    """Whether the batches will be needed again, so that the next pass must store them."""
    resumable: bool = field(default=True, init=False)
    """False once the refit has found that the model's forward pass cannot be resumed."""

    def __post_init__(self) -> None:
        self.model, self.loss = self.batches.model, self.run.criterion()
        self._device = statistics_device(self.options.device)
        self.layers: Mapping[str, Site] = {}
        self._opened: Iterator[Batch] | None = None
        self._kept: Iterable[Batch] | None = None
        self._length = length_of(self.batches)
        self.overwrites = OverwriteGuard()
        self._scales: dict[str, Scale] | None = None

    def start(self, inventory: Inventory, needs: Needs) -> Trace:
        """Trace the model on the first batch. Every process takes the same trace."""
        self.layers, local = inventory.traced, None
        with seeded(self.run.seed, self.model), calibration_mode(self.model):
            stream = iter(self.batches)
            opening = list(islice(stream, 1))
            if opening:
                with self.precision():
                    local = asdict(trace_model(self.model, self.layers, opening[0], needs.fisher))
        traces = [trace for trace in self.comm.gather(local) if trace]
        if not traces:
            raise Error(NO_BATCHES)
        self.trace, self._opened = Trace(**traces[0]), chain(opening, stream)
        return self.trace

    def limit(self) -> int:
        """Return the bytes that statistics may take, the same on every process."""
        device = self._device or device_of(self.model)
        return min(self.comm.gather(memory_limit(self.options.max_memory, device)))

    @cached_property
    def large(self) -> bool:
        return is_large(self.model)

    @property
    def multiply_adds(self) -> float:
        """What the layers compute for one example of the first batch."""
        rows = self.trace.positions
        return sum(rows.get(name, 0) * layer.multiply_adds() for name, layer in self.layers.items())

    @property
    def rounds(self) -> bool:
        """Whether passes are sped up by bfloat16. The damping of `auto` covers the rounding."""
        fast = self.large and has_fast_bfloat16(device_of(self.model))
        return fast and self.options.method == "auto"

    def precision(self, allowed: bool = True) -> AbstractContextManager[Any]:
        return Bfloat16Products() if allowed and self.rounds else nullcontext()

    def scales(self) -> dict[str, Scale]:
        """Return what evens out the model's outputs. The first call may take a forward pass."""
        if self._scales is None:
            with trial_mode(self.model), self.precision():
                run = partial(Batch.run_on_copy, model=self.model)
                self._scales = output_scales(run, self._for_scales(), self.comm, self.first(1))
        return self._scales

    def _for_scales(self) -> Iterator[Batch]:
        """Yield the batches, and store them first if they can be read only once.

        A large model gets only a few, evenly spaced, since spreads need no precision.
        """
        if self.used_up:
            self.keep()
        examples = (length_of(self.batches) or 0) * self.trace.size
        step = max(1, examples // _EXAMPLES_FOR_SCALES) if self.large else 1
        yield from islice(self.tracked("Measuring outputs"), 0, None, step)

    def drifted(self, batch: Batch) -> Batch:
        """Return what the compressed model gets in the place of `batch`."""
        return batch

    def keep(self) -> None:
        """Store the batches, so that each pass sees the same ones even if they are shuffled."""
        if self._kept is None and self._regroups:
            self._kept = StoredBatches(regrouped(self.tracked("Reading"), self.model))
        elif self._kept is None and not isinstance(self.batches.data, Sequence):
            self._kept = StoredBatches(self.tracked("Reading"))
        self._length = length_of(self._kept or ()) or self._length

    @cached_property
    def _regroups(self) -> bool:
        """Whether to sort texts by length. The caller's loss may tie a batch's examples."""
        worthwhile = self.large and self.options.method == "auto" and self.loss.function is None
        return worthwhile and any(text_lengths(batch) is not None for batch in self.first(1))

    def tracked(self, label: str) -> Iterator[Batch]:
        return track(self, label, self.run.progress, self._length)

    def count_examples(self) -> int:
        """Count those of all processes. The batches are stored for this."""
        self.keep()
        return sum(self.comm.gather(sum(batch.size for batch in self)))

    def first(self, examples: int) -> list[Batch]:
        """Return the batches that hold the first `examples`, and leave them in the stream."""
        stream, found = iter(self), list[Batch]()
        while sum(batch.size for batch in found) < examples and (batch := next(stream, None)):
            found.append(batch.map(torch.clone))
        self._opened = chain(found, stream)
        return found

    def without(self, split: Split) -> "Calibration":
        """Return a calibration on the examples that `split` does not hold out."""
        self.keep()
        rest = copy.copy(self)
        rest._opened, rest._kept = None, SplitPart(split, self, held_out=False)
        return rest

    def __iter__(self) -> Iterator[Batch]:
        opened, self._opened = self._opened, None
        if self._kept is not None:
            return iter(self._kept)
        if opened is None and isinstance(self.batches.data, Iterator):
            raise Error("An earlier call used up the data. Make a new Compressor, or pass a list.")
        return opened or iter(self.batches)

    def gather(
        self,
        scope: Scope,
        needs: Needs,
        row_weights: TensorCache | None = None,
        sampling: Sampling | None = None,
    ) -> Statistics:
        """Make one pass for `scope`. The weights of each batch's rows go to `row_weights`."""
        if self.keeps_batches or not self.trace.differentiable:
            self.keep()
        if needs.fisher and needs.gradients:
            # The Fisher takes the true labels and the covariances sampled ones, so a pass each.
            first = self.gather(replace(scope, tables={}), Needs(fisher=True, labels=True))
            second = self.gather(scope, replace(needs, fisher=False), row_weights, sampling)
            return second.joined(first)
        if needs == Needs():
            return Statistics(self.options.method, 0, self.trace, {})
        if not (needs.labels or self.loss.function) and (needs.gradients or scope.tables):
            self.scales()
        statistics = self._pass(scope, needs, row_weights, sampling)
        if not needs.weighted or self.used_up:
            return statistics
        called = [name for name in scope.layers if self.trace.positions.get(name)]
        if not (names := without_gradients(statistics, called)):
            return statistics
        layers = {name: scope.layers[name] for name in names}
        rest = Scope(self.trace.grouped(names), layers, {}, scope.reserved, scope.ranks)
        inputs = self._pass(rest, Needs(inputs=True), forward_only=True)
        return with_inputs_alone(statistics, inputs, scope.layers)

    @property
    def used_up(self) -> bool:
        return self._kept is None and isinstance(self.batches.data, Iterator)

    def _pass(
        self,
        scope: Scope,
        needs: Needs,
        row_weights: TensorCache | None = None,
        sampling: Sampling | None = None,
        forward_only: bool = False,
    ) -> Statistics:
        sums = Sums(scope, self.trace, needs, self._device, sampling, self.rounds)
        intact = self.trace.positions.keys() - self.trace.overwritten
        # A loss that is not ours may tie the examples of a batch together.
        plain_loss = self.loss.function in (None, F.cross_entropy, F.mse_loss)
        rows = mergeable_rows(self.trace, self.layers) if needs.fisher and plain_loss else 0
        step, checked, count, precision = hooks.ForwardPass(0), 0, 0, self.precision()
        data = torch.zeros((), device=device_of(self.model))

        def watch(name: str, inputs: Tensor, output: Tensor) -> Tensor:
            return step.watch(name, inputs, output, copy=name not in intact)

        def run(batch: Batch) -> Any:
            nonlocal step
            backward = needs.fisher or needs.gradients or batch.padded or bool(scope.tables)
            backward = backward and not forward_only
            step = hooks.ForwardPass(batch.size, batch.padded, with_gradients=backward)
            return self._run(batch, backward, needs.labels, precision)

        with ExitStack() as stack:
            stack.enter_context(calibration_mode(self.model))
            stack.enter_context(hooks.hooked(scope.watched, watch))
            if self.trace.without_grad:
                stack.enter_context(hooks.differentiable_embeddings(self.model))
            batches = self.tracked("Calibrating")
            for batch, held in merged(batches, rows):
                sums.examples += self.overwrites.run(partial(run, batch))
                weights = sums.add(step)
                if row_weights is not None:
                    row_weights.append(weights)
                count, data = count + held, data + batch.checksum()
                # Checks at doubling intervals fail early, yet hardly ever wait for the device.
                if count >= 2 * checked:
                    sums.check_finite(_span(checked, count), data)
                    checked = count
        sums.check_finite(_span(checked, count), data)
        return sums.finish(self.comm, Statistics(self.options.method, trace=self.trace))

    def _run(
        self, batch: Batch, backward: bool, labels: bool, precision: AbstractContextManager[Any]
    ) -> Any:
        """Run forward and maybe `backward`, and return the number of examples that counted."""
        fed = batch.map(torch.clone) if self.trace.overwrites_batch else batch
        # A reentrant checkpoint recomputes its layers only if its own input wants a gradient.
        fed = fed.map(hooks.differentiable_input) if backward and self.trace.without_grad else fed
        with torch.set_grad_enabled(backward), precision:
            output = fed.run(self.model)
        return self._send_back(output, batch, labels) if backward else batch.size

    @torch.enable_grad()
    def _send_back(self, output: Any, batch: Batch, labels: bool) -> Any:
        with self._blaming_backward():
            if labels or self.loss.function is not None:
                return self.loss.send_back(output, batch)
            outputs, gradients = sampled_gradients(output, batch, self.run.seed, self._scales or {})
            if outputs:
                torch.autograd.backward(outputs, gradients)
            return batch.size

    def _blaming_backward(self) -> AbstractContextManager[None]:
        return wrap_errors("The backward pass failed", "Use `method='svd'`, which needs none.")


def is_large(model: nn.Module) -> bool:
    """Tell whether a pass's arithmetic far outweighs its Python."""
    return stored_numbers(model) >= _LARGE_MODEL


def _span(checked: int, count: int) -> str:
    if count - checked <= 1:
        return f"calibration batch {count}"
    return f"one of the calibration batches {checked + 1} to {count}"
