"""Statistics from the backward passes of a training loop."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration import NEEDS, Needs, Statistics
from wlra_compress.calibration.hooks import Call, ForwardPass, hooked
from wlra_compress.calibration.inner_calls import InnerCalls, Shadows
from wlra_compress.calibration.memory import memory_limit
from wlra_compress.calibration.running.batches import Batch, device_of
from wlra_compress.calibration.running.modes import calibration_mode, seeded, uncompiled
from wlra_compress.calibration.running.outputs import widened
from wlra_compress.calibration.running.parsing import example_axis
from wlra_compress.calibration.scope import all_at_once, statistics_device
from wlra_compress.calibration.sums import Sums
from wlra_compress.calibration.trace import Trace, trace_model
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error, check_choice, check_count, check_number
from wlra_compress.layers import Site
from wlra_compress.layers.hooks import OwnHook
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.layers.surgery.sharding import Unsharded, is_sharded
from wlra_compress.layers.surgery.swap import unwrap
from wlra_compress.options import GatherOptions, flattened, option


@dataclass(frozen=True)
class LoopOptions:
    """The options of `record` that describe the caller's training loop."""

    every: int = option(1, "Record one forward pass in this many.")
    decay: float = option(1.0, "The share of the sums that survives each recorded step.")
    scaler: torch.amp.GradScaler | None = option(None, "The loop's scaler, to divide out.")
    accumulation: int = option(1, "The number that the loop divides each loss by.")
    reduction: str = option("mean", 'Whether the loop\'s loss is the batch\'s "mean" or "sum".')
    batch_dim: int = option(0, "The axis of the model's arguments that runs over examples.")

    def check(self) -> None:
        if check_number("decay", self.decay) > 1:
            raise Error(f"decay={self.decay} is above 1. Pass a share such as 0.99, or 1.")
        check_choice("reduction", self.reduction, ("mean", "sum"))
        check_count("every", self.every)
        check_count("accumulation", self.accumulation)
        check_count("batch_dim", self.batch_dim, least=0)


@flattened
@contextmanager
def record(model: nn.Module, *, gather: GatherOptions, loop: LoopOptions) -> Iterator[Statistics]:
    """Gather statistics of `model` from the backward passes in the block, and change no result.

    The statistics are ready when the block ends. The first step's calls run once more, in eval
    mode, to trace the layers. Gradients are those of your loss, so with a mean over tokens a long
    example counts for more than in `calibrate`.
    """
    check_choice("method", gather.method, NEEDS)
    model, needs = unwrap(model), NEEDS[gather.method]
    comm = Communicator(gather.group, device_of(model))
    if needs == Needs():
        raise Error(f"`method={gather.method!r}` uses no statistics. Call compress without record.")
    loop.check()
    recorder, statistics = _Recorder(model, needs, gather, loop), Statistics(gather.method)
    with recorder.hooks, uncompiled():
        recorder.start()
        yield statistics
    with comm.barrier_after():
        recorder.finish(statistics, comm)


