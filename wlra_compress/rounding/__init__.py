"""Rounding matrices under a weighted loss: grids, error feedback and bit packing."""
