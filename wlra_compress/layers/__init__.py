"""The kinds of layer that hold a matrix, and the forms that can stand for it."""

from wlra_compress import old_paths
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


__getattr__ = old_paths.attributes(
    "surgery.convert",
    "surgery.inventory",
    "surgery.selection",
    names=("Inventory", "Patterns", "fold", "take_inventory", "to_torch", "unwrap"),
)
