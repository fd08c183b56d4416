"""The results of a sweep: as a printed table, a CSV file, a plot and an HTML page."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path

from wlra_compress.cli.scores import format_quality, metric_name, shown_value
from wlra_compress.files import write_text
from wlra_compress.pipeline.report import LayerReport
from wlra_compress.tasks.benchmark import Benchmark, Score
from wlra_compress.tasks.plots import draw_lines, figure
from wlra_compress.tasks.tabular.writing import Output
from wlra_compress.text import describe_bits, describe_shape, printable, table

FILES = ("sweep.csv", "sweep.png", "sweep.html")
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = """
:root { color-scheme: light dark }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 900px; margin: 2em auto; padding: 0 1em }
h1, td, p { overflow-wrap: anywhere } h1 { font-size: 1.4em } h2 { font-size: 1.1em }
img { max-width: 100% }
details { border-top: 1px solid #8884; padding: .4em 0; overflow-x: auto }
summary { cursor: pointer } table { border-collapse: collapse; width: 100%; margin: .5em 0 }
th, td { padding: .15em .6em; text-align: right; font-variant-numeric: tabular-nums }
th:first-child, td:first-child { text-align: left; min-width: 7em }
td:not(:first-child) { white-space: nowrap } td small { display: block; opacity: .7 }
td.bar { width: 22%; background: linear-gradient(90deg, #0072b255 var(--w), #0000 0) }
td.error { background: linear-gradient(90deg, #d55e0055 var(--w), #0000 0) }
"""


@dataclass(frozen=True)
class Sweep:
    name: str
    """The model's file, folder or name."""
    benchmark: Benchmark
    key: str
    """The option that varies: keep, rank or shrink."""
    unit: str
    """What sizes are shown in: bytes or parameters."""
    notes: Sequence[str]
    curves: dict[str, dict[float, Score]] = field(default_factory=dict)
    """Each method's scores by the value of `key`."""

    @property
    def points(self) -> list[tuple[float, Score]]:
        return [point for curve in self.curves.values() for point in curve.items()]

    def table(self, sizes: Sequence[float]) -> str:
        rows = []
        for size in sizes:
            scores = [curve[size] for curve in self.curves.values()]
            counts = sorted(getattr(score, self.unit) for score in scores)
            spread = " to ".join(f"{count:,}" for count in dict.fromkeys((counts[0], counts[-1])))
            rows.append([size, spread, *map(self._quality, scores)])
        dense, listing = self.benchmark.dense, table([self.key, self.unit, *self.curves], rows)
        return (
            f"Test {self._metric}. The dense model has {self._quality(dense)}"
            f" with {getattr(dense, self.unit):,} {self.unit}.\n\n{listing}"
        )

    def write(self, folder: Path) -> None:
        csv, plot, page = (folder / name for name in FILES)
        self._write_csv(csv)
        self._write_plot(plot)
        write_text(page, self._page(plot.read_bytes()))

    @property
    def _metric(self) -> str:
        return metric_name(self.benchmark.task.metric)

    def _quality(self, score: Score) -> str:
        return format_quality(score.quality, self.benchmark.task.metric)

    def _write_csv(self, path: Path) -> None:
        metric, model = self.benchmark.task.metric, printable(self.name).lstrip()
        names = ["model", "method", self.key, "parameters", "compression", metric, "bytes"]
        rows = [
            (model, s.method, size, s.parameters, s.compression, s.quality, s.bytes)
            for size, s in [("", self.benchmark.dense), *self.points]
        ]
        Output(names, list(zip(*rows, strict=True)), ["."] * len(names)).write(path)

    def _write_plot(self, path: Path) -> None:
        metric, dense, unit = self.benchmark.task.metric, self.benchmark.dense, self.unit
        scale, percent, log = (1, "", "xy") if metric == "perplexity" else (100, " (%)", "x")

        def height(score: Score) -> float:
            return scale * shown_value(score.quality, metric)

        lines = {
            method: ([getattr(s, unit) for s in curve.values()], [*map(height, curve.values())])
            for method, curve in self.curves.items()
        }
        with figure(path) as (panel,):
            draw_lines(
                panel,
                lines,
                xlabel=f"{unit} (dense: {getattr(dense, unit):,})",
                ylabel=f"test {self._metric}{percent}",
                title=self.name if len(self.name) <= 50 else f"...{self.name[-47:]}",
                log=log,
                dense=height(dense),
            )

    def _page(self, plot: bytes) -> str:
        """Return a page with no script and nothing to fetch."""
        dense, notes = self.benchmark.dense, "".join(f"<p>{_text(n)}</p>" for n in self.notes)
        details = (self._details(*point, is_open=not n) for n, point in enumerate(self.points))
        return f"""<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{_text(self.name)}: quality against size</title><style>{_STYLE}</style>
<h1>{_text(self.name)}</h1>
<p>The dense model has a test {self._metric} of {self._quality(dense)} in {dense.bytes:,} bytes.
All sizes are those of the whole model.</p>{notes}
<img alt="Quality against size" src="data:image/png;base64,{b64encode(plot).decode()}">
<h2>Where the bytes and the error are</h2>
<p>A layer's error is its weighted error over its weighted norm, in the method's own weights.</p>
{"".join(details)}
</html>
"""

    def _details(self, size: float, score: Score, is_open: bool) -> str:
        report = score.report
        assert report is not None
        largest = max((layer.bytes_after for layer in report.layers), default=0)
        worst = max((layer.error or 0 for layer in report.layers), default=0)
        rows = [_cells("th", ["layer", "shape", "rank", "bits", "dense bytes", "bytes", "error"])]
        rows += [_row(layer, largest, worst) for layer in report.layers]
        if (rest := score.bytes - sum(layer.bytes_after for layer in report.layers)) > 0:
            bar = _bar(f"{rest:,}", rest, largest)
            rows.append(f"<tr><td>all other tensors<td colspan=4>{bar}<td>")
        summary = (
            f"<b>{_text(score.method)}</b>, {self.key} {size:g}: {score.bytes:,} bytes, "
            f"{self.benchmark.dense.bytes / score.bytes:.1f}x smaller, "
            f"{self._metric} {self._quality(score)}"
        )
        if report.output_change is not None and self.benchmark.task.metric != "fidelity":
            summary += f", outputs change by {report.output_change:.1%}"
        return (
            f"<details{' open' if is_open else ''}><summary>{summary}</summary>"
            f"<table>{''.join(rows)}</table></details>\n"
        )


def _text(value: object) -> str:
    return escape(printable(value))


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
