"""What a compression did, layer by layer."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import nn

from wlra_compress.calibration.trace import Trace
from wlra_compress.latency import Latency, measure_latency
from wlra_compress.layers import (
    Adapter,
    FactorizedLayer,
    Inventory,
    ReweightedLinear,
    stored_numbers,
)
from wlra_compress.lowrank import LowRankWeights
from wlra_compress.planning.factorizer import Solved
from wlra_compress.planning.plan import Plan
from wlra_compress.tables import printable, table


@dataclass(frozen=True)
class LayerReport:
    """One layer. Parameters count the bias and W; multiply-adds are for one example."""

    name: str
    kind: str
    shape: tuple[int, int] | None
    """(outputs, inputs), or None for a layer that cannot be seen as a matrix."""
    rank: int | None
    """None where the layer kept its size, and `note` then says why."""
    parameters_before: int
    parameters_after: int
    multiply_adds_before: int
    multiply_adds_after: int
    error: float | None
    """The weighted error over the weighted norm, in the method's own weights."""
    note: str


@dataclass(frozen=True)
class Report:
    """Prints as a table. `to_dict` gives the same for JSON."""

    method: str
    layers: tuple[LayerReport, ...]
    parameters_before: int
    parameters_after: int
    """All that the model stores in parameters and in W."""
    kept: float
    """The share of the targeted layers' weights that remains."""
    drop: float | None = None
    """What the metric lost on the validation data, after a search by `max_drop`."""
    latency: Latency | None = None

    @property
    def compression(self) -> float:
        return self.parameters_before / self.parameters_after

    @property
    def multiply_adds_before(self) -> int:
        return sum(layer.multiply_adds_before for layer in self.layers)

    @property
    def multiply_adds_after(self) -> int:
        return sum(layer.multiply_adds_after for layer in self.layers)

    @property
    def error(self) -> float | None:
        """The root mean square of the errors of the compressed layers."""
        squares = [layer.error**2 for layer in self.layers if layer.error is not None]
        return (sum(squares) / len(squares)) ** 0.5 if squares else None

    @property
    def warnings(self) -> list[str]:
        """Name what is smaller but not faster: as timed, or else by its arithmetic."""
        changed = [layer for layer in self.layers if layer.rank is not None]
        timed = self.latency.layers if self.latency else {}
        costs = {
            layer.name: timed.get(
                layer.name, (layer.multiply_adds_before, layer.multiply_adds_after)
            )
            for layer in changed
        }
        return [
            f"Layer {name!r} is smaller but not faster: it takes {after / before:.2f}x the "
            f"{'time' if name in timed else 'arithmetic'}."
            for name, (before, after) in costs.items()
            if after >= before > 0
        ]

    def timed(self, dense: nn.Module, small: nn.Module, batch: Any) -> "Report":
        """Return this report with the measured latency of both models on one `batch`."""
        names = [layer.name for layer in self.layers if layer.rank is not None]
        return replace(self, latency=measure_latency(dense, small, batch, names))

    def to_dict(self) -> dict[str, Any]:
        derived = (
            "compression",
            "multiply_adds_before",
            "multiply_adds_after",
            "error",
            "warnings",
        )
        return _plain(asdict(self)) | {name: getattr(self, name) for name in derived}

    def __str__(self) -> str:
        header = ["layer", "shape", "rank", "stored numbers", "multiply-adds", "error", "note"]
        rows = [
            [
                layer.name,
                " x ".join(map(str, layer.shape or "")),
                layer.rank or "-",
                *_figures(layer),
                layer.note,
            ]
            for layer in self.layers
        ]
        lines = [
            table(header, [*rows, ["whole model", "", "", *_figures(self), ""]], "<>>>>><"),
            f"{self.method}: {self.compression:.2f}x fewer stored numbers, "
            f"{self.kept:.1%} of the targeted weights kept",
        ]
        if self.drop is not None:
            lines.append(f"Drop on the validation data: {self.drop:.4g}")
        if self.latency:
            before, after = self.latency.seconds_before, self.latency.seconds_after
            lines.append(
                f"Latency: {1e3 * before:,.2f} ms -> {1e3 * after:,.2f} ms, "
                f"{before / after:.2f}x as fast"
            )
        return "\n".join([*lines, *(f"Warning: {printable(text)}" for text in self.warnings)])

    __repr__ = __str__


def build_report(
    method: str,
    before: int,
    inventory: Inventory,
    trace: Trace,
    plan: Plan,
    solved: Mapping[str, Solved],
) -> Report:
    """Describe a model of `before` stored numbers as it will be with `solved` in it."""
    shown = inventory.shown
    layers = tuple(
        _describe(name, module, shown.get(name), trace, solved.get(name), plan.reasons)
        for name, module in inventory.modules.items()
    )
    saved = sum(layer.parameters_before - layer.parameters_after for layer in layers)
    return Report(method, layers, before, before - saved, (plan.targeted - saved) / plan.targeted)


def _describe(
    name: str,
    module: nn.Module,
    adapter: Adapter | None,
    trace: Trace,
    solved: Solved | None,
    reasons: Mapping[str, str],
) -> LayerReport:
    positions = trace.positions.get(name, 1)
    work = round(positions * adapter.multiply_adds()) if adapter else 0
    stored = stored_numbers(module)
    shape = adapter.shape if adapter else None
    if solved is None or not isinstance(solved.layer, FactorizedLayer):
        kind, note = type(module).__name__, reasons[name] + ("; refitted" if solved else "")
        return LayerReport(name, kind, shape, None, stored, stored, work, work, None, note)
    new, notes = solved.layer, [solved.note]
    weights = new.weights if isinstance(new, ReweightedLinear) else None
    if isinstance(weights, LowRankWeights) and weights.rank > 1:
        notes.append(f"a W of rank {weights.rank} saves storage, not arithmetic")
    return LayerReport(
        name=name,
        kind=type(new).__name__,
        shape=shape,
        rank=new.rank,
        parameters_before=stored,
        parameters_after=stored_numbers(new),
        multiply_adds_before=work,
        multiply_adds_after=round(positions * new.multiply_adds()),
        error=solved.error,
        note="; ".join(filter(None, notes)),
    )


def _figures(part: LayerReport | Report) -> list[str]:
    def change(before: int, after: int) -> str:
        return f"{before:,}" if before == after else f"{before:,} -> {after:,}"

    return [
        change(part.parameters_before, part.parameters_after),
        change(part.multiply_adds_before, part.multiply_adds_after),
        "-" if part.error is None else f"{part.error:.3f}",
    ]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value
