"""Data sets, small models and whole jobs: what the commands and the benchmarks are made of."""

from wlra_compress.recipe.datasets import load_dataset
from wlra_compress.recipe.examples import Batches, Dataset, Examples
from wlra_compress.recipe.mlp import build_mlp, train
from wlra_compress.recipe.plots import draw_lines, figure

__all__ = [
    "Batches",
    "Dataset",
    "Examples",
    "build_mlp",
    "draw_lines",
    "figure",
    "load_dataset",
    "train",
]
