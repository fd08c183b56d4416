"""The data sets, small models and plots that the manual's samples and the benchmarks use."""

from wlra_compress.tasks.datasets import load_dataset
from wlra_compress.tasks.examples import Batches, Dataset, Examples
from wlra_compress.tasks.mlp import build_mlp, train
from wlra_compress.tasks.plots import draw_lines, figure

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
