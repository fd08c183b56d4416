"""`wlra sweep`: quality against size for each method, from one calibration a method."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome, check_outputs, print_notes
from wlra_compress.cli.scores import benchmark_outcome
from wlra_compress.errors import Error, require
from wlra_compress.options import SIZES
from wlra_compress.tasks.options import COMPRESS_OPTIONS
from wlra_compress.text import choose, printable

if TYPE_CHECKING:
    from wlra_compress.tasks.benchmark import Benchmark

KEEP = ["0.05", "0.1", "0.2", "0.3", "0.5"]

SweepFlags: Any = options.flags(*COMPRESS_OPTIONS, without=(*SIZES, "minimize", "method"))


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
    inputs: options.OptionalDataFlags,
    reading: options.InputFlags,
    sweeping: SweepFlags,
) -> Outcome:
    """Tabulate and plot quality against size for each method.

    \b
    wlra sweep runs/demo/dense --data digits
    wlra sweep mlp.pt --data mnist --rank 5,10,20 --method auto,svd
    wlra sweep mlp.pt --data mnist --shrink 25,50,100 --method auto
    """
    from wlra_compress.cli.sweep_results import FILES, Sweep
    from wlra_compress.pipeline.solving.methods import METHODS
    from wlra_compress.storage.transaction import check_results, writing_results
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
    check_outputs([out / name for name in FILES], source.name, settings.dataset)
    check_results(out, FILES)
    task = open_task(source, settings)
    check_methods(task, methods)

    benchmark = Benchmark(task, settings)
    methods = methods or usable_methods(task)
    sizes, skipped = _within_reach(benchmark, methods, key, budgets)
    print_notes(skipped)
    found = Sweep(source.name, benchmark, key, unit, [*task.notes, *benchmark.warnings(), *skipped])
    for method in methods:
        compressor = benchmark.compressor(method)
        for size in sizes:
            result = compressor.compress(**budgets[size])
            found.curves.setdefault(method, {})[size] = benchmark.score(result)
            with writing_results(out) as staged:
                found.write(staged)
    scores = [score for _, score in found.points]
    wrote = f"Wrote sweep.html, sweep.csv and sweep.png in {printable(out)}"
    sections = [found.table(sizes), *skipped, wrote]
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
                compressor.check_reach(**budget)
            except Error as error:
                if error.cause != "out of reach":
                    raise
                refusals[size] = error
    if len(refusals) == len(budgets):
        raise next(iter(refusals.values()))
    notes = [f"Skipped {key} {size:g}: {error}" for size, error in refusals.items()]
    return sorted(budgets.keys() - refusals.keys()), notes
