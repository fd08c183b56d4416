"""The sites of a model, the forms that they can be stored in, and the swap."""

from wlra_compress.layers.compressed import CompressedLayer, stored_bytes, stored_numbers
from wlra_compress.layers.convert import fold, to_torch
from wlra_compress.layers.forms.low_rank import LowRankLinear
from wlra_compress.layers.forms.reweighted import ReweightedLinear
from wlra_compress.layers.inventory import take_inventory
from wlra_compress.layers.selection import Inventory, Patterns
from wlra_compress.layers.site import Site
from wlra_compress.layers.swap import unwrap

__all__ = [
    "CompressedLayer",
    "Inventory",
    "LowRankLinear",
    "Patterns",
    "ReweightedLinear",
    "Site",
    "fold",
    "stored_bytes",
    "stored_numbers",
    "take_inventory",
    "to_torch",
    "unwrap",
]
