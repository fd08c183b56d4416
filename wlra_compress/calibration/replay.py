"""Runs a model only as far as some layers, and reads what they receive and return."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from wlra_compress.calibration.hooks import hooked, only_input
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.resuming import Resumable, Suspended
from wlra_compress.calibration.running.tensor_cache import TensorCache
from wlra_compress.errors import Error
from wlra_compress.layers import Site
from wlra_compress.layers.compressed import compressed_layers

ADDITIONS = {torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__radd__, Tensor.__iadd__}
_SAMPLES = 1024

StandIns: TypeAlias = Mapping[nn.Module, Callable[..., Any]]
"""What is called in the place of each of some layers."""


@dataclass
class Reading:
    """What some layers that share an input received and returned."""

    inputs: Tensor | None = None
    outputs: dict[nn.Module, Tensor] = field(default_factory=dict)
    skip_sum: Tensor | None = None
    """The last layer's output plus whatever the model adds it to next, if it does."""


class StopForward(BaseException):
    """Ends a forward pass early, through any `except Exception` in the model."""


class _Follower(TorchFunctionMode):
    """Follows a tensor to its first use, and stops there."""

    def __init__(self, reading: Reading, followed: Tensor) -> None:
        super().__init__()
        self._reading, self._followed = reading, followed

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        followed, version = self._followed, self._followed._version
        result = func(*args, **(kwargs or {}))
        if not any(leaf is followed for leaf in tree_leaves((args, kwargs))):
            return result
        if func in ADDITIONS and not kwargs and args[0] is not args[1]:
            self._reading.skip_sum = result if result.shape == followed.shape else None
        elif followed._version == version and (result is followed or not _has_values(result)):
            # A look at its shape, or a dropout that is off.
            return result
        raise StopForward


@dataclass(frozen=True)
class Resumption:
    """Where a run starts, and where the point that the next one starts from is stored."""

    start: Suspended | None
    store: TensorCache
    pending: Collection[nn.Module]
    """The layers that a later run may read or stand in for, which that point must come before."""


class Replayer:
    """Reads some of `layers` at a time, from the model as it is or with stand-ins in it."""

    def __init__(self, model: nn.Module, layers: Collection[nn.Module]) -> None:
        self._model = model
        # A compressed layer hands addresses to the kernel, so its call is logged as a whole.
        layers = {*layers, *compressed_layers(model).values()}
        routed = (m for m in model.modules() if not layers.isdisjoint(m.modules()))
        self._routes = [(vars(m), partial(self._forward, m, self._forward_of(m))) for m in routed]
        self._run: _Run | None = None

    @contextmanager
    def routing(self) -> Iterator[None]:
        """Enter this around calls of `outputs` and `inputs`. It intercepts each `forward`."""
        own = [(held, held["forward"]) for held, _ in self._routes if "forward" in held]
        try:
            for held, route in self._routes:
                held["forward"] = route
            yield
        finally:
            for held, _ in self._routes:
                held.pop("forward", None)
            for held, forward in own:
                held["forward"] = forward

    def _forward(self, module: nn.Module, dense: Any, /, *args: Any, **kwargs: Any) -> Any:
        if self._run is None:
            return dense(*args, **kwargs)
        return self._run.forward(module, dense, *args, **kwargs)

    def _forward_of(self, module: nn.Module) -> Callable[..., Any]:
        """Run a plain Sequential by halves, so that resuming skips a finished half at once."""
        if getattr(whole := module.forward, "__func__", None) is not nn.Sequential.forward:
            return whole
        steps: list[Any] = list(module)  # type: ignore[call-overload]

        def run(active: _Run, start: int, stop: int, input: Any) -> Any:
            if stop - start <= 1:
                return steps[start](input) if steps else input
            middle = (start + stop) // 2
            for half in ((start, middle), (middle, stop)):
                input = active.call((module, *half), run, active, *half, input)
            return input

        return lambda input: run(self._run, 0, len(steps), input) if self._run else whole(input)

    def _go(self, run: "_Run", batch: Batch) -> None:
        self._run = run
        try:
            run.go(self._model, batch)
        finally:
            self._run = None

    def outputs(
        self, batch: Batch, layers: Collection[nn.Module], resumption: Resumption | None
    ) -> Reading:
        """Run the model as it is, until all of `layers` have returned."""
        reading = Reading()

        def read(run: _Run, module: nn.Module, compute: Callable[[], Any], inputs: Tensor) -> Any:
            if reading.inputs is None:
                with torch._C.DisableTorchFunction():
                    reading.inputs = inputs.clone()
            output = compute()
            if len(reading.outputs) + 1 == len(layers):
                run.suspend()
            with torch._C.DisableTorchFunction():
                reading.outputs[module] = output.clone()
            if len(layers) == 1:
                run.stack.enter_context(_Follower(reading, output))
            elif len(reading.outputs) == len(layers):
                raise StopForward
            return output

        self._go(_Run(layers, read, {}, resumption), batch)
        return reading

    def inputs(
        self,
        batch: Batch,
        dense: Reading,
        stand_ins: StandIns,
        resumption: Resumption | None,
    ) -> Reading:
        """Run with `stand_ins` as far as the layers of `dense`, whose arithmetic is spared.

        A `skip_sum` is that of an output of zeros.
        """
        reading = Reading()

        def read(run: _Run, module: nn.Module, compute: Callable[[], Any], inputs: Tensor) -> Any:
            run.suspend()
            reading.inputs = inputs.clone()
            if dense.skip_sum is None:
                raise StopForward
            output = torch.zeros_like(dense.outputs[module])
            run.stack.enter_context(_Follower(reading, output))
            return output

        self._go(_Run(dense.outputs, read, stand_ins, resumption), batch)
        return reading


