"""What a compression did, layer by layer."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from torch import nn

from wlra_compress.calibration.running.batches import Forward
from wlra_compress.calibration.trace import Trace
from wlra_compress.layers import CompressedLayer, Site, saved_bytes, stored_bytes, stored_numbers
from wlra_compress.layers.compressed import bytes_of
from wlra_compress.layers.matrices import EntropyMatrix
from wlra_compress.layers.sites.loose import table_shape
from wlra_compress.layers.surgery.copying import Edit
from wlra_compress.layers.surgery.inventory import owner_of
from wlra_compress.layers.surgery.selection import Inventory
from wlra_compress.pipeline import report_text
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.latency import Latency, measure_latency
from wlra_compress.pipeline.solving.blocks import Solution, Solved
from wlra_compress.pipeline.verdict import Verdict
from wlra_compress.pipeline.verdict.wording import why_undecided


@dataclass(frozen=True)
class LayerReport:
    """One layer. Parameters include biases and Fisher weights. Multiply-adds are per example."""

    name: str
    kind: str
    shape: tuple[int, int] | None
    """(outputs, inputs), or None for a layer that cannot be seen as a matrix."""
    rank: int | None
    """None if it has no factors. If `bits` is empty too, `note` says why it is not compressed."""
    parameters_before: int
    parameters_after: int
    multiply_adds_before: int
    multiply_adds_after: int
    error: float | None
    """The weighted error over the weighted norm, in the method's own weights."""
    note: str
    bytes_before: int = 0
    bytes_after: int = 0
    bits: tuple[int, ...] = ()
    """The width of each quantized matrix: one, two factors', or those of a table's row bands."""
    few_rows: int | None = None
    """The effective number of rows that calibrated it, if that is less than its inputs."""


@dataclass(frozen=True)
class Report:
    """Prints as a verdict and a table. `to_dict` gives the same for JSON."""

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
    bytes_before: int = 0
    bytes_after: int = 0
    """Every tensor of the saved model."""
    distilled: str = ""
    """What matching the quantized layers to the dense model did."""
    other_multiply_adds: int | None = None
    """The work outside of the layers, such as attention's. Only `keep_flops` counts it."""
    verdict: Verdict = field(default_factory=Verdict)
    notes: tuple[str, ...] = ()
    """Where the run took a slower way."""
    memory_bytes: int = 0
    """Every tensor of the loaded model. The file has vectors in 16 bits, and any entropy coding."""
    share_of_harm: float | None = None
    """Where no size was given: the loss at the chosen one, over the loss that counts as harm."""
    solves: int = 1
    """How many sizes were tried."""

    @property
    def change_warning(self) -> str:
        """Say that the model is likely harmed, if it is."""
        return report_text.harm(self) if self.harmed else ""

    @property
    def shrink(self) -> float:
        """How many times fewer bytes the model takes."""
        return self.bytes_before / max(1, self.bytes_after)

    @property
    def other_bytes_before(self) -> int:
        """The bytes outside of the layers: norms, other vectors and buffers."""
        return self.bytes_before - sum(layer.bytes_before for layer in self.layers)

    @property
    def other_bytes_after(self) -> int:
        return self.bytes_after - sum(layer.bytes_after for layer in self.layers)

    @property
    def compression(self) -> float:
        return self.parameters_before / self.parameters_after

    @property
    def multiply_adds_before(self) -> int:
        return sum(row.multiply_adds_before for row in self.layers) + (
            self.other_multiply_adds or 0
        )

    @property
    def multiply_adds_after(self) -> int:
        return sum(row.multiply_adds_after for row in self.layers) + (self.other_multiply_adds or 0)

    @property
    def error(self) -> float | None:
        """The root mean square of the errors of the compressed layers."""
        squares = [layer.error**2 for layer in self.layers if layer.error is not None]
        return (sum(squares) / len(squares)) ** 0.5 if squares else None

    @property
    def warnings(self) -> list[str]:
        """Name likely harm, and what is smaller but not faster, or not in memory."""
        return [*filter(None, [self.change_warning, report_text.outgrown(self)])] + [
            f"Layer {name!r} is smaller but not faster: it takes {ratio:.2f}x the {cost}."
            for name, (ratio, cost) in report_text.slower_layers(self).items()
        ]

    @property
    def harmed(self) -> bool | None:
        """Whether the model is likely harmed, or None if that is not known."""
        return self.verdict.harmed

    @property
    def unmeasured(self) -> str:
        """Why `harmed` is None."""
        return why_undecided(self.verdict)

    @property
    def held_out(self) -> int:
        """The examples behind the verdict. They did not calibrate the model that they judged."""
        return self.verdict.examples

    @property
    def examples_needed(self) -> int:
        return self.verdict.examples_needed

    @property
    def output_change(self) -> float | None:
        return self.verdict.output_change

    @property
    def agreement(self) -> float | None:
        return self.verdict.agreement

    @property
    def divergence(self) -> float | None:
        return self.verdict.divergence

    @property
    def own_divergence(self) -> float | None:
        return self.verdict.own_divergence

    @property
    def losses(self) -> tuple[float, float] | None:
        return self.verdict.losses

    def timed(
        self, dense: nn.Module, small: nn.Module, batch: Any, *, forward: Forward | None = None
    ) -> "Report":
        """Return this report with the measured latency of both models on one `batch`."""
        names = [layer.name for layer in self.layers if layer.rank or layer.bits]
        return replace(self, latency=measure_latency(dense, small, batch, names, forward))

    def to_dict(self) -> dict[str, Any]:
        derived = (name for name, value in vars(Report).items() if isinstance(value, property))
        properties = {name: getattr(self, name) for name in derived if not name.startswith("_")}
        figures = asdict(self) | properties
        return json.loads(json.dumps(figures), parse_constant=lambda _: None)

    def __str__(self) -> str:
        return report_text.whole(self)

    __repr__ = __str__


