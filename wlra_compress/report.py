"""What a compression did, layer by layer."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import Tensor, nn

from wlra_compress.byte_sizes import describe_bytes
from wlra_compress.calibration.trace import Trace
from wlra_compress.latency import Latency, measure_latency
from wlra_compress.layers import CompressedLayer, Inventory, Site, stored_bytes, stored_numbers
from wlra_compress.layers.inventory import owner_of
from wlra_compress.layers.sites.loose import table_shape
from wlra_compress.layers.swap import swapping
from wlra_compress.planning.factorizer import Solved
from wlra_compress.planning.plan import Plan
from wlra_compress.running.batches import Forward
from wlra_compress.tables import printable, table

LARGE_CHANGE = 0.25


@dataclass(frozen=True)
class LayerReport:
    """One layer. Parameters count the bias and W; multiply-adds are for one example."""

    name: str
    kind: str
    shape: tuple[int, int] | None
    """(outputs, inputs), or None for a layer that cannot be seen as a matrix."""
    rank: int | None
    """None where it has no factors. If it has no bits either, `note` says why it is as it was."""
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
    """The width of each rounded matrix: one, the left and the right factor, or those of bands."""
    few_rows: int | None = None
    """The effective number of rows that calibrated it, if that is less than its inputs."""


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
    bytes_before: int = 0
    bytes_after: int = 0
    """Every tensor of the saved model."""
    distilled: str = ""
    """What matching the rounded layers to the dense model did."""
    other_multiply_adds: int | None = None
    """Those outside of the layers, such as attention's. Only `keep_flops` with data counts them."""
    output_change: float | None = None
    """The norm of the change in the whole model's outputs, over the norm of the original ones."""
    agreement: float | None = None
    """The share of top classes that stay the same, where the outputs are or may be logits."""
    held_out: int = 0
    """The examples on which both were measured. They did not calibrate the model measured."""
    unmeasured: str = ""
    """Why they were not."""
    notes: tuple[str, ...] = ()
    """Where the run took a slower way, or left something out of a figure."""

    @property
    def change_warning(self) -> str:
        """Say that the outputs changed much, if they did."""
        if self.output_change is None or self.output_change < LARGE_CHANGE:
            return ""
        rounding = "" if any(layer.bits for layer in self.layers) else ", rounding (shrink)"
        thin = any(layer.few_rows is not None for layer in self.layers)
        return (
            f"The compressed model's outputs differ from the original's by {self._change}. "
            f"Evaluate it before use. Less compression{rounding}{', more data' * thin} or "
            "fine-tuning may help."
        )

    @property
    def _change(self) -> str:
        examples = f"{self.held_out:,} held-out example{'s' * (self.held_out != 1)}"
        same = "" if self.agreement is None else f", and {self.agreement:.1%} of top classes agree"
        return f"{self.output_change:.1%} on {examples}{same}"

    @property
    def shrink(self) -> float:
        """How many times fewer bytes the model takes."""
        return self.bytes_before / max(1, self.bytes_after)

    @property
    def compression(self) -> float:
        return self.parameters_before / self.parameters_after

    @property
    def multiply_adds_before(self) -> int:
        return sum(
            (layer.multiply_adds_before for layer in self.layers), self.other_multiply_adds or 0
        )

    @property
    def multiply_adds_after(self) -> int:
        return sum(
            (layer.multiply_adds_after for layer in self.layers), self.other_multiply_adds or 0
        )

    @property
    def error(self) -> float | None:
        """The root mean square of the errors of the compressed layers."""
        squares = [layer.error**2 for layer in self.layers if layer.error is not None]
        return (sum(squares) / len(squares)) ** 0.5 if squares else None

    @property
    def warnings(self) -> list[str]:
        """Name a large change in output, and what is smaller but not faster."""
        timed = self.latency.layers if self.latency else {}
        changed = (layer for layer in self.layers if layer.rank is not None and not layer.bits)
        costs = {c.name: (c.multiply_adds_before, c.multiply_adds_after) for c in changed} | timed
        return [*filter(None, [self.change_warning])] + [
            f"Layer {name!r} is smaller but not faster: it takes {after / before:.2f}x the "
            f"{'time' if name in timed else 'arithmetic'}."
            for name, (before, after) in costs.items()
            if after >= before > 0
        ]

    def timed(
        self, dense: nn.Module, small: nn.Module, batch: Any, *, forward: Forward | None = None
    ) -> "Report":
        """Return this report with the measured latency of both models on one `batch`."""
        names = [layer.name for layer in self.layers if layer.rank or layer.bits]
        return replace(self, latency=measure_latency(dense, small, batch, names, forward))

    def to_dict(self) -> dict[str, Any]:
        derived = (name for name, value in vars(Report).items() if isinstance(value, property))
        own = {name: getattr(self, name) for name in derived if not name.startswith("_")}
        first = {"output_change": self.output_change}
        return json.loads(json.dumps(first | asdict(self) | own), parse_constant=lambda _: None)

    def __str__(self) -> str:
        lines = self._by_bytes() if any(layer.bits for layer in self.layers) else self._by_numbers()
        if self.output_change is not None:
            lines.insert(0, f"Change in output: {self._change}")
        elif self.unmeasured:
            lines.append(f"Change in output: not measured, as {self.unmeasured}")
        if thin := sum(layer.few_rows is not None for layer in self.layers):
            lines.append(
                f"Thin data: {thin} layer{'s' * (thin > 1)} saw fewer rows (tokens, patches or "
                "examples) than inputs, and "
                f"lean{'s' * (thin == 1)} toward the plain weights. More examples would help."
            )
        if self.other_multiply_adds is not None and self.multiply_adds_before:
            lines.append(
                f"Multiply-adds: {self.multiply_adds_after / self.multiply_adds_before:.1%} kept, "
                f"with {self.other_multiply_adds:,} outside of the layers"
            )
        if self.drop is not None:
            lines.append(f"Drop on the validation data: {self.drop:.4g}")
        if self.latency:
            before, after = self.latency.seconds_before, self.latency.seconds_after
            lines.append(
                f"Latency: {1e3 * before:,.2f} ms -> {1e3 * after:,.2f} ms, "
                f"{before / after:.2f}x as fast"
            )
        return "\n".join(
            [*lines, *self.notes, *(f"Warning: {printable(text)}" for text in self.warnings)]
        )

    __repr__ = __str__

    def _by_numbers(self) -> list[str]:
        header = ["layer", "shape", "rank", "stored numbers", "multiply-adds", "error", "note"]
        rows = [
            [*_identity(layer), *_figures(layer, "parameters"), layer.note] for layer in self.layers
        ]
        return [
            table(
                header,
                [*rows, ["whole model", "", "", *_figures(self, "parameters"), ""]],
                "<>>>>><",
            ),
            f"{self.method}: {self.compression:.2f}x fewer stored numbers, "
            f"{self.kept:.1%} of the targeted weights kept",
        ]

    def _by_bytes(self) -> list[str]:
        header = ["layer", "shape", "rank", "bits", "bytes", "multiply-adds", "error", "note"]
        rows = [
            [*_identity(r), describe_bits(r.bits), *_figures(r, "bytes"), r.note]
            for r in self.layers
        ]
        sizes = " -> ".join(map(describe_bytes, (self.bytes_before, self.bytes_after)))
        return [
            table(
                header,
                [*rows, ["whole model", "", "", "", *_figures(self, "bytes"), ""]],
                "<>>>>>><",
            ),
            f"{self.method}: {self.shrink:.2f}x fewer bytes, {sizes}",
            *filter(None, [self.distilled]),
        ]


