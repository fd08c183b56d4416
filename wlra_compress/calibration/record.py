"""Statistics from the backward passes of a training loop."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.batches import Batch, device_of
from wlra_compress.calibration.calibrate import layers_to_gather, statistics_device
from wlra_compress.calibration.hooks import Call, Step, hooked
from wlra_compress.calibration.memory import check_all_fit, memory_limit
from wlra_compress.calibration.needs import Needs, needs_of
from wlra_compress.calibration.outputs import widened
from wlra_compress.calibration.state import observed, seeded, uncompiled
from wlra_compress.calibration.statistics import Statistics
from wlra_compress.calibration.sums import Sums
from wlra_compress.calibration.trace import Trace, trace_model
from wlra_compress.distributed import Group, Team
from wlra_compress.errors import Error, check_choice, check_count, check_number
from wlra_compress.layers import Adapter, Inventory, Patterns, take_inventory, unwrap
from wlra_compress.layers.references import OwnHook


@contextmanager
def record(
    model: nn.Module,
    *,
    method: str = "auto",
    every: int = 1,
    decay: float = 1.0,
    scaler: torch.amp.GradScaler | None = None,
    accumulation: int = 1,
    reduction: str = "mean",
    targets: Patterns = None,
    ignore: Patterns = None,
    batch_dim: int = 0,
    device: torch.device | str | None = None,
    max_memory: int | str | None = None,
    group: Group = None,
) -> Iterator[Statistics]:
    """Gather statistics from the backward passes in the block, and change no result of theirs.

    Args:
        every: Record one forward pass in this many.
        decay: The share of the sums that survives each recorded step.
        scaler: The loop's gradient scaler, whose scale is divided out.
        accumulation: The number that the loop divides each loss by.
        reduction: Whether the loop's loss is the batch's "mean" or "sum".

    The other arguments are those of `calibrate`. The statistics are ready when the block ends.
    """
    model, team, needs = unwrap(model), Team(group), needs_of(method)
    if needs == Needs():
        raise Error(f"method={method!r} uses no statistics. Call compress without record.")
    if check_number("decay", decay) > 1:
        raise Error(f"decay={decay} is above 1. Pass a share such as 0.99, or 1 to keep all.")
    check_choice("reduction", reduction, ("mean", "sum"))
    where = statistics_device(device)
    recorder = _Recorder(
        model=model,
        inventory=take_inventory(model),
        patterns=(targets, ignore),
        needs=needs,
        every=check_count("every", every),
        decay=decay,
        scaler=scaler,
        accumulation=check_count("accumulation", accumulation),
        averaged=reduction == "mean",
        batch_dim=check_count("batch_dim", batch_dim, least=0),
        device=where,
        limit=memory_limit(max_memory, where or device_of(model)),
    )
    recorder.inventory.select(targets, ignore)
    statistics = Statistics(method)
    with recorder.hooks, uncompiled():
        handle = model.register_forward_pre_hook(OwnHook(recorder.begin_step), with_kwargs=True)
        recorder.hooks.callback(handle.remove)
        yield statistics
    with team.together():
        recorder.finish(statistics, team)


@dataclass
class _Recorder:
    model: nn.Module
    inventory: Inventory
    patterns: tuple[Patterns, Patterns]
    needs: Needs
    every: int
    decay: float
    scaler: torch.amp.GradScaler | None
    accumulation: int
    averaged: bool
    batch_dim: int
    device: torch.device | None
    limit: int
    hooks: ExitStack = field(default_factory=ExitStack)

    def __post_init__(self) -> None:
        self._trace: Trace | None = None
        self._layers: dict[str, Adapter] = {}
        self._sums: Sums | None = None
        self._step: Step | None = None
        self._waiting: dict[Step, Tensor] = {}
        self._passes = 0
        self._tracing = False

    def begin_step(self, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if self._tracing or not torch.is_grad_enabled():
            return
        batch = Batch(args, kwargs, kwargs.get("labels"), self.batch_dim)
        if self._trace is None:
            self._tracing = True
            with seeded(0, device_of(self.model)), observed(self.model):
                trace = trace_model(self.model, self.inventory.shown, batch, self.needs.fisher)
            self._tracing = False
            self._prepare(trace)
            self.hooks.enter_context(hooked(self._layers, self._watch))
        self._add_waiting()
        sampled = self._passes % self.every == 0
        # An overflowed step has its gradients zeroed, and so drops out as padding does.
        self._step = Step(batch.size, padded=True, on_gradient=self._queue) if sampled else None
        self._passes += 1

    def finish(self, statistics: Statistics, team: Team) -> None:
        self._add_waiting()
        counted = self._sums is not None and float(self._sums.examples) > 0
        shares = team.gather([asdict(self._trace) if self._trace else None, counted])
        if not any(share[1] for share in shares):
            raise Error(
                "Nothing was recorded. Inside the block, call the model as model(...) and run "
                "backward on its loss. Steps whose gradients overflow do not count."
            )
        traces = [Trace(**share[0]) for share in shares if share[0]]
        if any((t.groups, t.outputs) != (traces[0].groups, traces[0].outputs) for t in traces):
            raise Error("The processes ran different layers. Pass group=False, or use calibrate.")
        sums = self._sums or self._prepare(traces[0])
        sums.check_finite("the recorded steps")
        statistics.trace = traces[0]
        statistics.layers, statistics.examples = sums.finish(team)

    def _prepare(self, trace: Trace) -> Sums:
        self._layers = layers_to_gather(self.inventory, *self.patterns, trace, self.needs)
        check_all_fit(trace.grouped(self._layers), self._layers, self.needs, self.limit)
        self._trace, self._sums = trace, Sums(self._layers, trace, self.needs, self.device)
        return self._sums

    def _watch(self, name: str, inputs: Tensor, output: Tensor) -> Tensor:
        return output if self._step is None else self._step.watch(name, inputs, output, copy=True)

    def _queue(self, step: Step) -> None:
        """Note the factor that turns this step's gradients into each example's own."""
        if step not in self._waiting:
            one = torch.ones((), device=device_of(self.model))
            scale = one if self.scaler is None else self.scaler.scale(one)
            self._waiting[step] = self.accumulation * (step.size if self.averaged else 1) / scale

    @torch.no_grad()
    def _add_waiting(self) -> None:
        """Add the steps whose backward passes have run. One that overflowed counts as none."""
        for step, factor in self._waiting.items():
            assert self._sums is not None
            calls = [call for calls in step.calls.values() for call in calls]
            finite = torch.stack([_is_finite(call).to(factor.device) for call in calls]).all()
            for call in calls:
                assert call.gradient is not None
                call.inputs = call.inputs.nan_to_num_(0, 0, 0)
                call.gradient = widened(call.gradient).nan_to_num(0, 0, 0)
                call.gradient *= (factor * finite).to(call.gradient.device)
            if not step.counted:
                if self.decay < 1:
                    self._sums.decay_(torch.where(finite, self.decay, 1.0))
                self._sums.examples += step.size * finite.float()
            self._sums.add(step)
            step.calls, step.counted = {}, True
        self._waiting.clear()


def _is_finite(call: Call) -> Tensor:
    assert call.gradient is not None
    return (widened(call.inputs).sum() + widened(call.gradient).sum()).isfinite()
