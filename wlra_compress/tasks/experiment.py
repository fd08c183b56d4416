"""What a recipe does: train an MLP, and compress it by plain methods for comparison."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import torch

from wlra_compress.calibration.running.batches import device_of
from wlra_compress.calibration.running.reading import one_batch
from wlra_compress.deploy.inference import for_inference
from wlra_compress.errors import Error
from wlra_compress.layers import stored_bytes, stored_numbers
from wlra_compress.layers.product import has_input_formats
from wlra_compress.layers.surgery.trainable import make_trainable
from wlra_compress.pipeline.compressor import Result
from wlra_compress.pipeline.latency import time_in_turns
from wlra_compress.tasks.benchmark import Benchmark, Score
from wlra_compress.tasks.datasets import read_dataset
from wlra_compress.tasks.examples import BATCH_SIZE, Examples
from wlra_compress.tasks.labels import Request
from wlra_compress.tasks.mlp import build_mlp, train
from wlra_compress.tasks.settings import Baseline, Recipe
from wlra_compress.tasks.supervised import Supervised
from wlra_compress.tasks.task import Task

MAX_WEIGHTS = 2**29
_GROWTH = 1.03


def train_recipe(recipe: Recipe) -> tuple[Task, Result | None]:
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
        untrained = copy.deepcopy(model) if recipe.compress_epoch else None
        fit(model, splits.train)
        if untrained is None:
            return splits.task(), None
        benchmark = Benchmark(replace(splits.task(), model=untrained), recipe)
        return splits.task(), _compress_in_loop(
            benchmark, recipe, partial(fit, untrained, splits.train)
        )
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
    return renamed(results[0], f"{recipe.method}, in the loop")


def renamed(result: Result, method: str) -> Result:
    return replace(result, report=replace(result.report, method=method))


def baselines_of(result: Result, benchmark: Benchmark, recipe: Recipe) -> list[Result]:
    found = (_baseline(name, result, benchmark, recipe) for name in recipe.compare)
    return [baseline for baseline in found if baseline is not None]


def with_speeds(
    scores: Sequence[Score], results: Sequence[Result], benchmark: Benchmark
) -> list[Score]:
    """Time each model, and the dense one, on one batch. One with saved input formats keeps them."""
    example, dense = next(iter(benchmark.test)), benchmark.task.model
    models = [
        for_inference(model, None if has_input_formats(model) else example)
        for model in (dense, *(result.model for result in results))
    ]
    runs = [partial(one_batch(example, model).run, model) for model in models]
    with torch.no_grad():
        first, *others = time_in_turns(runs, device_of(dense))
    return [replace(s, speed=first / seconds) for s, seconds in zip(scores, others, strict=True)]


def _baseline(
    name: Baseline, result: Result, benchmark: Benchmark, recipe: Recipe
) -> Result | None:
    if name == "svd_w":
        if recipe.method == name or not benchmark.task.labelled:
            return None
        paper = benchmark.compressor(name, refit=False, held_out=False).compress(
            rank=recipe.compare_rank
        )
        return renamed(paper, f"svd_w, rank {recipe.compare_rank}")
    compress, model = benchmark.compressor("svd", held_out=False).compress, benchmark.task.model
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
    return renamed(found, name)


def _nearest(compress: Callable[[int], Result], size: int, whole: int) -> Result:
    """Compress to `size`. If that is out of reach, try larger sizes up to the `whole` model's."""
    while size < whole:
        try:
            return compress(size)
        except Error as error:
            if error.cause != "out of reach":
                raise
        size = int(size * _GROWTH) + 1
    return compress(whole)
