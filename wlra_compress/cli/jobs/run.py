"""`wlra run`: train, compress, tune and evaluate, with plain methods of the same size beside it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch

from wlra_compress.calibration.running.batches import device_of
from wlra_compress.calibration.running.reading import one_batch
from wlra_compress.cli.config import find_config, is_data, read_recipe
from wlra_compress.cli.jobs.benchmark import Benchmark, Score, metric_name, shown_value
from wlra_compress.cli.jobs.compress import check_model_folder, deliver
from wlra_compress.cli.jobs.outcome import Outcome
from wlra_compress.deploy.torch.inference import for_inference
from wlra_compress.errors import Error, require
from wlra_compress.layers import stored_bytes, stored_numbers
from wlra_compress.layers.surgery.trainable import make_trainable
from wlra_compress.pipeline.compressor import Result
from wlra_compress.pipeline.latency import time_in_turns
from wlra_compress.storage.checkpoint import save_with
from wlra_compress.tasks.datasets import read_dataset
from wlra_compress.tasks.examples import BATCH_SIZE, Examples
from wlra_compress.tasks.labels import Request
from wlra_compress.tasks.mlp import build_mlp, train
from wlra_compress.tasks.opening import open_task
from wlra_compress.tasks.plots import figure
from wlra_compress.tasks.readers.models import Source
from wlra_compress.tasks.settings import Baseline, Recipe
from wlra_compress.tasks.supervised import Supervised
from wlra_compress.tasks.task import Metric, Task
from wlra_compress.text import printable

MAX_WEIGHTS = 2**29
_GROWTH = 1.03


def run_recipe(name: str, overrides: Sequence[str], out: Path | None, latency: bool) -> Outcome:
    """`name` is a recipe, or data for the default one."""
    if is_data(name):
        config, title = find_config("your_data"), Path(name).resolve().stem
        overrides = [f"dataset={Path(name).expanduser()}", *overrides]
    else:
        title = (config := find_config(name)).stem
    recipe = read_recipe(config, overrides)
    recipe.size()
    require("matplotlib", "A recipe's plot")
    out = out or Path("runs", title)
    check_model_folder(out, recipe.checkpoint)
    if recipe.checkpoint is None:
        check_model_folder(out / "dense", None)
        task, in_loop = _train(recipe)
        save_with(task.model, out / "dense", task.preprocessing.save)
    else:
        task, in_loop = open_task(Source(str(recipe.checkpoint)), recipe), None

    benchmark = Benchmark(task, recipe)
    results = [result := benchmark.compress(), *baselines_of(result, benchmark, recipe)]
    if in_loop:
        results = [in_loop, _named(result, f"{recipe.method}, at the end"), *results[1:]]
    scores = [benchmark.score(each, generates=each is results[0]) for each in results]
    scores = with_speeds(scores, results, benchmark) if latency else scores
    unit = "bytes" if recipe.quantizes else "parameters"
    plot = partial(_plot, [benchmark.dense, *scores], title, unit, task.metric)
    timed = latency and recipe.compare == ["svd"]
    outcome = deliver(benchmark, results[0], scores, out, timed, plot)
    dense = f"\nThe dense model is in {printable(out / 'dense')}" * (recipe.checkpoint is None)
    use = f"\nTo use it: wlra predict {printable(out)} --data NEW" * is_data(name)
    return replace(outcome, sections=[*outcome.sections[:-1], outcome.sections[-1] + dense + use])


def _train(recipe: Recipe) -> tuple[Task, Result | None]:
    """Return the dense model's task, and any model that was compressed while it trained."""
    request = Request(recipe.choices(), image_size=recipe.image_size)
    data = read_dataset(recipe.dataset, recipe.data_dir, request)
    if not (labels := data.train.labels).numel():
        raise Error(
            f"{recipe.dataset} has no labels to train on. Give it some, or compress a trained "
            "model with: wlra compress MODEL --data DATA."
        )
    real = labels.is_floating_point()
    widths = [data.features, *recipe.hidden, labels.shape[1] if real else max(data.classes, 2)]
    if (weights := sum(a * b for a, b in pairwise(widths))) > MAX_WEIGHTS:
        raise Error(
            f"The widths {widths} make {weights:,} weights, over a recipe's limit of"
            f" {MAX_WEIGHTS:,}. Lower `hidden`, or train the model yourself."
        )
    if real and recipe.compress_epoch:
        raise Error("`compress_epoch` needs labels that are classes. Use `tune_epochs` instead.")
    model = build_mlp(widths, recipe.activation, seed=recipe.seed).to(recipe.device).eval()
    splits = Supervised(model, data, recipe)
    Benchmark(splits.task(), recipe).dry_run()
    size, (inputs, labels) = recipe.batch_size or BATCH_SIZE, splits.train
    fit = partial(train, epochs=recipe.epochs, lr=recipe.lr, batch_size=size, seed=recipe.seed)
    fit = partial(fit, cosine=recipe.schedule == "cosine")
    if not real:
        twin = recipe.compress_epoch and copy.deepcopy(model)
        fit(model, splits.train)
        if not twin:
            return splits.task(), None
        benchmark = Benchmark(replace(splits.task(), model=twin), recipe)
        return splits.task(), _compress_in_loop(benchmark, recipe, partial(fit, twin, splits.train))
    # The model learns standardized targets, and its last layer then takes their scale.
    mean, std = labels.mean(0), labels.std(0, correction=0).clamp(min=1e-12)
    fit(model, Examples(inputs, (labels - mean) / std))
    weight, bias = (parameter.detach() for parameter in model[-1].parameters())
    weight.mul_(std.to(weight)[:, None])
    bias.mul_(std.to(bias)).add_(mean.to(bias))
    return splits.task(), None