def build_report(
    method: str,
    model: nn.Module,
    inventory: Inventory,
    trace: Trace,
    plan: Plan,
    solved: Solution,
    edit: Edit,
) -> Report:
    """Describe `model` as it will be with `solved` in it, after `edit`."""
    tied = {user.name for site in inventory.sites.values() for user in site.tied}
    layers = []
    for name in inventory.modules:
        layer = _describe(name, inventory, trace, solved.get(name), name in tied)
        refitted = plan.reasons.get(name, "") + "; refitted" * (name in solved)
        layers.append(layer if layer.rank or layer.bits else replace(layer, note=refitted))
    for name, (weight, reason) in inventory.others.items():
        counts, sizes = (weight.numel(),) * 2, (bytes_of(weight),) * 2
        shape = table_shape(weight.shape)
        layers.append(LayerReport(name, "Weight", shape, None, *counts, 0, 0, None, reason, *sizes))
    numbers, nbytes = stored_numbers(model), saved_bytes(model)
    with edit.applied(model, trial=True):
        after, bytes_after, memory = stored_numbers(model), saved_bytes(model), stored_bytes(model)
    kept = (plan.targeted - numbers + after) / plan.targeted
    report = Report(method, tuple(layers), numbers, after, kept, None, None, nbytes, bytes_after)
    return replace(report, other_multiply_adds=trace.other_multiply_adds, memory_bytes=memory)


def joined_reports(reports: Sequence[Report], order: Sequence[str], targeted: int) -> Report:
    """Add up those of a model's parts. The last one has the figures for the whole."""
    rows = {layer.name: layer for report in reports for layer in report.layers}
    counts = (
        "parameters_before",
        "parameters_after",
        "bytes_before",
        "bytes_after",
        "memory_bytes",
    )
    sums: dict[str, Any] = {
        name: sum(getattr(report, name) for report in reports) for name in counts
    }
    kept = 1 - (sums["parameters_before"] - sums["parameters_after"]) / targeted
    return replace(reports[-1], layers=tuple(rows[name] for name in order), kept=kept, **sums)


def _describe(
    name: str, inventory: Inventory, trace: Trace, solved: Solved | None, tied: bool
) -> LayerReport:
    """A `tied` layer's matrix is counted under its first user."""
    module, site = inventory.modules[name], inventory.users.get(name)
    # A layer whose weight is quantized on its own still multiplies by all of it.
    owner = inventory.users.get(owner_of(name)) if site and site.enclosed else None
    owners_work = round(trace.positions.get(owner.name, 1) * owner.multiply_adds()) if owner else 0

    def counts(part: Site | None) -> tuple[int, int, int]:
        """Return the parameters, the multiply-adds and the bytes."""
        if part is None:
            return stored_numbers(module), 0, stored_bytes(module)
        each = part.multiply_adds(trace.stretch.get(name, 1))
        work = round(trace.positions.get(name, 1) * each) + owners_work
        if not tied:
            return stored_numbers(part.module), work, saved_bytes(part.module)
        return (0, work, 0) if part.bias is None else (part.bias.numel(), work, part.bias.nbytes)

    shape, old = site.shape if site else None, counts(site)
    if solved is None or not isinstance(layer := solved.layer, CompressedLayer):
        same = old[0], old[0], old[1], old[1], None, "", old[2], old[2]
        return LayerReport(name, module._get_name(), shape, None, *same)
    new, few = counts(Site(name, layer, layer.operation)), solved.few_rows
    too_few = "" if few is None else f"too few rows ({few:,})"
    computed = "stands for a computed weight" if site and site.computed else ""
    coded = not tied and any(isinstance(part, EntropyMatrix) for part in layer.modules())
    rate = f"{8 * new[2] / math.prod(layer.shape):.3g} bits a weight in the file" * coded
    note = "; ".join(
        filter(None, (rate, solved.note, too_few, computed, "" if tied else layer.note))
    )
    figures = old[0], new[0], old[1], new[1], solved.error, note, old[2], new[2]
    return LayerReport(name, layer._get_name(), shape, layer.rank, *figures, layer.bits, few)