@dataclass
class _Recorder:
    """The hooks of one `record` block, and the sums that they fill."""

    model: nn.Module
    needs: Needs
    options: GatherOptions
    loop: LoopOptions

    def __post_init__(self) -> None:
        self.hooks, self.device = ExitStack(), statistics_device(self.options.device)
        self.limit = memory_limit(self.options.max_memory, self.device or device_of(self.model))
        self._whole = Unsharded(self.model)
        with self._whole.applied():
            self._shadows = Shadows(self.model)
        with self._plain() as model:
            self.inventory = take_inventory(model, tables=True)
        self.inventory.select(self.options.targets, self.options.ignore)
        self._trace: Trace | None = None
        self._layers: dict[str, Site] = {}
        self._sums: Sums | None = None
        self._step: ForwardPass | None = None
        self._waiting: dict[ForwardPass, Tensor] = {}
        self._passes, self._calls, self._dim = 0, 0, self.loop.batch_dim
        self._first, self._following = self.model, self.hooks.enter_context(ExitStack())

    def start(self) -> None:
        self._inner = InnerCalls(self.model, self._dim, self._first_call)
        self.hooks.callback(self._inner.stop)

    def _first_call(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Take the first `module` that the loop calls as the one whose calls begin steps."""
        if module is self.model:
            self._inner.stop()
            batch = Batch(args, kwargs, kwargs.get("labels"), self._dim)
            sharded = is_sharded(self.model)
            with self._whole.applied():
                batch = batch.to(device_of(self.model)) if sharded else batch
                self._dim = self._dim or example_axis(self.model, batch) or 0
            with self._looking() as model:
                batch = replace(batch, dim=self._dim)
                trace = trace_model(model, self.inventory.traced, batch, self.needs.fisher)
            self._prepare(trace)
        # Otherwise the layers are chosen after the first step, which shows what else is called.
        self._first = module
        self._follow(self._layers or self.inventory.traced)
        self._begin_step(args, kwargs)

    def _follow(self, layers: dict[str, Site]) -> None:
        hooks, hook = self._following, OwnHook(self._next_call)
        hooks.enter_context(hooked(layers, self._watch))
        self._shadows.follow(hooks, lambda: self._step is not None)
        hooks.enter_context(self._first.register_forward_pre_hook(hook, with_kwargs=True))

    def _next_call(self, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if not torch.is_grad_enabled():
            return
        self._calls += 1
        # An inner network may be called several times in a step.
        usual = next(iter(self._inner.counts.values()))
        choosing = self._trace is None
        if self._waiting or (not choosing and self._calls >= usual):
            self._add_waiting()
            if choosing:
                self._follow(self._layers)
            self._begin_step(args, kwargs)

    def _begin_step(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        size = Batch(args, kwargs, kwargs.get("labels"), self._dim).size
        sampled = self._passes % self.loop.every == 0
        # An overflowed step has its gradients zeroed, and so drops out as padding does.
        self._step = ForwardPass(size, padded=True, on_gradient=self._queue) if sampled else None
        self._passes, self._calls = self._passes + 1, 0

    @contextmanager
    def _looking(self) -> Iterator[nn.Module]:
        """Yield the model for a pass of our own, which the recording does not see."""
        self._inner.stop()
        self._following.close()
        with self._plain() as model, seeded(0, model), calibration_mode(model):
            yield model

    @contextmanager
    def _plain(self) -> Iterator[nn.Module]:
        with self._whole.applied(), self._shadows.in_place() as model:
            yield model

    def finish(self, statistics: Statistics, comm: Communicator) -> None:
        """Pool the sums of all processes of `comm`, and write them into `statistics`."""
        self._add_waiting()
        counted = self._sums is not None and float(self._sums.examples) > 0
        shares = comm.gather([asdict(self._trace) if self._trace else None, counted])
        if not any(share[1] for share in shares):
            raise Error(
                "Nothing was recorded. Inside the block, call the model or its layers, and run "
                "backward on the loss. Steps whose gradients overflow do not count."
            )
        traces = [Trace(**share[0]) for share in shares if share[0]]
        if any((t.groups, t.outputs) != (traces[0].groups, traces[0].outputs) for t in traces):
            raise Error("The processes ran different layers. Pass group=False, or use calibrate.")
        sums = self._sums or self._prepare(traces[0])
        sums.check_finite("the recorded steps")
        statistics.trace = traces[0]
        sums.finish(comm, statistics)

    def _prepare(self, trace: Trace) -> Sums:
        with self._plain() as model:
            scope = all_at_once(model, self.options, trace, self.needs, self.limit)
        self._layers, self._trace = scope.watched, trace
        self._sums = Sums(scope, trace, self.needs, self.device)
        return self._sums

    def _watch(self, name: str, inputs: Tensor, output: Tensor) -> Tensor:
        return output if self._step is None else self._step.watch(name, inputs, output, copy=True)

    def _queue(self, step: ForwardPass) -> None:
        """Note the factor that turns this step's gradients into each example's own."""
        if step not in self._waiting:
            self._inner.stop()
            one = torch.ones((), device=device_of(self.model))
            scale = one if self.loop.scaler is None else self.loop.scaler.scale(one)
            size = step.size if self.loop.reduction == "mean" else 1
            self._waiting[step] = self.loop.accumulation * size / scale

    @torch.no_grad()
    def _add_waiting(self) -> None:
        """Add the steps whose backward passes have run. One that overflowed counts as none."""
        if self._waiting and self._trace is None:
            with self._looking() as model:
                trace = self._inner.trace(model, self.inventory.traced, self.needs.fisher)
            self._prepare(trace)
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
                if self.loop.decay < 1:
                    self._sums.decay_(torch.where(finite, self.loop.decay, 1.0))
                self._sums.examples += step.size * finite.float()
            self._sums.add(step)
            step.calls, step.counted = {}, True
        self._waiting.clear()


def _is_finite(call: Call) -> Tensor:
    assert call.gradient is not None
    return (widened(call.inputs).sum() + widened(call.gradient).sum()).isfinite()
