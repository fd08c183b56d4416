"""Measures how far compressing earlier layers has moved a layer's inputs and outputs."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, partial
from itertools import repeat

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.calibration import replay
from wlra_compress.calibration.moments import Moments, counted_rows
from wlra_compress.calibration.passes import Calibration
from wlra_compress.calibration.running.batches import ModelFailure
from wlra_compress.calibration.running.modes import calibration_mode
from wlra_compress.calibration.running.state import forgetting
from wlra_compress.calibration.running.tensor_cache import TensorCache
from wlra_compress.layers import Site
from wlra_compress.layers.product import ProductLayer, is_quantized
from wlra_compress.lowrank.precision import full_precision

_FEW_STEPS = 4
"""With no more steps than this, resuming would save a small model too little."""


@dataclass(frozen=True)
class Drift:
    """Moments of the inputs that a layer now gets, and of its residual: old output less new."""

    input_mean: Tensor
    input_covariance: Tensor
    residual_mean: Tensor
    residual_covariance: Tensor
    """(outputs, inputs): the covariance of the residual with the inputs."""


class DriftMeter:
    """Compares a model with its partly compressed self, one group of layers at a time.

    Each batch's two passes go on from where the last group left them, so all groups together cost
    about two passes. Between groups they are stored: `capacity` bytes in memory, the rest on disk.
    """

    def __init__(
        self,
        calibration: Calibration,
        names: Collection[str],
        tables: Mapping[str, Site],
        row_weights: Callable[[str], Iterable[Mapping[str, Tensor]]],
        capacity: int,
        ranks: Mapping[str, int],
    ) -> None:
        """`names` are to be replaced, after the users of `tables`, which are not refitted.

        `row_weights(name)` has the weights of that layer's rows, batch by batch. `ranks` are those
        of a `Scope`.
        """
        self._calibration, self._row_weights, self._capacity = calibration, row_weights, capacity
        self._ranks = ranks
        trace, layers = calibration.trace, calibration.layers
        once = [name for name in names if name in trace.positions and name not in trace.repeated]
        once = [name for name in once if layers[name].operation.maps_rows]
        self._steps = set(map(tuple, trace.grouped(once)))
        self._pending = [layers[name].module for group in trace.grouped(names) for name in group]
        self._places = {module: place for place, module in enumerate(self._pending)}
        sites = (*(layers[name] for name in names), *tables.values())
        self._replayer = replay.Replayer(calibration.model, {site.module for site in sites})
        self._suspended: list[TensorCache] = []
        self._summed: set[str] = set()
        self._reference: replay.ReferencePass | None = None
        few = 2 if calibration.large else _FEW_STEPS
        if len(self._steps) > few and (batch := next(iter(calibration), None)):
            with calibration_mode(calibration.model), calibration.precision():
                watched = {name: layers[name] for name in once}
                self._reference = replay.ReferencePass(calibration.model, watched, batch)

    def running(self) -> AbstractContextManager[None]:
        """Enter this once around all calls of `measure`.

        Its setup visits every layer, so doing it for each call would be quadratic in the depth.
        """
        return calibration_mode(self._calibration.model, frozen=False)

    def measure(
        self, group: list[str], stand_ins: Mapping[nn.Module, nn.Module], drifted: bool
    ) -> dict[str, Drift]:
        """Return nothing for layers that feed themselves, or whose rows the model routes."""
        # Before anything has drifted, only sampled inputs are worth another look.
        positions = self._calibration.trace.positions
        if tuple(group) not in self._steps or not (drifted or positions[group[0]] > 1):
            return {}
        layers, comm = [self._calibration.layers[name] for name in group], self._calibration.comm
        moments = None
        with self._replayer.routing(), self._calibration.precision(), torch.no_grad():
            if self._reference:
                try:
                    moments = self._moments(layers, stand_ins)
                except (ModelFailure, replay.ResumeMismatch) as failure:
                    if failure.cause == "out of memory":
                        raise
                    # A model that keeps state outside of its local variables cannot be resumed.
                    self._reference, self._suspended = None, []
                    self._calibration.resumable = False
            if not self._reference:
                with forgetting(self._calibration.model):
                    moments = self._moments(layers, stand_ins)
        paired = comm.gather(None if moments is None else len(moments.cross))
        if moments is None or len(set(paired)) > 1:
            return {}
        moments.finish_(comm)
        with torch.no_grad(), full_precision(moments.mean.device):
            return dict(zip(group, _drifts(layers, moments), strict=True))

    def _moments(
        self, layers: list[Site], stand_ins: Mapping[nn.Module, nn.Module]
    ) -> Moments | None:
        """Sum up the new inputs, paired with the layers' residuals.

        Where those come from the inputs' drift alone, and that is narrower, it takes their place.
        """
        first, outputs = layers[0], sum(layer.shape[0] for layer in layers)
        like, width = first.parameter.new_empty(0, dtype=first.dtype), first.shape[1]
        rank = self._ranks.get(first.name, 0)
        by_inputs = outputs > width and first.name not in self._summed and not rank
        moments = Moments(width, like, width if by_inputs else outputs, rank)
        row_weights, rough = self._row_weights(first.name), self._calibration.rounds
        affine = [(s.matrix(), None if s.bias is None else s.bias.to(like)) for s in layers]
        readings = zip(self._readings(layers, stand_ins), row_weights, strict=True)
        for (size, old, new), kept in readings:
            weights = kept.get(first.name)
            if weights is None or not _aligned(old, new, layers, len(weights), size):
                return None
            assert old.inputs is not None and new.inputs is not None
            if by_inputs and new.skip_sum is not None:
                self._summed.add(first.name)
                return self._moments(layers, stand_ins)
            weights, rows = counted_rows(weights.to(like))
            assert weights is not None
            with full_precision(like.device):
                step, chunks = first.operation.rows_at_once, first.operation.input_chunks
                if by_inputs:
                    pairs: Iterable[Tensor] = chunks(old.inputs.to(like) - new.inputs, rows)
                else:
                    aims = [s.operation.some_outputs(_aim(s, old, new), rows) for s in layers]
                    pairs = torch.cat(aims, 1).split(step)
                parts = chunks(new.inputs.to(like), rows), weights.split(step), pairs
                for inputs, own, paired in zip(*parts, strict=True):
                    if not by_inputs:
                        # Rounded or sketched sums are too rough to take this off afterwards.
                        paired -= torch.cat([F.linear(inputs, *each) for each in affine], 1)
                    moments.add(inputs, own, paired, rough)
        return moments

    def _readings(
        self, layers: list[Site], stand_ins: Mapping[nn.Module, nn.Module]
    ) -> Iterator[tuple[int, replay.Reading, replay.Reading]]:
        """Yield each batch's size, its dense reading and its new one."""
        modules = [layer.module for layer in layers]
        pending = set(self._pending[self._places[modules[-1]] + 1 :])
        # A pass from the start calls all layers, which would hold the whole model decoded.
        calls = _decoding_once(stand_ins) if self._reference else stand_ins
        # Two stores are read while two are written, and seldom are all four large.
        stores = [TensorCache(self._capacity // 3) for _ in range(2)]
        starts = zip(*self._suspended, strict=True) if self._suspended else repeat((None, None))
        for index, (batch, start) in enumerate(zip(self._calibration, starts, strict=False)):
            dense, changed = (
                replay.Resumption(point, store, pending) if self._reference else None
                for point, store in zip(start, stores, strict=True)
            )
            old = self._replayer.outputs(batch, modules, dense)
            if index == 0 and self._reference:
                self._reference.check(old, modules)
            yield (
                batch.size,
                old,
                self._replayer.inputs(self._calibration.drifted(batch), old, calls, changed),
            )
        self._suspended = stores if self._reference else []


def _decoding_once(layers: Mapping[nn.Module, nn.Module]) -> replay.StandIns:
    """Let each quantized linear layer decode its weights at its first call, not for every batch."""
    unpacked = cache(ProductLayer.unpacked)

    def run(layer: ProductLayer, input: Tensor) -> Tensor:
        return unpacked(layer)(input)

    return {
        module: partial(run, new) if is_quantized(new) and new.operation.kind == "linear" else new
        for module, new in layers.items()
    }


def _aligned(
    old: replay.Reading, new: replay.Reading, layers: list[Site], rows: int, size: int
) -> bool:
    """Tell whether both passes, and the calibration before them, gave the layers `rows` rows."""
    if rows % size or new.inputs is None or len(old.outputs) < len(layers):
        return False
    inputs = layers[0].operation.input_rows(new.inputs.to("meta"))
    return inputs.numel() == rows * layers[0].shape[1] and all(
        old.outputs[layer.module].numel() == rows * layer.shape[0] for layer in layers
    )


def _aim(layer: Site, old: replay.Reading, new: replay.Reading) -> Tensor:
    # A layer that writes to a residual stream can also make up for the stream's own drift.
    if old.skip_sum is not None and new.skip_sum is not None:
        return old.skip_sum.to(layer.dtype) - new.skip_sum.to(layer.dtype)
    return old.outputs[layer.module].to(layer.dtype)


def _drifts(layers: list[Site], moments: Moments) -> Iterator[Drift]:
    """Give each layer its part of the residual, or what it makes of the inputs' drift."""
    sizes, paired = [layer.shape[0] for layer in layers], (moments.paired_mean, moments.cross)
    if len(moments.cross) < sum(sizes):
        parts = [[layer.matrix() @ each for layer in layers] for each in paired]
    else:
        parts = [list(each.split(sizes)) for each in paired]
    for residual in zip(*parts, strict=True):
        yield Drift(moments.mean, moments.covariance, *residual)
