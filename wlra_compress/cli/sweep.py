"""`wlra sweep`: quality against size for each method, from one calibration a method."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome, check_outputs, print_notes
from wlra_compress.cli.scores import benchmark_outcome, format_quality, metric_name, shown_value
from wlra_compress.errors import Error, require
from wlra_compress.files import write_text
from wlra_compress.options import SIZES
from wlra_compress.tasks.options import COMPRESS_OPTIONS
from wlra_compress.text import choose, printable, table

if TYPE_CHECKING:
    from wlra_compress.cli.sweep_page import Point
    from wlra_compress.tasks.benchmark import Benchmark, Score
    from wlra_compress.tasks.task import TaskMetric

KEEP = ["0.05", "0.1", "0.2", "0.3", "0.5"]

SweepFlags: Any = options.flags(*COMPRESS_OPTIONS, without=(*SIZES, "minimize", "method"))
Curves = dict[str, dict[float, "Score"]]
"""Each method's scores by size."""


def sweep(
    model: options.ModelArgument,
    *,
    keep: Annotated[
        list[str] | None,
        Option(
            "--keep",
            metavar="SHARE,...",
            help="Shares of the targeted weights to keep.  [default: 0.05,0.1,0.2,0.3,0.5]",
        ),
    ] = None,
    rank: Annotated[
        list[str] | None, Option("--rank", metavar="N,...", help="Ranks, in place of --keep.")
    ] = None,
    shrink: Annotated[
        list[str] | None,
        Option("--shrink", metavar="FACTOR,...", help="Byte budgets, in place of --keep."),
    ] = None,
    methods: Annotated[
        list[str] | None,
        Option(
            "--method",
            metavar="NAME,...",
            help="Methods of compress.  [default: all the data allows]",
        ),
    ] = None,
    out: Annotated[
        Path, Option(metavar="FOLDER", help="For sweep.html, sweep.csv and sweep.png.")
    ] = Path("runs/sweep"),
    inputs: options.DataFlags,
    reading: options.InputFlags,
    sweeping: SweepFlags,
) -> Outcome:
    """Tabulate and plot quality against size for each method.

    \b
    wlra sweep runs/demo/dense --data digits
    wlra sweep mlp.pt --data mnist --rank 5,10,20 --method auto,svd
    wlra sweep mlp.pt --data mnist --shrink 25,50,100 --method auto
    """
    from wlra_compress.cli.sweep_page import sweep_page
    from wlra_compress.pipeline.solving.methods import METHODS
    from wlra_compress.storage import transaction
    from wlra_compress.tasks.benchmark import Benchmark, check_methods, usable_methods
    from wlra_compress.tasks.opening import open_task
    from wlra_compress.tasks.settings import Settings

    source, settings = options.source_and_settings(model, inputs, reading, sweeping)
    lists = {"keep": _items(keep), "rank": _items(rank), "shrink": _items(shrink)}
    given = {key: values for key, values in lists.items() if values} or {"keep": KEEP}
    if len(given) > 1:
        raise Error(f"Both --{' and --'.join([*given][:2])} are given. Sweep over one of them.")
    ((key, values),) = given.items()
    variants = [Settings.checked(settings.model_dump() | {key: value}) for value in values]
    budgets = {getattr(variant, key): variant.size() for variant in variants}
    unit = "bytes" if variants[0].quantizes else "parameters"
    methods = list(dict.fromkeys(choose("method", method, METHODS) for method in _items(methods)))
    require("matplotlib", "A sweep's plot")
    with transaction.reading(out):
        paths = [out / f"sweep.{suffix}" for suffix in ("csv", "html", "png")]
        check_outputs(paths, source.name, settings.dataset)
    task = open_task(source, settings)
    check_methods(task, methods)

    benchmark = Benchmark(task, settings)
    methods = methods or usable_methods(task)
    sizes, skipped = _within_reach(benchmark, methods, key, budgets)
    print_notes(skipped)
    dense, notes = _point("", benchmark.dense, task.metric), [*task.notes, *benchmark.warnings()]
    curves: Curves = {}
    points: dict[str, list[Point]] = {}
    for method in methods:
        compressor = benchmark.compressor(method)
        for size in sizes:
            result = task.dtypes.compress(compressor, **budgets[size])
            curves.setdefault(method, {})[size] = score = benchmark.score(result)
            point = _point(f"{key} {size:g}", score, task.metric)
            points.setdefault(method, []).append(point)
            with transaction.writing(out) as staged:
                _write_csv(benchmark, curves, key, source.name, staged / "sweep.csv")
                page = sweep_page(
                    source.name, metric_name(task.metric), dense, points, notes + skipped
                )
                write_text(staged / "sweep.html", page)
                _plot(benchmark, curves, unit, source.name, staged / "sweep.png")
    scores = [score for curve in curves.values() for score in curve.values()]
    wrote = f"Wrote sweep.html, sweep.csv and sweep.png in {printable(out)}"
    sections = [_table(benchmark, curves, key, sizes, unit), *skipped, wrote]
    return benchmark_outcome(
        benchmark, sections, scores, sizes={key: sizes}, skipped=skipped, folder=str(out)
    )


