"""Quantizes matrices under a weighted loss. A new codec is a file here and a line in `CODECS`."""

from wlra_compress.quantization.codec import Codec, Encoded, Shape
from wlra_compress.quantization.entropy import Entropy
from wlra_compress.quantization.grid import Grid
from wlra_compress.quantization.scaled_grid import ScaledGrid
from wlra_compress.quantization.weighting import Weighting

__all__ = ["CODECS", "Codec", "Encoded", "Entropy", "Grid", "ScaledGrid", "Shape", "Weighting"]

CODECS: dict[str, type[Codec]] = {"grid": Grid, "scaled_grid": ScaledGrid, "entropy": Entropy}
"""Each codec under its name."""