def build_report(
    method: str,
    model: nn.Module,
    inventory: Inventory,
    trace: Trace,
    plan: Plan,
    solved: Mapping[str, Solved],
) -> Report:
    """Describe `model` as it will be with `solved` in it."""
    tied = {user.name for site in inventory.sites.values() for user in site.tied}
    layers = tuple(
        _describe(name, inventory, trace, solved.get(name), plan.reasons, name in tied)
        for name in inventory.modules
    )
    layers += tuple(_whole(name, *other) for name, other in inventory.others.items())
    before = stored_numbers(model), stored_bytes(model)
    replacements = {inventory.users[name].module: new.layer for name, new in solved.items()}
    with swapping(model, replacements, trial=True):
        after = stored_numbers(model), stored_bytes(model)
    kept = (plan.targeted - before[0] + after[0]) / plan.targeted
    return Report(
        method,
        layers,
        before[0],
        after[0],
        kept,
        bytes_before=before[1],
        bytes_after=after[1],
        other_multiply_adds=trace.other_multiply_adds,
    )


def describe_bits(bits: Sequence[int]) -> str:
    """Write the widths of a matrix, of two factors, or of many."""
    return f"{min(bits)} to {max(bits)}" if len(bits) > 2 else ", ".join(map(str, bits)) or "-"