def _items(lists: list[str] | None) -> list[str]:
    """Join the values of a flag that is repeated, or that lists them with commas."""
    return [item.strip() for text in lists or [] for item in text.split(",")]


def _within_reach(
    benchmark: "Benchmark",
    methods: Sequence[str],
    key: str,
    budgets: Mapping[float, dict[str, Any]],
) -> tuple[list[float], list[str]]:
    """Return the sizes that every method can meet, and a note for each of the others."""
    refusals: dict[float, Error] = {}
    for compressor in map(benchmark.compressor, methods):
        for size, budget in budgets.items():
            try:
                benchmark.task.dtypes.check_reach(compressor, **budget)
            except Error as error:
                if error.cause != "out of reach":
                    raise
                refusals[size] = error
    if len(refusals) == len(budgets):
        raise next(iter(refusals.values()))
    notes = [f"Skipped {key} {size:g}: {error}" for size, error in refusals.items()]
    return sorted(budgets.keys() - refusals.keys()), notes


def _point(setting: str, score: "Score", metric: "TaskMetric") -> "Point":
    from wlra_compress.cli.sweep_page import Point

    return Point(
        setting,
        score.bytes,
        shown_value(score.quality, metric),
        format_quality(score.quality, metric),
        score.report,
    )


def _table(
    benchmark: "Benchmark", curves: Curves, key: str, sizes: Sequence[float], unit: str
) -> str:
    metric, dense = benchmark.task.metric, benchmark.dense
    rows = []
    for size in sizes:
        scores = [curve[size] for curve in curves.values()]
        counts = sorted(getattr(score, unit) for score in scores)
        spread = " to ".join(f"{count:,}" for count in dict.fromkeys((counts[0], counts[-1])))
        rows.append([size, spread, *(format_quality(score.quality, metric) for score in scores)])
    return (
        f"Test {metric_name(metric)}. The dense model has {format_quality(dense.quality, metric)}"
        f" with {getattr(dense, unit):,} {unit}.\n\n{table([key, unit, *curves], rows)}"
    )


def _write_csv(benchmark: "Benchmark", curves: Curves, key: str, name: str, path: Path) -> None:
    # A spreadsheet would run a cell that starts with one of these as a formula.
    is_formula = name.lstrip().startswith(("=", "+", "-", "@"))
    model = f"'{printable(name)}" if is_formula else printable(name)
    points = [pair for curve in curves.values() for pair in curve.items()]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        metric = benchmark.task.metric
        writer.writerow(["model", "method", key, "parameters", "compression", metric, "bytes"])
        for size, score in [("", benchmark.dense), *points]:
            figures = score.parameters, score.compression, score.quality, score.bytes
            writer.writerow([model, score.method, size, *figures])


def _plot(benchmark: "Benchmark", curves: Curves, unit: str, name: str, path: Path) -> None:
    from wlra_compress.tasks.plots import draw_lines, figure

    metric = benchmark.task.metric
    scale, percent, log = (1, "", "xy") if metric == "perplexity" else (100, " (%)", "x")
    lines = {
        m: (
            [getattr(s, unit) for s in c.values()],
            [scale * shown_value(s.quality, metric) for s in c.values()],
        )
        for m, c in curves.items()
    }
    with figure(path) as (panel,):
        xlabel = f"{unit} (dense: {getattr(benchmark.dense, unit):,})"
        labels = {"xlabel": xlabel, "ylabel": f"test {metric_name(metric)}{percent}", "log": log}
        title = name if len(name) <= 50 else f"...{name[-47:]}"
        draw_lines(
            panel,
            lines,
            **labels,
            title=title,
            dense=scale * shown_value(benchmark.dense.quality, metric),
        )
