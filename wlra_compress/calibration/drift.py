"""Measures how far compressing earlier layers has moved a layer's inputs and outputs."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from wlra_compress.calibration.moments import Moments
from wlra_compress.calibration.passes import Calibration
from wlra_compress.calibration.replay import Reading, Replayer
from wlra_compress.errors import Error
from wlra_compress.layers import Site
from wlra_compress.lowrank.precision import full_precision
from wlra_compress.running.modes import calibration_mode

_FEW_STEPS = 4
"""With no more steps than this, keeping outputs would save too little to be worth memory."""


@dataclass(frozen=True)
class Drift:
    """Moments of the inputs that a layer now gets, and of its residual: old output less new."""

    input_mean: Tensor
    input_covariance: Tensor
    residual_mean: Tensor
    residual_covariance: Tensor
    """(outputs, inputs): the covariance of the residual with the inputs."""


class DriftMeter:
    """Compares a model with its partly compressed self, one group of layers at a time."""

    def __init__(
        self,
        calibration: Calibration,
        names: Collection[str],
        tables: Collection[str],
        row_weights: Callable[[str], Iterable[Mapping[str, Tensor]]],
        capacity: int,
    ) -> None:
        """`names` are to be replaced, after the users of `tables`, which are not refitted.

        `row_weights(name)` has the weights of that layer's rows, batch by batch.
        """
        self._calibration, self._row_weights = calibration, row_weights
        trace, layers = calibration.trace, calibration.layers
        once = [name for name in names if name in trace.positions and name not in trace.repeated]
        self._steps = trace.grouped(once)
        self._once = {layers[name].module for name in once}
        others = {layers[name].module for name in (*names, *tables)} - self._once
        self._replayer = Replayer(calibration.model, self._once, others, capacity)
        with calibration_mode(calibration.model):
            if len(self._steps) <= _FEW_STEPS or not self._skipping_is_safe():
                self._replayer.capacity = 0

    def measure(
        self, group: list[str], stand_ins: Mapping[nn.Module, nn.Module]
    ) -> dict[str, Drift]:
        """Return nothing for layers that feed themselves, or whose rows the model routes."""
        if group not in self._steps:
            return {}
        layers, comm = [self._calibration.layers[name] for name in group], self._calibration.comm
        modules, widths = [layer.module for layer in layers], [layer.shape[0] for layer in layers]
        like = layers[0].parameter.new_empty(0, dtype=layers[0].dtype)
        moments, aligned = Moments(layers[0].shape[1], like, paired=sum(widths)), True
        pending = self._once - stand_ins.keys()
        later, row_weights = pending - set(modules), self._row_weights(group[0])
        with calibration_mode(self._calibration.model):
            for index, (batch, kept) in enumerate(zip(self._calibration, row_weights, strict=True)):
                before = self._replayer.read(batch, modules, {}, later, key=(index, "dense"))
                after = self._replayer.read(batch, modules, stand_ins, pending, key=(index, "new"))
                weights = kept.get(group[0])
                if weights is None or not _aligned((before, after), layers, weights, batch.size):
                    aligned = False
                    break
                assert after.inputs is not None
                with full_precision(like.device):
                    rows = layers[0].operation.input_rows(after.inputs.to(like))
                    residual = torch.cat(
                        [_residual(layer, before, after) for layer in layers], dim=1
                    )
                    moments.add(rows.reshape(len(residual), -1), weights.to(like), residual)
        if not all(comm.gather(aligned)):
            return {}
        moments.finish_(comm)
        means, crosses = moments.paired_mean.split(widths), moments.cross.split(widths)
        return {
            name: Drift(moments.mean, moments.scatter, mean, cross)
            for name, mean, cross in zip(group, means, crosses, strict=True)
        }

    def _skipping_is_safe(self) -> bool:
        """Rehearse on one batch: a module with side effects cannot be skipped."""
        batch = next(iter(self._calibration), None)
        if batch is None:
            return False
        modules = [self._calibration.layers[group[0]].module for group in self._steps]
        try:
            expected = self._replayer.read(batch, modules, {}, self._once, key=None).outputs
            for index, module in enumerate(modules):
                found = self._replayer.read(
                    batch, [module], {}, modules[index + 1 :], key=None
                ).outputs
                if module not in found or not torch.equal(found[module], expected[module]):
                    return False
        except Error:
            return False
        finally:
            self._replayer.forget(None)
        return True


def _aligned(readings: Iterable[Reading], layers: list[Site], weights: Tensor, size: int) -> bool:
    return len(weights) % size == 0 and all(
        layer.module in reading.outputs
        and reading.outputs[layer.module].numel() == len(weights) * layer.shape[0]
        for reading in readings
        for layer in layers
    )


def _residual(layer: Site, before: Reading, after: Reading) -> Tensor:
    old, new = before.outputs[layer.module], after.outputs[layer.module]
    # A layer that writes to a residual stream can also make up for the stream's own drift.
    if before.skip_sum is not None and after.skip_sum is not None:
        old, new = before.skip_sum, after.skip_sum
    return layer.operation.output_rows(old.to(layer.dtype) - new.to(layer.dtype)).reshape(
        -1, layer.shape[0]
    )
