"""Factorized modules, adapters for the layers that they replace, and the swap."""

from wlra_compress.layers.adapters import Adapter, adapt
from wlra_compress.layers.convert import fold, to_torch
from wlra_compress.layers.factorized import (
    FactorizedLayer,
    LowRankConv2d,
    LowRankLinear,
    ReweightedLinear,
    stored_numbers,
)
from wlra_compress.layers.selection import Inventory, Patterns, take_inventory
from wlra_compress.layers.swap import copy_with, plain_name, swapping, unwrap

__all__ = [
    "Adapter",
    "FactorizedLayer",
    "Inventory",
    "LowRankConv2d",
    "LowRankLinear",
    "Patterns",
    "ReweightedLinear",
    "adapt",
    "copy_with",
    "fold",
    "plain_name",
    "stored_numbers",
    "swapping",
    "take_inventory",
    "to_torch",
    "unwrap",
]
