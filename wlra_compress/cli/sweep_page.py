"""A sweep as one HTML page, with no script and nothing to fetch."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import cycle
from typing import NamedTuple

from wlra_compress.pipeline.report import LayerReport, Report
from wlra_compress.text import describe_bits, describe_shape, printable

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 860, 400, 76, 130, 16, 52
_STYLE = """
:root { color-scheme: light dark }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 900px; margin: 2em auto; padding: 0 1em }
h1, td, p { overflow-wrap: anywhere } h1 { font-size: 1.4em } h2 { font-size: 1.1em }
svg { width: 100% } svg text { fill: currentColor; font-size: 13px }
details { border-top: 1px solid #8884; padding: .4em 0; overflow-x: auto }
summary { cursor: pointer } table { border-collapse: collapse; width: 100%; margin: .5em 0 }
th, td { padding: .15em .6em; text-align: right; font-variant-numeric: tabular-nums }
th:first-child, td:first-child { text-align: left; min-width: 7em }
td:not(:first-child) { white-space: nowrap } td small { display: block; opacity: .7 }
td.bar { width: 22%; background: linear-gradient(90deg, #0072b255 var(--w), #0000 0) }
td.error { background: linear-gradient(90deg, #d55e0055 var(--w), #0000 0) }
"""


class Point(NamedTuple):
    setting: str
    bytes: int
    quality: float
    shown: str
    """The quality as text."""
    report: Report | None = None


def sweep_page(
    name: str,
    metric: str,
    dense: Point,
    curves: Mapping[str, Sequence[Point]],
    notes: Sequence[str],
) -> str:
    points = [(method, point) for method, curve in curves.items() for point in curve]
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{_text(name)}: quality against bytes</title><style>{_STYLE}</style>
<h1>{_text(name)}</h1>
<p>The dense model has a test {metric} of {dense.shown} in {dense.bytes:,} bytes.
All sizes are those of the whole model.</p>{"".join(f"<p>{_text(note)}</p>" for note in notes)}
{_chart(metric, dense, curves)}
<h2>Where the bytes and the error are</h2>
<p>A layer's error is its weighted error over its weighted norm, in the method's own weights.</p>
{"".join(_details(metric, dense, *pair, first=pair is points[0]) for pair in points)}
</html>
"""


def _text(value: object) -> str:
    return escape(printable(value))


def _chart(metric: str, dense: Point, curves: Mapping[str, Sequence[Point]]) -> str:
    curves = {m: [p for p in curve if math.isfinite(p.quality)] for m, curve in curves.items()}
    points = [dense, *(point for curve in curves.values() for point in curve)]
    log = metric == "perplexity"
    sizes = [math.log10(point.bytes) for point in points]
    finite = (point.quality for point in points if math.isfinite(point.quality))
    levels = [math.log10(quality) if log else quality for quality in finite]
    (left, right), (low, high) = _padded(sizes), _padded(levels or [0])
    edge, floor = _WIDTH - _RIGHT, _HEIGHT - _BOTTOM

    def x(size: float) -> float:
        return round(_LEFT + (math.log10(size) - left) / (right - left) * (edge - _LEFT), 1)

    def y(quality: float) -> float:
        level = math.log10(quality) if log else quality
        return round(floor - (level - low) / (high - low) * (floor - _TOP), 1)

    parts = []
    for size in _ticks(left, right, log=True):
        parts.append(f'<path d="M{x(size)} {_TOP}V{floor}" stroke="#8883"/>')
        parts.append(_label(x(size), floor + 18, f"{size:,.0f}", "middle"))
    for level in _ticks(low, high, log):
        shown = f"{level:,.6g}" if metric in ("perplexity", "r2") else f"{100 * level:.6g}%"
        parts.append(f'<path d="M{_LEFT} {y(level)}H{edge}" stroke="#8883"/>')
        parts.append(_label(_LEFT - 8, y(level) + 4, shown, "end"))
    parts.append(_label((_LEFT + edge) / 2, _HEIGHT - 8, "bytes of the whole model", "middle"))
    turned = _label(-floor / 2, 14, f"test {metric}", "middle")
    parts.append(f'<g transform="rotate(-90)">{turned}</g>')
    if math.isfinite(dense.quality):
        level = y(dense.quality)
        parts.append(f'<path d="M{_LEFT} {level}H{edge}" stroke="#888" stroke-dasharray="5"/>')
        curves = {"dense": [dense], **curves}
    colours = cycle(_COLOURS)
    for place, (method, curve) in enumerate(curves.items()):
        colour = "#888" if method == "dense" else next(colours)
        line = " ".join(f"{x(point.bytes)},{y(point.quality)}" for point in curve)
        parts.append(f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts += [
            f'<circle cx="{x(p.bytes)}" cy="{y(p.quality)}" r="4" fill="{colour}"><title>'
            f"{_text(f'{method} {p.setting}')}: {p.shown} in {p.bytes:,} bytes</title></circle>"
            for p in curve
        ]
        legend = _TOP + 12 + 22 * place
        parts.append(f'<circle cx="{edge + 22}" cy="{legend}" r="5" fill="{colour}"/>')
        parts.append(_label(edge + 34, legend + 4, method, "start"))
    label = f"Test {metric} against bytes"
    opening = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}">'
    return f"{opening}{''.join(parts)}</svg>"


def _label(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{_text(text)}</text>'


def _padded(values: Sequence[float]) -> tuple[float, float]:
    margin = 0.05 * (max(values) - min(values)) or 0.01
    return min(values) - margin, max(values) + margin


def _ticks(low: float, high: float, log: bool) -> list[float]:
    from matplotlib import ticker

    low, high = (10**low, 10**high) if log else (low, high)
    locator: ticker.Locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    if log and high > 5 * low:
        locator = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=20)
    return [float(tick) for tick in locator.tick_values(low, high) if low <= tick <= high]


def _details(metric: str, dense: Point, method: str, point: Point, first: bool) -> str:
    assert point.report is not None
    # Without labels, the metric is itself the change.
    report, change = point.report, None if "change" in metric else point.report.output_change
    largest = max((layer.bytes_after for layer in report.layers), default=0)
    worst = max((layer.error or 0 for layer in report.layers), default=0)
    rest = point.bytes - sum(layer.bytes_after for layer in report.layers)
    rows = [_row(layer, largest, worst) for layer in report.layers]
    if rest > 0:
        bar = _bar(f"{rest:,}", rest, largest)
        rows.append(f"<tr><td>all other tensors<td colspan=4>{bar}<td>")
    return (
        f"<details{' open' if first else ''}>"
        f"<summary><b>{_text(method)}</b>, {_text(point.setting)}: "
        f"{point.bytes:,} bytes, {dense.bytes / point.bytes:.1f}x smaller, {metric} {point.shown}"
        f"{'' if change is None else f', outputs change by {change:.1%}'}</summary><table>"
        f"{_cells('th', ['layer', 'shape', 'rank', 'bits', 'dense bytes', 'bytes', 'error'])}"
        f"{''.join(rows)}</table></details>\n"
    )


def _row(layer: LayerReport, largest: int, worst: float) -> str:
    shape = describe_shape(layer.shape)
    name = _text(layer.name) + (f"<small>{_text(layer.note)}</small>" if layer.note else "")
    figures = [shape, layer.rank or "-", describe_bits(layer.bits), f"{layer.bytes_before:,}"]
    error = "-" if layer.error is None else f"{layer.error:.3f}"
    size = _bar(f"{layer.bytes_after:,}", layer.bytes_after, largest)
    return _cells("td", [name, *figures]) + size + _bar(error, layer.error or 0, worst, "bar error")


def _cells(tag: str, cells: Iterable[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{cell}" for cell in cells)


def _bar(text: str, value: float, most: float, kind: str = "bar") -> str:
    return f'<td class="{kind}" style="--w: {min(1, value / (most or 1)):.1%}">{text}'