def _describe(
    name: str,
    inventory: Inventory,
    trace: Trace,
    solved: Solved | None,
    reasons: Mapping[str, str],
    tied: bool,
) -> LayerReport:
    """A `tied` layer's matrix is counted under its first user."""
    module, site = inventory.modules[name], inventory.users.get(name)
    shape, positions = site.shape if site else None, trace.positions.get(name, 1)
    # A layer whose weight is rounded on its own still multiplies by all of it.
    owner = inventory.users.get(owner_of(name)) if site and site.enclosed else None
    owners = round(trace.positions.get(owner.name, 1) * owner.multiply_adds()) if owner else 0

    def counts(own: Site | None) -> tuple[int, int, int]:
        if own is None:
            return stored_numbers(module), 0, stored_bytes(module)
        bias = (0, 0) if own.bias is None else (own.bias.numel(), own.bias.nbytes)
        numbers, nbytes = (0, 0) if tied else (own.numbers, own.nbytes)
        if not tied:
            (numbers, nbytes), bias = (stored_numbers(own.module), stored_bytes(own.module)), (0, 0)
        return (
            numbers + bias[0],
            round(positions * own.multiply_adds(trace.stretch.get(name, 1))) + owners,
            nbytes + bias[1],
        )

    old = counts(site)
    if solved is None or not isinstance(layer := solved.layer, CompressedLayer):
        note = reasons[name] + ("; refitted" if solved else "")
        return LayerReport(
            name,
            module._get_name(),
            shape,
            None,
            old[0],
            old[0],
            old[1],
            old[1],
            None,
            note,
            old[2],
            old[2],
        )
    new = counts(Site(name, layer, layer.operation))
    few = solved.few_rows
    thin = "" if few is None else f"too few rows ({few:,})"
    computed = "stands for a computed weight" if site and site.computed else ""
    note = "; ".join(filter(None, (solved.note, thin, computed, "" if tied else layer.note)))
    figures = old[0], new[0], old[1], new[1], solved.error
    return LayerReport(
        name, layer._get_name(), shape, layer.rank, *figures, note, old[2], new[2], layer.bits, few
    )


def _whole(name: str, weight: Tensor, reason: str) -> LayerReport:
    counts, sizes = (weight.numel(),) * 2, (weight.numel() * weight.element_size(),) * 2
    shape = table_shape(weight.shape)
    return LayerReport(name, "Weight", shape, None, *counts, 0, 0, None, reason, *sizes)


def _identity(layer: LayerReport) -> list[object]:
    return [layer.name, " x ".join(map(str, layer.shape or "")), layer.rank or "-"]


def _figures(part: LayerReport | Report, size: str) -> list[str]:
    def change(count: str) -> str:
        before, after = getattr(part, f"{count}_before"), getattr(part, f"{count}_after")
        return f"{before:,}" if before == after else f"{before:,} -> {after:,}"

    return [
        change(size),
        change("multiply_adds"),
        "-" if part.error is None else f"{part.error:.3f}",
    ]
