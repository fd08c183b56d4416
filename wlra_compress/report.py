"""What a compression did, layer by layer."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import nn

from wlra_compress.calibration.trace import Trace
from wlra_compress.latency import Latency, measure_latency
from wlra_compress.layers import CompressedLayer, Inventory, Site, stored_numbers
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
        timed = self.latency.layers if self.latency else {}
        changed = (layer for layer in self.layers if layer.rank is not None)
        costs = {c.name: (c.multiply_adds_before, c.multiply_adds_after) for c in changed} | timed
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
        derived = (name for name, value in vars(Report).items() if isinstance(value, property))
        return json.loads(
            json.dumps(asdict(self) | {name: getattr(self, name) for name in derived})
        )

    def __str__(self) -> str:
        header = ["layer", "shape", "rank", "stored numbers", "multiply-adds", "error", "note"]
        rows = [
            [r.name, " x ".join(map(str, r.shape or "")), r.rank or "-", *_figures(r), r.note]
            for r in self.layers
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
    layers = tuple(
        _describe(name, module, inventory.users.get(name), trace, solved.get(name), plan.reasons)
        for name, module in inventory.modules.items()
    )
    saved = sum(layer.parameters_before - layer.parameters_after for layer in layers)
    return Report(method, layers, before, before - saved, (plan.targeted - saved) / plan.targeted)


def _describe(
    name: str,
    module: nn.Module,
    site: Site | None,
    trace: Trace,
    solved: Solved | None,
    reasons: Mapping[str, str],
) -> LayerReport:
    positions = trace.positions.get(name, 1)
    work = round(positions * site.multiply_adds()) if site else 0
    stored = stored_numbers(module)
    if site and site.attribute != "weight":
        stored = site.numbers + (0 if site.bias is None else site.shape[0])
    shape = site.shape if site else None
    if solved is None or not isinstance(new := solved.layer, CompressedLayer):
        kind, note = module._get_name(), reasons[name] + ("; refitted" if solved else "")
        return LayerReport(name, kind, shape, None, stored, stored, work, work, None, note)
    counts = stored, stored_numbers(new), work, round(positions * new.multiply_adds())
    note = "; ".join(filter(None, (solved.note, new.note)))
    return LayerReport(name, new._get_name(), shape, new.rank, *counts, solved.error, note)


def _figures(part: LayerReport | Report) -> list[str]:
    def change(before: int, after: int) -> str:
        return f"{before:,}" if before == after else f"{before:,} -> {after:,}"

    return [
        change(part.parameters_before, part.parameters_after),
        change(part.multiply_adds_before, part.multiply_adds_after),
        "-" if part.error is None else f"{part.error:.3f}",
    ]
