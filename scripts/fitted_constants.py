"""Shows what each fitted constant does on two models that it was not fitted on.

Each is set to the value that turns it off. A cell is the change in output on held-out data, over
that with all the defaults: above 1, the constant helps. The last row is the spread between seeds.
"""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import workloads
from torch import nn

import wlra_compress as wlra
from wlra_compress.pipeline.solving.method import GRADIENT_DAMPING, INPUT_DAMPING
from wlra_compress.recipe import Batches, Examples, load_dataset, train
from wlra_compress.text import table

SEEDS = 3


class Constant(NamedTuple):
    off: dict[str, Any]
    """Values to patch in, by their paths in the package."""
    needs: frozenset[str] = frozenset()
    """What a case must have for the constant to act."""


class Case(NamedTuple):
    name: str
    model: nn.Module
    data: list[Any]
    held_out: list[Any]
    size: dict[str, Any]
    has: frozenset[str] = frozenset()


def _damping(side: str, **off: float) -> dict[str, Any]:
    damping = INPUT_DAMPING if side == "INPUT" else GRADIENT_DAMPING
    return {f"pipeline.solving.method.{side}_DAMPING": damping._replace(**off)}


BYTES, GRID, TABLE, IMAGES, ENTROPY, FEW = (
    frozenset([name]) for name in ("bytes", "grid", "table", "images", "entropy", "few samples")
)
CONSTANTS = {
    "TRUNCATION_COST": Constant(
        {f"pipeline.allocation.{module}.TRUNCATION_COST": 1.0 for module in ("quantized", "rates")},
        BYTES,
    ),
    "_MOST_GAIN": Constant({"pipeline.solving.quantized._MOST_GAIN": 1}, BYTES),
    "_WIDENING": Constant({"quantization.grid._WIDENING": {}}, GRID),
    "_GAIN_LOST": Constant({"quantization.grid._GAIN_LOST": (0,) * 8}, GRID),
    "_NEIGHBOURS": Constant({"layers.sites.convolution._NEIGHBOURS": 1}, IMAGES),
    "_PRICE_SHARE": Constant({"quantization.entropy._PRICE_SHARE": 0}, ENTROPY),
    "UNCLIPPED_DAMPING": Constant({"pipeline.solving.problems.UNCLIPPED_DAMPING": 1}, ENTROPY),
    "_CONVOLUTION_TRUNCATION": Constant(
        {"pipeline.allocation.rates._CONVOLUTION_TRUNCATION": 1}, ENTROPY
    ),
    "_ENTRY_BITS": Constant({"pipeline.allocation.rates._ENTRY_BITS": 0}, ENTROPY),
    "_MOST_ENERGY_GAIN": Constant({"quantization.factors._MOST_ENERGY_GAIN": 1}, TABLE),
    "IMPORTANCE_FLOOR": Constant({"pipeline.solving.embeddings.IMPORTANCE_FLOOR": 1e-6}, TABLE),
    **{
        f"{side}_DAMPING.{field}": Constant(_damping(side, **{field: off}), needs)
        for field, off, needs in [
            ("always", 1e-6, frozenset[str]()),
            ("few_samples", 0, FEW),
            # At exactly 0, `always` would be measured in another unit.
            ("quantization", 1e-9, BYTES),
        ]
        for side in ("INPUT", "GRADIENT")
    },
}


def cnn(dataset: str, data_dir: Path | None) -> Iterator[Case]:
    """Three convolutions and two linear layers, trained for an epoch."""
    data = load_dataset(dataset, data_dir)
    images = data.train.inputs.view(-1, *data.shape)
    torch.manual_seed(0)
    model = nn.Sequential()
    for inputs, outputs in ((1, 32), (32, 64), (64, 64)):
        model.extend([nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)])
    model.append(nn.Flatten())
    model.extend([nn.Linear(model(images[:1]).numel(), 128), nn.ReLU(), nn.Linear(128, 10)])
    train(model, Examples(images, data.train.labels), epochs=1, progress=False)
    count = min(2000, len(images) // 2)
    many, held_out = list(Batches(images[:count])), list(Batches(images[-count:]))
    yield Case("CNN keep=0.2", model, many, held_out, {"keep": 0.2})
    yield Case("64 images", model, [images[:64]], held_out, {"keep": 0.2}, FEW)
    size = {"shrink": 24, "distill_epochs": 0}
    yield Case("shrink=24", model, many, held_out, size, BYTES | GRID | IMAGES)
    size = {"shrink": 48, "distill_epochs": 0, "entropy": True}
    yield Case("entropy, 48", model, many, held_out, size, BYTES | IMAGES | ENTROPY)


def minilm(data_dir: Path) -> Iterator[Case]:
    work = workloads.minilm(data_dir)
    model, many, held_out = work.model.eval(), work.unlabelled[::2], work.held_out
    few = [{key: tensor[:4] for key, tensor in many[0].items()}]
    yield Case("MiniLM keep=0.5", model, many, held_out, {"keep": 0.5})
    yield Case("4 texts", model, few, held_out, {"keep": 0.5}, FEW)
    size = {"shrink": 16, "distill_epochs": 0}
    yield Case("shrink=16", model, many, held_out, size, BYTES | GRID | TABLE)


def output_change(case: Case, off: dict[str, Any], seed: int = 0) -> float:
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", wlra.OutputChangeWarning)
        for path, value in off.items():
            stack.enter_context(patch(f"wlra_compress.{path}", value))
        options = {"held_out": case.held_out, "seed": seed, "progress": False} | case.size
        return wlra.compress(case.model, case.data, **options).report.output_change or 0.0


def column(case: Case) -> list[str]:
    defaults = [output_change(case, {}, seed) for seed in range(SEEDS)]
    cells = [
        f"{output_change(case, off) / defaults[0]:.3f}" if needs <= case.has else ""
        for off, needs in CONSTANTS.values()
    ]
    return [f"{defaults[0]:.1%}", *cells, f"{max(defaults) / min(defaults):.3f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, help="holds FashionMNIST/ and wikitext2/")
    parser.add_argument("--dataset", default="fashion_mnist", help="what the CNN learns")
    parser.add_argument("--models", nargs="+", choices=["cnn", "minilm"], default=["cnn", "minilm"])
    options = parser.parse_args(arguments)
    cases = list(cnn(options.dataset, options.data_dir)) if "cnn" in options.models else []
    cases += minilm(options.data_dir) if "minilm" in options.models else []
    rows = zip(["defaults", *CONSTANTS, "seeds"], *map(column, cases), strict=True)
    print(table(["turned off", *(case.name for case in cases)], rows))


if __name__ == "__main__":
    main()
