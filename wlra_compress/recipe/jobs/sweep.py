"""`wlra sweep`: quality against size for each method, from one calibration a method."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from wlra_compress.errors import Error
from wlra_compress.files import replacing, write_text
from wlra_compress.planning.methods import METHODS
from wlra_compress.recipe.extras import require
from wlra_compress.recipe.jobs.bench import (
    Bench,
    Score,
    check_methods,
    describe_data,
    format_quality,
    usable_methods,
)
from wlra_compress.recipe.jobs.outcome import Outcome, check_writable
from wlra_compress.recipe.models import Source
from wlra_compress.recipe.names import choose
from wlra_compress.recipe.page import Point, sweep_page
from wlra_compress.recipe.plots import draw_lines, figure
from wlra_compress.recipe.settings import Settings
from wlra_compress.recipe.tasks import open_task
from wlra_compress.recipe.tasks.task import Metric
from wlra_compress.report import Report
from wlra_compress.tables import printable, table

KEEP = ("0.05", "0.1", "0.2", "0.3", "0.5")

Curves = dict[str, list[Score]]


def sweep_source(
    source: Source,
    settings: Settings,
    methods: Sequence[str],
    lists: Mapping[str, Sequence[str]],
    out: Path,
) -> Outcome:
    """`lists` has the values given for each kind of size."""
    given = {key: values for key, values in lists.items() if values} or {"keep": KEEP}
    if len(given) > 1:
        raise Error(f"Both --{' and --'.join([*given][:2])} are given. Sweep over one of them.")
    ((key, values),) = given.items()
    each = [Settings.checked(settings.model_dump() | {key: value}) for value in values]
    wishes = {getattr(own, key): own.size() for own in each}
    sizes, unit = sorted(wishes), "bytes" if each[0].rounds else "parameters"
    methods = list(dict.fromkeys(choose("method", method, METHODS) for method in methods))
    require("matplotlib", "A sweep's plot")
    check_writable(out)
    task = open_task(source, settings)
    check_methods(task, methods)

    bench = Bench(task, settings)
    curves: Curves = {}
    points: dict[str, list[Point]] = {}
    for method in methods or usable_methods(task):
        compressor = bench.compressor(method)
        results = (
            task.dtypes.compress(compressor, **wishes[size], multiple=settings.multiple)
            for size in sizes
        )
        curves[method], points[method] = [], []
        for size, result in zip(sizes, results, strict=True):
            curves[method].append(score := bench.score(result))
            points[method].append(_point(f"{key} {size:g}", score, task.metric, result.report))

    _write_csv(bench, curves, key, sizes, source.name, out / "sweep.csv")
    _plot(bench, curves, unit, source.name, out / "sweep.png")
    dense, notes = _point("", bench.dense, task.metric), [*task.notes, *bench.warnings()]
    write_text(out / "sweep.html", sweep_page(source.name, task.metric, dense, points, notes))
    scores = [score for curve in curves.values() for score in curve]
    return Outcome(
        [
            *describe_data(task, settings.dataset),
            _table(bench, curves, key, sizes, unit),
            f"Wrote sweep.html, sweep.csv and sweep.png in {printable(out)}",
        ],
        bench.data(scores) | {"sizes": {key: sizes}, "folder": str(out)},
        bench.warnings(),
    )


def _point(setting: str, score: Score, metric: Metric, report: Report | None = None) -> Point:
    return Point(setting, score.bytes, score.quality, format_quality(score.quality, metric), report)


def _table(bench: Bench, curves: Curves, key: str, sizes: Sequence[float], unit: str) -> str:
    metric, dense = bench.task.metric, bench.dense
    rows = []
    for size, scores in zip(sizes, zip(*curves.values(), strict=True), strict=True):
        counts = sorted(getattr(score, unit) for score in scores)
        span = " to ".join(f"{count:,}" for count in dict.fromkeys((counts[0], counts[-1])))
        rows.append([size, span, *(format_quality(score.quality, metric) for score in scores)])
    return (
        f"Test {metric}. The dense model has {format_quality(dense.quality, metric)}"
        f" with {getattr(dense, unit):,} {unit}.\n\n{table([key, unit, *curves], rows)}"
    )


def _write_csv(
    bench: Bench, curves: Curves, key: str, sizes: Sequence[float], name: str, path: Path
) -> None:
    # A spreadsheet would run a cell that starts with one of these as a formula.
    model = "'" * name.lstrip().startswith(("=", "+", "-", "@")) + printable(name)
    points = [pair for curve in curves.values() for pair in zip(sizes, curve, strict=True)]
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(
            ["model", "method", key, "parameters", "compression", bench.task.metric, "bytes"]
        )
        writer.writerows(
            [
                model,
                score.method,
                size,
                score.parameters,
                score.compression,
                score.quality,
                score.bytes,
            ]
            for size, score in [("", bench.dense), *points]
        )


def _plot(bench: Bench, curves: Curves, unit: str, name: str, path: Path) -> None:
    metric = bench.task.metric
    scale, percent, log = (1, "", "xy") if metric == "perplexity" else (100, " (%)", "x")
    lines = {
        method: (
            [getattr(score, unit) for score in curve],
            [scale * score.quality for score in curve],
        )
        for method, curve in curves.items()
    }
    with figure(path) as (panel,):
        draw_lines(
            panel,
            lines,
            xlabel=f"{unit} (dense: {getattr(bench.dense, unit):,})",
            ylabel=f"test {metric}{percent}",
            title=name if len(name) <= 50 else f"...{name[-47:]}",
            log=log,
            dense=scale * bench.dense.quality,
        )
