"""The kinds of layer that can be compressed. A new one is a file here and a line in a table."""

from wlra_compress.layers.sites import attention, convolution, recurrent, transposed_convolution
from wlra_compress.layers.sites.embedding import Lookup
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.layers.sites.loose import WeightRows
from wlra_compress.layers.sites.transposed_linear import TransposedLinear
from wlra_compress.layers.unfused import Unfused

KINDS: list[type[Operation]] = [
    Operation,
    TransposedLinear,
    convolution.Conv1d,
    convolution.Conv2d,
    convolution.Conv3d,
    transposed_convolution.TransposedConv1d,
    transposed_convolution.TransposedConv2d,
    transposed_convolution.TransposedConv3d,
    Lookup,
    WeightRows,
]
"""The layers of one matrix."""

FUSED: list[type[Unfused]] = [
    attention.UnfusedAttention,
    recurrent.UnfusedRNN,
    recurrent.UnfusedGRU,
    recurrent.UnfusedLSTM,
    recurrent.UnfusedRNNCell,
    recurrent.UnfusedGRUCell,
    recurrent.UnfusedLSTMCell,
]
"""The modules that hand several matrices to one kernel, and are unfused into linear layers."""
