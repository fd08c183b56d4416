"""Measures how far compressing earlier layers has moved a layer's inputs and outputs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from wlra_compress.calibration.batches import Batch
from wlra_compress.calibration.calibrate import Calibration
from wlra_compress.calibration.moments import Moments
from wlra_compress.calibration.replay import Reading, Replayer
from wlra_compress.calibration.state import full_precision
from wlra_compress.errors import Error
from wlra_compress.layers import Adapter

RESIDUAL = True
_FEW_STEPS = 4
"""With no more steps than this, keeping outputs would save too little to be worth memory."""


@dataclass(frozen=True)
class Drift:
    """Moments of the inputs that a layer now gets, and of what its output now lacks."""

    input_mean: Tensor
    input_covariance: Tensor
    lack_mean: Tensor
    lack_by_input: Tensor
    """The (outputs, inputs) covariance of the two."""


class DriftMeter:
    """Compares an `observed` model with its partly compressed self, a group of layers at a time."""

    def __init__(
        self, calibration: Calibration, layers: Mapping[str, Adapter], names: list[str], room: int
    ) -> None:
        """`layers` are all that were calibrated, and `names` those that will be replaced."""
        self._calibration, self._layers = calibration, layers
        trace = calibration.trace
        once = [name for name in names if name in trace.positions and name not in trace.repeated]
        self._steps = trace.grouped(once)
        modules = {layers[name].module for name in once}
        others = {layers[name].module for name in names} - modules
        self._replayer = Replayer(calibration.model, modules, others, room)
        first = next(iter(calibration), None)
        if (
            len(self._steps) <= _FEW_STEPS
            or not first
            or not self._skipping_is_safe(first, modules, others)
        ):
            self._replayer.room = 0

    def measure(
        self,
        group: list[str],
        stand_ins: Mapping[nn.Module, nn.Module],
        row_weights: Iterable[Mapping[str, Tensor]],
    ) -> dict[str, Drift]:
        """Return nothing for layers that feed themselves, or whose rows the model routes."""
        if group not in self._steps:
            return {}
        key = next(
            full[0] for full in self._calibration.trace.grouped(self._layers) if group[0] in full
        )
        layers = [self._layers[name] for name in group]
        modules, widths = [layer.module for layer in layers], [layer.shape[0] for layer in layers]
        like = layers[0].parameter.new_empty(0, dtype=layers[0].dtype)
        moments, aligned = Moments(layers[0].shape[1], like, paired=sum(widths)), True
        for index, (batch, weights) in enumerate(zip(self._calibration, row_weights, strict=True)):
            before = self._replayer.read(batch, modules, {}, key=(index, "dense"))
            after = self._replayer.read(batch, modules, stand_ins, key=(index, "compressed"))
            aligned = _aligned(before, after, layers, weights.get(key), batch.size)
            if not aligned:
                break
            assert after.inputs is not None
            with full_precision(like.device):
                rows = layers[0].input_rows(after.inputs.to(like))
                lack = torch.cat([_lack(layer, before, after) for layer in layers], dim=1)
                moments.add(rows.reshape(len(lack), -1), weights[key].to(like), lack)
        if not all(self._calibration.team.gather(aligned)):
            return {}
        moments.finish_(self._calibration.team)
        parts = zip(
            group, moments.paired_mean.split(widths), moments.cross.split(widths), strict=True
        )
        return {name: Drift(moments.mean, moments.scatter, *lack) for name, *lack in parts}  # type: ignore[arg-type, misc]

    def _skipping_is_safe(self, batch: Batch, once: set[nn.Module], others: set[nn.Module]) -> bool:
        """Rehearse on one batch: a module with side effects cannot be skipped."""
        plain = Replayer(self._calibration.model, once, others, room=0)
        modules = [self._layers[group[0]].module for group in self._steps]
        expected = plain.read(batch, modules, {}, key=None).outputs
        try:
            for module in modules:
                found = self._replayer.read(batch, [module], {}, key=None).outputs
                if module not in found or not torch.equal(found[module], expected[module]):
                    return False
        except Error:
            return False
        finally:
            self._replayer.forget(None)
        return True


def _aligned(
    before: Reading, after: Reading, layers: list[Adapter], weights: Tensor | None, size: int
) -> bool:
    if weights is None or len(weights) % size:
        return False
    return all(
        layer.module in reading.outputs
        and reading.outputs[layer.module].numel() == len(weights) * layer.shape[0]
        for layer in layers
        for reading in (before, after)
    )


def _lack(layer: Adapter, before: Reading, after: Reading) -> Tensor:
    old, new = before.outputs[layer.module], after.outputs[layer.module]
    # A layer that writes to a residual stream can also make up for the stream's own drift.
    if RESIDUAL and before.residual_sum is not None and after.residual_sum is not None:
        old, new = before.residual_sum, after.residual_sum
    return layer.output_rows(old.to(layer.dtype) - new.to(layer.dtype)).reshape(-1, layer.shape[0])
