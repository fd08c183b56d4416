"""Multiplies by a layer's packed matrices, and looks up their rows, with the compiled functions."""

import math
import struct
from array import array
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.compiler import is_compiling

from wlra_compress.errors import Error
from wlra_compress.kernels import jobs
from wlra_compress.kernels.library import is_on, state, team
from wlra_compress.kernels.plain import EXACT, PackedMatrix
from wlra_compress.kernels.sharing import address
from wlra_compress.quantization.packing import row_bytes

FLOATS = (torch.float32, torch.bfloat16, torch.float16)
INDICES = (torch.int64, torch.int32)

Band: TypeAlias = Sequence[PackedMatrix]
"""One matrix, or a left and a right factor."""

_pack_call = struct.Struct(f"{len(jobs.Call._fields)}q").pack
_LARGE = 2**20
_NO_MATRIX = (0,) * len(jobs.Matrix._fields)
_MISFIT = (
    "The sizes of a quantized layer's tensors do not fit each other or its input. "
    "Check the input's shape, or load the model again."
)
_dispatch_modes, _jit_trace = torch._C._len_torch_dispatch_stack, torch._C._is_tracing
_has_transforms = torch._C._are_functorch_transforms_active
is_any_autocast = torch._C._is_any_autocast_enabled


def can_take(input: Tensor) -> bool:
    """Tell whether compiled code may compute on `input`, hidden from torch's tracers.

    `torch.compile` may go through the operator of `operators.py`. An export may not, since its
    program must run without this package.
    """
    return input.is_cpu and is_plain(input) and (state.is_on or is_on())


def is_plain(input: Tensor) -> bool:
    if type(input) is not Tensor and type(input) is not nn.Parameter:
        return False
    if is_compiling():
        return not torch.compiler.is_exporting()
    return input.layout is torch.strided and not (
        input.is_nested
        or _dispatch_modes()
        or _has_transforms()
        or _jit_trace()
        or forward_ad._current_level >= 0
    )


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def is_autocast(input: Tensor) -> bool:
    return is_any_autocast() and torch.is_autocast_enabled(input.device.type)


def output_dtype(input: Tensor) -> torch.dtype:
    """Return the dtype that torch's own product would give."""
    return torch.get_autocast_dtype(input.device.type) if is_autocast(input) else input.dtype


def needed_bits(dtype: torch.dtype, input_bits: int) -> int:
    """Lower `input_bits` to what inputs of `dtype` can have."""
    return input_bits if dtype is torch.float32 else min(input_bits, 16)


def fits(matrix: PackedMatrix) -> bool:
    """Tell whether the compiled functions take this device, dtype and size of blocks."""
    width = matrix.grid.block_size[1]
    is_regular = width % jobs.CHUNK == 0 or width == matrix.columns
    return is_regular and matrix.codes.is_cpu and matrix.gain.dtype in FLOATS


def new_output(like: Tensor, *shape: int) -> Tensor:
    """Take float32 memory beside the float32 tensor `like`.

    Faulting in fresh pages can take longer than a product. For large arrays NumPy asks the system
    for huge pages, and torch does not.
    """
    if math.prod(shape) < _LARGE:
        return like.new_empty(*shape)
    return torch.from_numpy(np.empty(shape, np.float32))


