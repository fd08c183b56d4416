"""The `report` section: a table for each model, and a plot of quality against bytes."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from byte_budgets.benchmark import DENSE
from byte_budgets.compression import CURVES, DEFAULTS, ENTROPY, FINETUNED
from byte_budgets.peers import PEERS
from byte_budgets.results import Measurement
from wlra_compress.recipe import draw_lines, figure
from wlra_compress.text import table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTTED = (*PEERS, *CURVES, DEFAULTS, ENTROPY)
COLORS = [
    f"tab:{c}"
    for c in ("blue", "cyan", "purple", "gray", "brown", "green", "orange", "red", "pink")
]
ORDER = (DENSE, *PLOTTED, FINETUNED)
COLUMNS = {
    "bytes": "{:,}",
    "folder_bytes": "{:,}",
    "times_smaller": "{:.1f}x",
    "quality": "{:,.1f}",
    "seconds": "{:.0f}",
    "peak_gb": "{:.1f}",
    "memory_bytes": "{:,}",
    "other_quality": "{:,.1f}",
    "decoded_per_second": "{:,.0f}",
}
# The axis ends at these multiples of the dense model's quality, and worse points run off it.
WORST_SHOWN = {"accuracy": 0.6, "perplexity": 4.0}


def summary(rows: Sequence[Measurement]) -> str:
    """Lay out the measurements of one model, with any errors below them."""
    rows = sorted(rows, key=lambda row: (ORDER.index(row.contender), -(row.bytes or 0)))
    header = ["contender", "setting", "bytes", "folder", "smaller", rows[0].metric, "seconds", "GB"]
    header += ["in memory", "on other data", "decoded a second"]
    cells = [[row.contender, row.setting, *(_cell(row, name) for name in COLUMNS)] for row in rows]
    errors = [f"{row.contender}, {row.setting}: {row.error}" for row in rows if row.error]
    return "\n".join([f"{rows[0].model}, {rows[0].split}\n", table(header, cells, "<<"), *errors])


def plot(models: Mapping[str, Sequence[Measurement]], path: Path) -> None:
    columns = min(len(models), 3)
    with figure(path, columns, rows=math.ceil(len(models) / columns)) as panels:
        for panel, rows in zip(panels, models.values(), strict=False):
            _draw(panel, rows)
        for panel in panels[len(models) :]:
            panel.remove()


def frontier(points: Sequence[tuple[float, float]], metric: str) -> list[tuple[float, float]]:
    """Keep the (size, quality) points that beat every smaller one."""
    sign = 1 if metric == "accuracy" else -1
    kept: list[tuple[float, float]] = []
    for size, quality in sorted(points, key=lambda point: (point[0], -sign * point[1])):
        if not kept or sign * quality > sign * kept[-1][1]:
            kept.append((size, quality))
    return kept


def _cell(row: Measurement, name: str) -> str:
    value = getattr(row, name)
    return "" if value is None else COLUMNS[name].format(value)


def _draw(panel: "Axes", rows: Sequence[Measurement]) -> None:
    metric, lines = rows[0].metric, {}
    for contender in PLOTTED:
        points = sorted(
            (row.bytes / 1e6, row.quality)
            for row in rows
            if row.contender == contender and row.bytes and row.quality is not None
        )
        if points := frontier(points, metric) if contender in PEERS else points:
            lines[contender] = [size for size, _ in points], [quality for _, quality in points]
    dense = next((row.quality for row in rows if row.contender == DENSE), None)
    # A contender has one colour in all panels, also where some have no line.
    panel.set_prop_cycle(color=[COLORS[PLOTTED.index(name)] for name in lines] or COLORS)
    ylabel = "accuracy, %" if metric == "accuracy" else metric
    draw_lines(panel, lines, xlabel="MB", ylabel=ylabel, title=rows[0].model, log="x", dense=dense)
    if dense is not None:
        shown = [dense, *(quality for _, qualities in lines.values() for quality in qualities)]
        low, high, worst = min(shown), max(shown), WORST_SHOWN[metric] * dense
        low, high = (max(low, worst), high) if metric == "accuracy" else (low, min(high, worst))
        margin = 0.05 * (high - low) or 1
        panel.set_ylim(low - margin, high + margin)
