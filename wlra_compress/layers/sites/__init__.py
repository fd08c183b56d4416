"""The kinds of layer that can be compressed. A new one is a file here and a line in `KINDS`."""

from wlra_compress.layers.sites.convolution import Conv1d, Conv2d, Conv3d
from wlra_compress.layers.sites.embedding import Lookup
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.layers.sites.transposed_linear import TransposedLinear

KINDS: list[type[Operation]] = [
    Operation,
    TransposedLinear,
    Conv1d,
    Conv2d,
    Conv3d,
    Lookup,
]