def _compress_in_loop(benchmark: Benchmark, recipe: Recipe, fit: Callable[..., Any]) -> Result:
    results: list[Result] = []

    def after_epoch(epoch: int, optimizer: torch.optim.Optimizer) -> None:
        if epoch == recipe.compress_epoch:
            size = {"distill_epochs": 0} | recipe.size()
            compressor = benchmark.compressor(recipe.method)
            results.append(compressor.compress(**size, inplace=True, optimizer=optimizer))

    fit(after_epoch=after_epoch)
    if recipe.quantizes:
        make_trainable(results[0].model, enable=False)
    return _named(results[0], f"{recipe.method}, in the loop")


def _named(result: Result, method: str) -> Result:
    return replace(result, report=replace(result.report, method=method))


def _plot(scores: Sequence[Score], title: str, unit: str, metric: Metric, path: Path) -> None:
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
        below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16)}
        panel.legend(**below, ncols=3, frameon=False, fontsize="small")


def baselines_of(result: Result, benchmark: Benchmark, recipe: Recipe) -> list[Result]:
    found = (_baseline(name, result, benchmark, recipe) for name in recipe.compare)
    return [baseline for baseline in found if baseline is not None]


def with_speeds(
    scores: Sequence[Score], results: Sequence[Result], benchmark: Benchmark
) -> list[Score]:
    """Time each model, and the dense one, through `for_inference` on one batch."""
    example, dense = next(iter(benchmark.test)), benchmark.task.model
    models = [for_inference(model, example) for model in (dense, *(r.model for r in results))]
    runs = [partial(one_batch(example, model).run, model) for model in models]
    with torch.no_grad():
        first, *others = time_in_turns(runs, device_of(dense))
    return [replace(s, speed=first / seconds) for s, seconds in zip(scores, others, strict=True)]


def _baseline(
    name: Baseline, result: Result, benchmark: Benchmark, recipe: Recipe
) -> Result | None:
    compress, model = benchmark.compressor("svd").compress, benchmark.task.model
    size, total = result.report.bytes_after, stored_bytes(model)
    if name == "svd":
        ranks = {layer.name: layer.rank for layer in result.report.layers if layer.rank}
        if recipe.method == "svd" or not (recipe.quantizes or ranks):
            return None
        if recipe.quantizes:
            return compress(
                max_bytes=size, entropy=recipe.entropy, distill_epochs=recipe.distill_epochs
            )
        return compress(rank=ranks)
    if name == "plain_svd":
        numbers = stored_numbers(model)
        found = _nearest(lambda n: compress(max_parameters=n), size * numbers // total, numbers)
    else:
        quantize = partial(compress, factorize=False, distill_epochs=0)
        found = _nearest(lambda most: quantize(max_bytes=most), size, total)
    return _named(found, name)


def _nearest(compress: Callable[[int], Result], size: int, whole: int) -> Result:
    """Compress to `size`, or to about the least above it that can be reached."""
    while size < whole:
        try:
            return compress(size)
        except Error as error:
            if error.cause != "out of reach":
                raise
        size = int(size * _GROWTH) + 1
    return compress(whole)
