"""The calibration pass: batches in, statistics out."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from itertools import chain, islice
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.calibration.batches import (
    NO_BATCHES,
    Batch,
    Batches,
    Data,
    device_of,
    spooled,
    unspooled,
)
from wlra_compress.calibration.drawn import drawn_gradients
from wlra_compress.calibration.hooks import (
    Step,
    differentiable_embeddings,
    differentiable_input,
    hooked,
)
from wlra_compress.calibration.losses import Loss, LossFunction
from wlra_compress.calibration.memory import check_all_fit, memory_limit
from wlra_compress.calibration.merging import mergeable_rows, merged
from wlra_compress.calibration.needs import Needs, needs_of
from wlra_compress.calibration.spool import Spool
from wlra_compress.calibration.state import observed, seeded
from wlra_compress.calibration.statistics import Statistics
from wlra_compress.calibration.sums import Sums
from wlra_compress.calibration.trace import Trace, trace_model
from wlra_compress.distributed import Group, Team
from wlra_compress.errors import Error, explained
from wlra_compress.layers import Adapter, Inventory, Patterns, take_inventory, unwrap
from wlra_compress.progress import length_of, track


def calibrate(
    model: nn.Module,
    data: Data,
    *,
    method: str = "auto",
    loss: LossFunction | None = None,
    reduction: str | None = None,
    targets: Patterns = None,
    ignore: Patterns = None,
    batch_size: int = 128,
    batch_dim: int = 0,
    device: torch.device | str | None = None,
    max_memory: int | str | None = None,
    group: Group = None,
    seed: int = 0,
    progress: bool = True,
) -> Statistics:
    """Gather what `method` needs in one pass over `data`. The model ends as it began.

    The arguments are those of `compress`. `device` is where the statistics are kept.
    """
    team = Team(group)
    with team.together():
        model = unwrap(model)
        batches = Batches(data, model, batch_size, batch_dim)
        run = Calibration(batches, method, Loss(loss, reduction), team, device, seed, progress)
        with seeded(seed, device_of(model)):
            inventory = take_inventory(model)
            run.start(inventory)
            layers = layers_to_gather(inventory, targets, ignore, run.trace, run.needs)
            check_all_fit(run.trace.grouped(layers), layers, run.needs, run.limit(max_memory))
            return run.gather(layers)


def layers_to_gather(
    inventory: Inventory, targets: Patterns, ignore: Patterns, trace: Trace, needs: Needs
) -> dict[str, Adapter]:
    # An output layer's Fisher is no larger than its weight, but its gradient covariance is as
    # wide as the vocabulary.
    return inventory.select(targets, ignore, () if needs.fisher else trace.outputs, trace.read)[0]


def statistics_device(device: torch.device | str | None) -> torch.device | None:
    with explained(f"device={device!r} cannot hold the statistics", "Pass 'cpu' or a GPU here."):
        return None if device is None else torch.empty(0, device=device).device


@dataclass
class Calibration:
    """Runs a model over one stream of batches: once, or again and again after `keep`."""

    batches: Batches
    method: str
    loss: Loss
    team: Team
    device: torch.device | str | None
    seed: int
    progress: bool
    trace: Trace = field(default_factory=Trace, init=False)

    def __post_init__(self) -> None:
        self.model = self.batches.model
        self.needs = needs_of(self.method)
        self._device = statistics_device(self.device)
        self.layers: Mapping[str, Adapter] = {}
        self._opened: Iterator[Batch] | None = None
        self._kept: Spool | None = None

    def start(self, inventory: Inventory) -> None:
        """Trace the model on the first batch. Every process takes the same trace."""
        self.layers, own = inventory.shown, None
        with seeded(self.seed, device_of(self.model)), observed(self.model):
            stream = iter(self.batches)
            opening = list(islice(stream, 1))
            if opening:
                own = asdict(trace_model(self.model, self.layers, opening[0], self.needs.fisher))
        traces = [trace for trace in self.team.gather(own) if trace]
        if not traces:
            raise Error(NO_BATCHES)
        self.trace, self._opened = Trace(**traces[0]), chain(opening, stream)

    def limit(self, max_memory: int | str | None) -> int:
        """Return the bytes that statistics may take, the same on every process."""
        device = self._device or device_of(self.model)
        return min(self.team.gather(memory_limit(max_memory, device)))

    def keep(self) -> None:
        """Store the batches, so that each pass sees the same ones even if they are shuffled."""
        if self._kept is None and not isinstance(self.batches.data, Sequence):
            reading = track(self, "Reading", self.progress, length_of(self.batches))
            self._kept = spooled(reading, device_of(self.model))

    def __iter__(self) -> Iterator[Batch]:
        opened, self._opened = self._opened, None
        if self._kept is not None:
            return unspooled(self._kept)
        if opened is None and isinstance(self.batches.data, Iterator):
            raise Error("A call that failed used up part of the data. Make a new Compressor.")
        return opened or iter(self.batches)

    def gather(self, layers: Mapping[str, Adapter], row_weights: Spool | None = None) -> Statistics:
        """Make one pass for `layers`. The weights of each batch's rows go to `row_weights`."""
        if self.needs == Needs():
            return Statistics(self.method, 0, self.trace, {})
        sums = Sums(layers, self.trace, self.needs, self._device)
        intact = self.trace.positions.keys() - self.trace.overwritten
        # A loss that is not ours may tie the examples of a batch together.
        plain_loss = self.loss.function in (None, F.cross_entropy, F.mse_loss)
        rows = mergeable_rows(self.trace, self.layers) if self.needs.fisher and plain_loss else 0
        step, checked, count = Step(0), 0, 0

        def watch(name: str, inputs: Tensor, output: Tensor) -> Tensor:
            return step.watch(name, inputs, output, copy=name not in intact)

        with ExitStack() as stack:
            stack.enter_context(observed(self.model))
            stack.enter_context(hooked(layers, watch))
            if self.trace.without_grad:
                stack.enter_context(differentiable_embeddings(self.model))
            batches = track(self, "Calibrating", self.progress, length_of(self.batches))
            for batch, held in merged(batches, rows):
                backward = self.needs.fisher or self.needs.gradients or batch.padded
                step = Step(batch.size, batch.padded, with_gradients=backward)
                with torch.set_grad_enabled(backward):
                    sums.examples += self._run(batch, backward)
                weights = sums.add(step)
                if row_weights is not None:
                    row_weights.append(weights)
                count += held
                # Checks at doubling intervals fail early, yet hardly ever wait for the device.
                if count >= 2 * checked:
                    sums.check_finite(_span(checked, count))
                    checked = count
        sums.check_finite(_span(checked, count))
        found, examples = sums.finish(self.team)
        return Statistics(self.method, examples, self.trace, found)

    def _run(self, batch: Batch, backward: bool) -> Any:
        """Run forward and backward, and return the number of examples that counted."""
        # A reentrant checkpoint recomputes its layers only if its own input wants a gradient.
        fed = batch.map(differentiable_input) if backward and self.trace.without_grad else batch
        output = fed.run(self.model)
        if not backward:
            return batch.size
        with explained("The backward pass failed", "Use method='svd', which needs none."):
            if not self.needs.labels and self.loss.function is None:
                torch.autograd.backward(*drawn_gradients(output, batch, self.seed))
                return batch.size
            return self.loss.send_back(output, batch)


def _span(checked: int, count: int) -> str:
    if count - checked <= 1:
        return f"calibration batch {count}"
    return f"one of the calibration batches {checked + 1} to {count}"