@dataclass
class _Run:
    """One forward pass, in which the first call of each of `layers` goes to `read`."""

    layers: Collection[nn.Module]
    read: Callable[["_Run", nn.Module, Callable[[], Any], Tensor], Any]
    stand_ins: StandIns
    resumption: Resumption | None

    def go(self, model: nn.Module, batch: Batch) -> None:
        self._log = Resumable(self.resumption.start if self.resumption else None)
        self._unread, self._stored, self.stack = set(self.layers), False, ExitStack()
        with torch.no_grad(), self.stack, suppress(StopForward):
            fed = batch.map(partial(self.call, "input", torch.clone))
            if self.resumption:
                self.stack.enter_context(self._log)
            fed.run(model)
        if self.resumption and not self._stored:
            self.resumption.store.append(None)

    def suspend(self) -> None:
        if self.resumption and (suspended := self._log.suspend()):
            self.resumption.store.append(suspended)
            self._stored = True

    def call(self, key: object, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        compute = partial(function, *args, **kwargs)
        return self._log.call(key, compute) if self.resumption else compute()

    def forward(
        self, module: nn.Module, dense: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        if self.resumption and module in self.resumption.pending:
            self.suspend()
        forward = partial(self.stand_ins.get(module, dense), *args, **kwargs)
        compute = partial(self.call, module, forward)
        if module not in self._unread:
            return compute()
        self._unread.remove(module)
        return self.read(self, module, compute, only_input(args, kwargs))


def _has_values(result: Any) -> bool:
    return any(isinstance(leaf, Tensor) and leaf.numel() for leaf in tree_leaves(result))


class ResumeMismatch(Error):
    """The model keeps state that a resumed pass does not rebuild."""


class ReferencePass(TorchFunctionMode):
    """Samples each layer's output in a whole pass over `batch`, and the first sum that it is in."""

    def __init__(self, model: nn.Module, layers: Mapping[str, Site], batch: Batch) -> None:
        super().__init__()
        self._outputs: dict[nn.Module, Tensor] = {}
        self._sums: dict[nn.Module, Tensor] = {}
        self._unsummed: dict[Tensor, nn.Module] = {}

        def note(name: str, inputs: Tensor, output: Tensor) -> Tensor:
            self._outputs[layers[name].module] = _sample(output)
            self._unsummed[output] = layers[name].module
            return output

        with torch.no_grad(), hooked(layers, note), suppress(Error), self:
            batch.run_on_copy(model)
        self._unsummed.clear()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for part in args if func in ADDITIONS else ():
            if isinstance(part, Tensor) and part in self._unsummed:
                self._sums[self._unsummed.pop(part)] = _sample(result)
        return result

    def check(self, reading: Reading, modules: list[nn.Module]) -> None:
        pairs = [(self._outputs.get(module), reading.outputs.get(module)) for module in modules]
        if reading.skip_sum is not None:
            pairs.append((self._sums.get(modules[0]), reading.skip_sum))
        if not all(_near(expected, found) for expected, found in pairs if expected is not None):
            raise ResumeMismatch("A resumed pass differs from a whole one.")


def _sample(values: Tensor) -> Tensor:
    return values.flatten()[:: values.numel() // _SAMPLES | 1].clone()


def _near(expected: Tensor, values: Tensor | None) -> bool:
    if values is None or (found := _sample(values)).shape != expected.shape:
        return False
    allowed = torch.finfo(expected.dtype).eps ** 0.5 * expected.float().norm()
    return bool((found - expected).float().norm() <= allowed)
