"""`wlra run`: train, compress, tune and evaluate, with plain SVD of the same size beside it."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from wlra_compress.checkpoint import save
from wlra_compress.errors import Error
from wlra_compress.recipe.batches import BATCH_SIZE
from wlra_compress.recipe.config import find_config, read_recipe
from wlra_compress.recipe.datasets import load_dataset
from wlra_compress.recipe.extras import require
from wlra_compress.recipe.jobs.bench import Bench, Score
from wlra_compress.recipe.jobs.compress import check_model_folder, deliver
from wlra_compress.recipe.jobs.outcome import Outcome
from wlra_compress.recipe.mlp import build_mlp, train
from wlra_compress.recipe.models import Source
from wlra_compress.recipe.plots import figure
from wlra_compress.recipe.settings import Recipe
from wlra_compress.recipe.tasks import is_text, open_task
from wlra_compress.recipe.tasks.classification import Classification
from wlra_compress.recipe.tasks.task import Task
from wlra_compress.tables import printable

MAX_WEIGHTS = 2**29


def run_recipe(name: str, overrides: Sequence[str], out: Path | None, latency: bool) -> Outcome:
    config = find_config(name)
    recipe = read_recipe(config, overrides)
    recipe.size()
    require("matplotlib", "A recipe's plot")
    out = out or Path("runs", config.stem)
    check_model_folder(out, recipe.checkpoint)
    if recipe.checkpoint is None:
        check_model_folder(out / "dense", None)
        task = _train(recipe)
        save(task.model, out / "dense")
    else:
        task = _open(recipe)

    bench = Bench(task, recipe)
    result = bench.compress()
    scores = [bench.score(result)]
    ranks = {layer.name: layer.rank for layer in result.report.layers if layer.rank}
    if recipe.rounds and recipe.method != "svd":
        rival = bench.compressor("svd").compress(
            max_bytes=result.report.bytes_after, distill_epochs=recipe.distill_epochs
        )
        scores.append(bench.score(rival))
    elif ranks and recipe.method != "svd":
        scores.append(bench.score(bench.compressor("svd").compress(rank=ranks)))
    outcome = deliver(bench, result, scores, out, latency)
    _plot(
        [bench.dense, *scores],
        config.stem,
        "bytes" if recipe.rounds else "parameters",
        out / "accuracy.png",
    )
    return outcome


def _train(recipe: Recipe) -> Task:
    data = load_dataset(recipe.dataset, recipe.data_dir)
    widths = [data.features, *recipe.hidden, max(data.classes, 2)]
    if (weights := sum(a * b for a, b in pairwise(widths))) > MAX_WEIGHTS:
        raise Error(
            f"The widths {widths} make {weights:,} weights, over a recipe's limit of"
            f" {MAX_WEIGHTS:,}. Lower `hidden`, or train the model yourself."
        )
    model = build_mlp(widths, recipe.activation, seed=recipe.seed).to(recipe.device).eval()
    splits = Classification(model, data, recipe)
    Bench(splits.task(), recipe).rehearse()
    size = recipe.batch_size or BATCH_SIZE
    train(
        model, splits.train, epochs=recipe.epochs, lr=recipe.lr, batch_size=size, seed=recipe.seed
    )
    return splits.task()


def _open(recipe: Recipe) -> Task:
    if is_text(recipe.dataset):
        raise Error(
            f"A recipe's dataset is a name or an .npz file, not {recipe.dataset}."
            " For a Hugging Face model and text, use `wlra compress`."
        )
    return open_task(Source(str(recipe.checkpoint)), recipe)


def _plot(scores: Sequence[Score], title: str, unit: str, path: Path) -> None:
    bars: dict[str, list[tuple[float, float]]] = {"before tuning": [], "after tuning": []}
    for place, score in enumerate(scores[1:]):
        shift = 0.0 if score.tuned is None else 0.19
        bars["before tuning"].append((place - shift, 100 * score.quality))
        if score.tuned is not None:
            bars["after tuning"].append((place + shift, 100 * score.tuned))
    dense = scores[0]
    with figure(path) as (panel,):
        for label, points in bars.items():
            if points:
                places, heights = zip(*points, strict=True)
                drawn = panel.bar(places, heights, width=0.36, label=label)
                panel.bar_label(drawn, fmt="%.1f", padding=-16, color="white")
        level = f"dense: {dense.quality:.1%}, {getattr(dense, unit):,} {unit}"
        panel.axhline(100 * dense.quality, color="gray", linestyle="--", linewidth=1, label=level)
        names = [f"{score.method}\n{getattr(score, unit):,} {unit}" for score in scores[1:]]
        panel.set_xticks(range(len(names)), names)
        panel.set(ylabel="test accuracy (%)", ylim=(0, 100), title=printable(title))
        panel.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.16),
            ncols=3,
            frameon=False,
            fontsize="small",
        )
