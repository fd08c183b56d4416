"""`wlra run`: train, compress, tune and evaluate, with plain methods of the same size beside it."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome
from wlra_compress.cli.scores import metric_name, shown_value
from wlra_compress.errors import require
from wlra_compress.tasks.options import COMPRESS_OPTIONS, InputOptions, TuneOptions
from wlra_compress.text import printable

if TYPE_CHECKING:
    from wlra_compress.tasks.benchmark import Score
    from wlra_compress.tasks.settings import Recipe
    from wlra_compress.tasks.task import TaskMetric

RecipeFlags: Any = options.flags(*COMPRESS_OPTIONS, TuneOptions, InputOptions, defaults=False)


def run(
    name: Annotated[
        str,
        Argument(
            metavar="RECIPE",
            help="demo, digits, mnist, mnist_paper, fashion_mnist, fashion_mnist_qat, smallnorb,"
            " colorectal_histology or a YAML file. Or your data: a table, an .npz file or a"
            " folder of images.",
        ),
    ],
    *,
    changes: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change a key of the recipe, such as dataset, hidden, epochs, compress_epoch,"
            " compare or checkpoint. Can be repeated.",
        ),
    ] = None,
    flags: RecipeFlags,
    out: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="For the model, report and plot.  [default: runs/RECIPE]"),
    ] = None,
    latency: Annotated[
        bool | None, Option(help="Time the dense and the small models on one batch.")
    ] = None,
) -> Outcome:
    """Train an MLP, compress and tune it, and compare with plain methods.

    The flags are those of `wlra compress`. Each takes the place of the recipe's key of its name.

    \b
    wlra run demo
    wlra run table.csv --label-column species --shrink 20
    wlra run mnist --method svd_w --set "hidden=[512, 256]"
    """
    from wlra_compress.cli.saving import check_model_folder, deliver
    from wlra_compress.storage.checkpoint import save_with
    from wlra_compress.storage.writer import check_ours
    from wlra_compress.tasks.benchmark import Benchmark
    from wlra_compress.tasks.config import find_config, is_data, read_recipe
    from wlra_compress.tasks.experiment import baselines_of, renamed, train_recipe, with_speeds
    from wlra_compress.tasks.opening import open_task
    from wlra_compress.tasks.readers.models import NamedModel

    overrides = list(changes or [])
    if latency is not None:
        overrides.append(f"latency={latency}")
    if is_data(name):
        config, title = find_config("your_data"), Path(name).resolve().stem
        overrides = [f"dataset={Path(name).expanduser()}", *overrides]
    else:
        title = (config := find_config(name)).stem
    recipe = read_recipe(config, overrides, options.given(flags))
    recipe.size()
    require("matplotlib", "A recipe's plot")
    out = out or Path("runs", title)
    check_model_folder(out, recipe.checkpoint, recipe.dataset, "accuracy.png")
    if recipe.checkpoint is None:
        check_ours(out / "dense", ["preprocessing.json"])
        task, in_loop = train_recipe(recipe)
    else:
        task, in_loop = open_task(NamedModel(str(recipe.checkpoint)), recipe), None

    benchmark = Benchmark(task, recipe)
    result = benchmark.compress()
    results = [result, *baselines_of(result, benchmark, recipe)]
    if in_loop:
        results = [in_loop, renamed(result, f"{recipe.method}, at the end"), *results[1:]]
    scores = [benchmark.score(each, generates=each is results[0]) for each in results]
    scores = with_speeds(scores, results, benchmark) if recipe.latency else scores
    unit = "bytes" if recipe.quantizes else "parameters"

    def add(staged: Path) -> None:
        _plot([benchmark.dense, *scores], title, unit, task.metric, staged / "accuracy.png")
        if recipe.checkpoint is None:
            save_with(task.model, staged / "dense", task.preprocessing.save)

    timed = recipe.latency and recipe.compare == ["svd"]
    outcome = deliver(benchmark, results[0], scores, out, timed, add)
    *sections, saved = outcome.sections
    if recipe.checkpoint is None:
        saved += f"\nThe dense model is in {printable(out / 'dense')}"
    if is_data(name):
        saved += f"\nTo use it: wlra predict {printable(out)} --data NEW"
    else:
        saved += f"\nNext, the smallest that loses one point:\n  {_next_command(recipe, out)}"
    return replace(outcome, sections=[*sections, saved])


def _next_command(recipe: "Recipe", out: Path) -> str:
    words = ["wlra", "compress", str(recipe.checkpoint or out / "dense"), "--data", recipe.dataset]
    if recipe.data_dir:
        words += ["--data-dir", str(recipe.data_dir)]
    return printable(shlex.join([*words, "--max-drop", "1%"]))


def _plot(
    scores: "Sequence[Score]", title: str, unit: str, metric: "TaskMetric", path: Path
) -> None:
    from wlra_compress.tasks.plots import figure

    def percent(quality: float) -> float:
        return 100 * shown_value(quality, metric)

    bars: dict[str, list[tuple[float, float]]] = {"before tuning": [], "after tuning": []}
    for place, score in enumerate(scores[1:]):
        shift = 0.0 if score.tuned is None else 0.19
        bars["before tuning"].append((place - shift, percent(score.quality)))
        if score.tuned is not None:
            bars["after tuning"].append((place + shift, percent(score.tuned)))
    dense = scores[0]
    with figure(path) as (panel,):
        for label, points in bars.items():
            if points:
                places, heights = zip(*points, strict=True)
                drawn = panel.bar(places, heights, width=0.36, label=label)
                panel.bar_label(drawn, fmt="%.1f", padding=-16, color="white")
        level = f"dense: {percent(dense.quality):.1f}%, {getattr(dense, unit):,} {unit}"
        panel.axhline(
            percent(dense.quality), color="gray", linestyle="--", linewidth=1, label=level
        )
        names = [f"{score.method}\n{getattr(score, unit):,} {unit}" for score in scores[1:]]
        panel.set_xticks(range(len(names)), names)
        panel.set(ylabel=f"test {metric_name(metric)} (%)", ylim=(0, 100), title=printable(title))
        panel.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.16),
            ncols=3,
            frameon=False,
            fontsize="small",
        )
