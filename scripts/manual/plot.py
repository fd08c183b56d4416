"""The README's plot: quality against size, for this library and its peers."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from byte_budgets.benchmark import DENSE
from byte_budgets.compression import DEFAULTS, ENTROPY
from byte_budgets.peers import PEERS
from byte_budgets.results import TITLES, Measurement

from wlra_compress.recipe import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OURS, _PEER = {"linewidth": 3, "marker": "o", "zorder": 3}, {"linewidth": 1.2, "markersize": 5}
_PEER_LOOKS = zip(PEERS, ("blue", "cyan", "purple", "green", "brown"), "s^vDP", strict=True)
STYLES: dict[str, dict[str, Any]] = {
    ENTROPY: {"label": "wlra_compress, entropy=True", "color": "tab:red", **_OURS},
    DEFAULTS: {"label": "wlra_compress", "color": "tab:orange", **_OURS},
} | {name: {"label": name, "color": f"tab:{c}", "marker": m, **_PEER} for name, c, m in _PEER_LOOKS}
LIMITS = {"accuracy": (0.84, 1.02), "perplexity": (1.7, 0.95)}
"""The axis, in multiples of the dense model's quality. Better is up, and worse points run off."""


def plot(models: Mapping[str, Sequence[Measurement]], path: Path) -> None:
    with figure(path, len(models)) as panels:
        lines: dict[str, Any] = {}
        for panel, rows in zip(panels, models.values(), strict=True):
            lines |= _draw(panel, rows)
        shown = [lines[name] for name in (*STYLES, DENSE) if name in lines]
        place: Any = {"loc": "outside upper center", "ncols": len(shown), "frameon": False}
        panels[0].figure.legend(
            handles=shown, fontsize=15, columnspacing=1.2, handletextpad=0.4, **place
        )


def frontier(points: Sequence[tuple[float, float]], metric: str) -> list[tuple[float, float]]:
    """Keep the (times smaller, quality) points that beat every smaller model."""
    sign = 1 if metric == "accuracy" else -1
    kept: list[tuple[float, float]] = []
    for shrink, quality in sorted(points, key=lambda point: (-point[0], -sign * point[1])):
        if not kept or sign * quality > sign * kept[-1][1]:
            kept.append((shrink, quality))
    return kept


def _draw(panel: "Axes", rows: Sequence[Measurement]) -> dict[str, Any]:
    metric, lines = rows[0].metric, {}
    for name, style in STYLES.items():
        scored = (row for row in rows if row.contender == name and row.quality is not None)
        points = sorted((row.times_smaller or 0, row.quality or 0) for row in scored)
        if points := frontier(points, metric) if name in PEERS else points:
            lines[name] = panel.plot(*zip(*points, strict=True), **style)[0]
    dense = next(row.quality or 0 for row in rows if row.contender == DENSE)
    lines[DENSE] = panel.axhline(dense, color="gray", linestyle="--", linewidth=1, label=DENSE)
    panel.set(xscale="log", ylim=[dense * limit for limit in LIMITS[metric]])
    panel.set_title(TITLES.get(rows[0].model, rows[0].model), fontsize=18)
    panel.set_xlabel("times smaller than float32", fontsize=16)
    panel.set_ylabel("accuracy, %" if metric == "accuracy" else metric, fontsize=16)
    panel.tick_params(labelsize=14)
    panel.grid(alpha=0.3)
    return lines