class KernelWeights:
    """The (outputs, inputs) matrix whose row i is row `places[i]` of the stacked `bands`.

    It checks the tensors' sizes, notes where they are, and keeps them alive. Nothing is rearranged,
    so a call sees what has been written to them since.
    """

    def __init__(
        self, bands: Sequence[Band], bias: Tensor | None = None, places: Tensor | None = None
    ) -> None:
        self._held, self._copies = list[Tensor](), list[tuple[Tensor, Tensor]]()
        self.outputs, self.inputs = sum(len(band[0].codes) for band in bands), bands[0][-1].columns
        self._matrices = array("q")
        for left, *right in bands:
            ranks = [len(matrix.codes) for matrix in right]
            if [matrix.columns for matrix in (left, *right)] != [*ranks, self.inputs]:
                raise Error(_MISFIT)
            self._matrices.extend(self._matrix(left))
            self._matrices.extend(self._matrix(*right) if right else _NO_MATRIX)
        place_bytes = 0 if places is None else places.shape[-1]
        if place_bytes > 4 or (len(bands) > 1 and not place_bytes):
            raise Error(_MISFIT)
        layer = jobs.Layer(
            self._matrices.buffer_info()[0],
            len(bands),
            self.outputs,
            self.inputs,
            self._address(places, torch.uint8, self.outputs * place_bytes),
            place_bytes,
            self._address(bias, torch.float32, self.outputs),
        )
        self._layer = array("q", layer)
        self._layer_address = self._layer.buffer_info()[0]

    def _matrix(self, matrix: PackedMatrix) -> jobs.Matrix:
        codes, scale, gain, columns, grid, column_scale, outliers = matrix
        rows, bits, (height, width) = len(codes), grid.bits, grid.block_size
        outlier_count = 0 if outliers is None else len(outliers)
        has_row_scales = column_scale is not None and grid.block_size == (1, columns)
        if min(rows, columns, bits, height, width) < 1 or bits > 8 or not fits(matrix):
            raise Error(_MISFIT)
        if outlier_count and not has_row_scales:
            raise Error(_MISFIT)
        return jobs.Matrix(
            self._address(codes, torch.uint8, rows * row_bytes(columns, bits)),
            self._address(scale, torch.bfloat16, -(-rows // height) * -(-columns // width)),
            self._address(column_scale, torch.bfloat16, columns),
            self._address(outliers, torch.int32, 3 * outlier_count),
            self._address(gain, torch.float32, 1),
            *(rows, columns, bits, height, width, outlier_count, int(2 * matrix.middle)),
        )

    def _address(self, tensor: Tensor | None, dtype: torch.dtype, count: int) -> int:
        if tensor is None:
            return 0
        if tensor.numel() != count or tensor.untyped_storage().nbytes() < tensor.nbytes:
            raise Error(_MISFIT)
        tensor = tensor.detach()
        if not (tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous()):
            # A model of 16 bits has its gains and biases widened again for each call.
            with torch.inference_mode(False):
                self._copies.append((torch.empty(tensor.shape, dtype=dtype, device="cpu"), tensor))
            tensor = self._copies[-1][0]
        self._held.append(tensor)
        return address(tensor)

    def located(self) -> int:
        """Return the address of its `Layer`, with the tensors' values as they are now."""
        for copy, tensor in self._copies:
            copy.copy_(tensor)
        return self._layer_address

    def multiply(self, input: Tensor, input_bits: int = EXACT) -> Tensor:
        """Return float32 (..., outputs) for (..., inputs) on the CPU."""
        shape = [*input.shape]
        if not shape or shape[-1] != self.inputs:
            raise Error(_MISFIT)
        input = (input if input.dtype is torch.float32 else input.float()).contiguous()
        shape[-1] = self.outputs
        rows = input.numel() // self.inputs
        output = new_output(input, *shape) if rows > 1 else input.new_empty(*shape)
        layer = self.located() if self._copies else self._layer_address
        call = _pack_call(layer, address(input), output.data_ptr(), rows, input_bits, *team())
        if rows and (status := state.functions["products.multiply"](call)):
            raise refusal(status)
        return output

    def look_up(self, indices: Tensor) -> Tensor:
        """Return the rows at `indices`, as float32 (..., inputs)."""
        indices, rows = indices.long().contiguous(), indices.numel()
        output = indices.new_empty(*indices.shape, self.inputs, dtype=torch.float32)
        call = _pack_call(self.located(), address(indices), output.data_ptr(), rows, 0, *team())
        if rows and (status := state.functions["lookups.look_up"](call)):
            raise refusal(status)
        return output


def refusal(status: int) -> Exception:
    if status == jobs.BAD_INDEX:
        return IndexError("An index is out of range for the rows of a quantized table.")
    return MemoryError("A quantized layer ran out of memory. Pass a smaller batch.")
