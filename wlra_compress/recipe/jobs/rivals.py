"""The plain ways to the size of a result, which a recipe sets beside it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch

from wlra_compress.compressor import Result
from wlra_compress.deployment.trials import fastest_times
from wlra_compress.errors import Error
from wlra_compress.inference import for_inference
from wlra_compress.layers import stored_bytes, stored_numbers
from wlra_compress.recipe.jobs.bench import Bench, Score
from wlra_compress.recipe.settings import Recipe, Rival
from wlra_compress.running.batches import device_of
from wlra_compress.running.reading import one_batch

_GROWTH = 1.03


def rivals_of(result: Result, bench: Bench, recipe: Recipe) -> list[Result]:
    found = (_rival(name, result, bench, recipe) for name in recipe.compare)
    return [rival for rival in found if rival is not None]


def with_speeds(scores: Sequence[Score], results: Sequence[Result], bench: Bench) -> list[Score]:
    """Time each model, and the dense one, through `for_inference` on one batch."""
    example, dense = next(iter(bench.test)), bench.task.model
    models = [for_inference(model, example) for model in (dense, *(r.model for r in results))]
    runs = {str(n): partial(one_batch(example, m).run, m) for n, m in enumerate(models)}
    with torch.no_grad():
        first, *others = fastest_times(runs, device_of(dense)).values()
    return [replace(s, speed=first / seconds) for s, seconds in zip(scores, others, strict=True)]


def _rival(name: Rival, result: Result, bench: Bench, recipe: Recipe) -> Result | None:
    compress, model = bench.compressor("svd", held_out=False).compress, bench.task.model
    size, total = result.report.bytes_after, stored_bytes(model)
    if name == "svd":
        ranks = {layer.name: layer.rank for layer in result.report.layers if layer.rank}
        if recipe.method == "svd" or not (recipe.rounds or ranks):
            return None
        if recipe.rounds:
            return compress(max_bytes=size, distill_epochs=recipe.distill_epochs)
        return compress(rank=ranks)
    if name == "plain_svd":
        numbers = stored_numbers(model)
        found = _nearest(lambda n: compress(max_parameters=n), size * numbers // total, numbers)
    else:
        rounded = partial(compress, factorize=False, distill_epochs=0)
        found = _nearest(lambda most: rounded(max_bytes=most), size, total)
    return replace(found, report=replace(found.report, method=name))


def _nearest(compress: Callable[[int], Result], size: int, whole: int) -> Result:
    """Compress to `size`, or to about the least above it that can be reached."""
    while size < whole:
        try:
            return compress(size)
        except Error as error:
            if "out of reach" not in str(error):
                raise
        size = int(size * _GROWTH) + 1
    return compress(whole)
