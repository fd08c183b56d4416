"""The kinds of layer that hold a matrix, and the forms that can stand for it."""

from wlra_compress.layers.compressed import (
    CompressedLayer,
    saved_bytes,
    stored_bytes,
    stored_numbers,
)
from wlra_compress.layers.forms.factors import LowRankLinear
from wlra_compress.layers.forms.reweighted import ReweightedLinear
from wlra_compress.layers.site import Site

__all__ = [
    "CompressedLayer",
    "LowRankLinear",
    "ReweightedLinear",
    "Site",
    "saved_bytes",
    "stored_bytes",
    "stored_numbers",
]
