"""The sections that measure this library: `ours`, `entropy`, `curves` and `finetune`."""

import copy
import math
import timeit
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any
from unittest.mock import patch

import torch
from families import FAMILIES
from torch import nn

import wlra_compress as wlra
from byte_budgets.benchmark import Benchmark, saved_bytes, timed
from wlra_compress.calibration import Calibration
from wlra_compress.layers.coding.state import STREAM, coded
from wlra_compress.layers.coding.stream import Reader, read_matrix
from wlra_compress.layers.surgery.copying import copy_with
from wlra_compress.layers.surgery.swap import Replacements
from wlra_compress.training.distillation import Distilled, distil

RANK_ALONE, BITS_ALONE, RANK_AND_BITS = CURVES = "rank alone", "bits alone", "rank and bits"
DEFAULTS = "rank and bits with gradient steps"
ENTROPY = "entropy-coded"
FINETUNED = "rank and bits, then finetune"


@dataclass(frozen=True)
class Sizes:
    """Values of `shrink`, except for `keep`."""

    ours: Sequence[float]
    bits_alone: Sequence[float]
    keep: Sequence[float]
    entropy: Sequence[float]
    finetune_epochs: int = 1


MLP_SIZES = Sizes(
    (25, 50, 100, 200), (8, 16, 24), (0.2, 0.1, 0.05, 0.02, 0.01), (50, 100, 200, 300), 5
)
SIZES = {
    "distilgpt2": Sizes((8, 12, 16), (8, 16), (0.5,), (12, 16, 24)),
    "distilbert": Sizes((8, 32), (16,), (0.1,), (48,)),
    "resnet18": Sizes((8, 12, 16), (12,), (0.5,), (12, 18, 24)),
} | dict.fromkeys([*FAMILIES, "smollm2", "minilm"], Sizes((8,), (), (0.5,), (12,)))


@contextmanager
def _before_distilling() -> Iterator[list[nn.Module]]:
    """Catch the model that distill_epochs=0 gives, which spares compressing a second time."""
    caught = []

    def catching(calibration: Calibration, replacements: Replacements, *rest: Any) -> Distilled:
        caught.append(copy.deepcopy(copy_with(calibration.model, replacements)))
        return distil(calibration, replacements, *rest)

    with patch("wlra_compress.pipeline.in_memory.distil", catching):
        yield caught


def _decoding(model: nn.Module) -> dict[str, float]:
    """Time the decoding of all streams on one thread, as the best of three."""
    state, threads = coded(model.state_dict(keep_vars=True))[0], torch.get_num_threads()
    streams = [tensor for key, tensor in state.items() if key.endswith(STREAM)]
    integers = sum(math.prod(Reader(stream).header()[0]) for stream in streams)
    torch.set_num_threads(1)
    seconds = min(timeit.repeat(lambda: [*map(read_matrix, streams)], number=1, repeat=3))
    torch.set_num_threads(threads)
    return {"decoded_per_second": integers / seconds}


class Compression:
    """The sections for one model. They share one calibration, which the first to use it times."""

    def __init__(self, benchmark: Benchmark, shrink: Sequence[float] | None) -> None:
        self.benchmark, self.sizes = benchmark, SIZES.get(benchmark.name, MLP_SIZES)
        if shrink:
            self.sizes = replace(self.sizes, ours=shrink, bits_alone=shrink, entropy=shrink)
        self._smallest: nn.Module | None = None

    def ours(self) -> None:
        """One call, with no labels and every default."""
        benchmark = self.benchmark
        for shrink in self.sizes.ours:
            if not benchmark.has(DEFAULTS, setting := f"shrink={shrink:g}"):
                work = benchmark.work
                with _before_distilling() as caught:
                    result, cost = timed(wlra.compress, work.model, work.unlabelled, shrink=shrink)
                print(result.report)
                undistilled = caught[-1] if caught else result.model
                fields = benchmark.score_saved(result.model, keep_as=setting)
                benchmark.record(DEFAULTS, setting, **fields, **cost)
                if not benchmark.has(RANK_AND_BITS, setting):
                    benchmark.record(RANK_AND_BITS, setting, **benchmark.score_saved(undistilled))
                if shrink == max(self.sizes.ours):
                    self._smallest = undistilled

    def entropy(self, distill_epochs: int | None = None) -> None:
        """The same call with entropy=True. Later sizes reuse the first's statistics, untimed."""
        benchmark, is_first = self.benchmark, True
        compressor, start = timed(wlra.Compressor, benchmark.work.model, benchmark.work.unlabelled)
        compress = partial(compressor.compress, entropy=True, distill_epochs=distill_epochs)
        asked = "" if distill_epochs is None else f", distill_epochs={distill_epochs}"
        for shrink in self.sizes.entropy:
            if not benchmark.has(ENTROPY, setting := f"shrink={shrink:g}{asked}"):
                result, cost = timed(compress, shrink=shrink)
                cost["seconds"] += start["seconds"]
                print(result.report)
                fields = benchmark.score_saved(result.model) | _decoding(result.model)
                benchmark.record(ENTROPY, setting, **fields, **(cost if is_first else {}))
                is_first = False

    def curves(self, contenders: Sequence[str]) -> None:
        """What rank and bits give, together and apart, with no gradient steps."""
        if RANK_AND_BITS in contenders:
            for shrink in self.sizes.ours:
                self._rank_and_bits(shrink)
        if BITS_ALONE in contenders:
            for shrink in self.sizes.bits_alone:
                self._point(BITS_ALONE, "shrink", shrink, distill_epochs=0, factorize=False)
        if RANK_ALONE in contenders:
            for keep in self.sizes.keep:
                self._point(RANK_ALONE, "keep", keep)

    def finetune(self) -> None:
        """The smallest model of `ours`, made without gradient steps, then taught by the dense."""
        benchmark, shrink, epochs = self.benchmark, max(self.sizes.ours), self.sizes.finetune_epochs
        if benchmark.has(FINETUNED, setting := f"shrink={shrink:g}, epochs={epochs}"):
            return
        self._rank_and_bits(shrink)
        small, work = self._smallest, benchmark.work
        if small is None:
            small = self._compressor.compress(shrink=shrink, distill_epochs=0).model
        before = saved_bytes(small)
        _, cost = timed(wlra.finetune, small, work.unlabelled, teacher=work.model, epochs=epochs)
        fields = benchmark.score_saved(small)
        if fields["bytes"] != before:
            fields["error"] = f"finetune changed the size from {before:,} bytes."
        benchmark.record(FINETUNED, setting, **fields, **cost)

    @cached_property
    def _compressor(self) -> wlra.Compressor:
        return wlra.Compressor(self.benchmark.work.model, self.benchmark.work.unlabelled)

    def _rank_and_bits(self, shrink: float) -> None:
        small = self._point(RANK_AND_BITS, "shrink", shrink, distill_epochs=0)
        if small is not None and shrink == max(self.sizes.ours):
            self._smallest = small

    def _point(self, contender: str, unit: str, size: float, **options: Any) -> nn.Module | None:
        """Record one size, and return the model unless it was skipped or out of reach."""
        if self.benchmark.has(contender, setting := f"{unit}={size:g}"):
            return None
        options[unit] = size
        try:
            result, cost = timed(self._compressor.compress, **options)
        except wlra.Error as error:
            # Only bits alone has a floor that these sizes can pass: one bit a weight.
            if contender != BITS_ALONE:
                raise
            self.benchmark.record(contender, setting, error=str(error))
            return None
        self.benchmark.record(
            contender, setting, **self.benchmark.score_saved(result.model), **cost
        )
        return result.model
