"""The kinds of layer that can be compressed. A new one is a file here and a line in a table."""

from wlra_compress.layers.opened import Opened
from wlra_compress.layers.sites import attention, convolution, recurrent, transposed_convolution
from wlra_compress.layers.sites.embedding import Lookup
from wlra_compress.layers.sites.linear import Operation
from wlra_compress.layers.sites.loose import WeightRows
from wlra_compress.layers.sites.transposed_linear import TransposedLinear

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

FUSED: list[type[Opened]] = [
    attention.OpenedAttention,
    recurrent.OpenedRNN,
    recurrent.OpenedGRU,
    recurrent.OpenedLSTM,
    recurrent.OpenedRNNCell,
    recurrent.OpenedGRUCell,
    recurrent.OpenedLSTMCell,
]
"""The modules that hand several matrices to one kernel, and are opened into linear layers."""
