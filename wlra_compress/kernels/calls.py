"""Calls the compiled library on tensors. The structures are those of `csrc/wlra.h`."""

import struct
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from wlra_compress.errors import Error
from wlra_compress.kernels.library import is_on, state
from wlra_compress.kernels.plain import EXACT, PackedMatrix
from wlra_compress.kernels.sharing import address, copy_on_write

FLOATS = (torch.float32, torch.bfloat16, torch.float16)
INDICES = (torch.int64, torch.int32)

Band: TypeAlias = Sequence[PackedMatrix]
"""One matrix, or a left and a right factor."""

_MOST_EXACT_ROWS = {"avx2": 128, "neon": 32, "portable": 1}
"""Beyond these, it is faster to unpack the weights and let BLAS multiply. NEON's is a guess."""
_AXES = 8
_LAYER, MATRIX = struct.Struct("3q" + "Pq" * 3 + "q"), struct.Struct("Pq" * 4 + "5qd")
_CALL, _VIEW = struct.Struct("qPqqPqPq"), struct.Struct(f"{2 + 2 * _AXES}q")
_NO_MATRIX, _NO_VIEW = bytes(MATRIX.size), bytes(_VIEW.size)
_BAD_INDEX, NO_MEMORY = 2, 4
_dispatch_modes, _jit_trace = torch._C._len_torch_dispatch_stack, torch._C._get_tracing_state
_has_transforms = torch._C._are_functorch_transforms_active
_is_autocast, _threads = torch._C._is_any_autocast_enabled, torch.get_num_threads


def can_take(input: Tensor) -> bool:
    """Tell whether the library may compute on `input`, hidden from torch's tracers and transforms.

    `torch.compile` may go through the operators of `operators.py`. An export may not, since its
    program must run without this package.
    """
    return input.is_cpu and is_plain(input) and is_on()


def is_plain(input: Tensor) -> bool:
    if type(input) not in (Tensor, nn.Parameter):
        return False
    if torch.compiler.is_compiling():
        return not torch.compiler.is_exporting()
    return input.layout is torch.strided and not (input.is_nested or _is_traced())


def _is_traced() -> bool:
    return bool(
        _dispatch_modes() or _has_transforms() or _jit_trace() or forward_ad._current_level >= 0
    )


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def is_autocast(input: Tensor) -> bool:
    return _is_autocast() and torch.is_autocast_enabled(input.device.type)


def output_dtype(input: Tensor) -> torch.dtype:
    """Return the dtype that torch's own product would give."""
    return torch.get_autocast_dtype(input.device.type) if is_autocast(input) else input.dtype


def exact_bits(input: Tensor, weights: torch.dtype, rows: int) -> int:
    """Return the `input_bits` that keep the precision of `input`, or 0 if torch should multiply."""
    dtype = input.dtype
    if dtype in FLOATS and torch.is_autocast_enabled("cpu"):
        dtype = torch.get_autocast_dtype("cpu")
    elif dtype is not weights:
        return 0
    # A compiled graph serves any number of rows.
    if not torch.compiler.is_compiling() and rows > _MOST_EXACT_ROWS.get(state.path, rows):
        return 0
    return EXACT if dtype is torch.float32 else 16


class KernelWeights:
    """The (outputs, inputs) matrix whose row i is row `places[i]` of the stacked `bands`.

    Nothing is copied or rearranged: this notes where the tensors are, and keeps them alive. So make
    it for one call, or make it `lasting`: it then keeps the values whatever becomes of the tensors.
    """

    __slots__ = ("_lasting", "description", "inputs", "outputs", "tensors")

    def __init__(
        self,
        bands: Sequence[Band],
        input_bits: int = EXACT,
        bias: Tensor | None = None,
        multiplier: Tensor | None = None,
        places: Tensor | None = None,
        lasting: bool = False,
    ) -> None:
        self.tensors: list[Tensor] = []
        self._lasting = lasting
        self.outputs, self.inputs, parts = 0, bands[0][-1].columns, b""
        for band in bands:
            self.outputs += band[0].codes.shape[0]
            parts += self._matrix(band[0]) + (self._matrix(band[1]) if band[1:] else _NO_MATRIX)
        header = _LAYER.pack(
            self.outputs,
            self.inputs,
            input_bits,
            *self._array(places, torch.uint8),
            *self._array(multiplier, torch.float32),
            *self._array(bias, torch.float32),
            len(bands),
        )
        self.description = header + parts

    def _matrix(self, matrix: PackedMatrix) -> bytes:
        codes, scale, gain, columns, grid, column_scale, outliers = matrix
        bits, block_size = grid.bits, grid.block_size
        arrays: tuple[int, ...] = self._array(codes, torch.uint8) + self._array(
            scale, torch.bfloat16
        )
        arrays += self._array(column_scale, torch.bfloat16) + self._array(outliers, torch.int32)
        return MATRIX.pack(*arrays, codes.shape[0], columns, bits, *block_size, gain.item())

    def _array(self, tensor: Tensor | None, dtype: torch.dtype) -> tuple[int, int]:
        if tensor is None:
            return 0, 0
        if not (tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous()):
            tensor = tensor.to("cpu", dtype).contiguous()
        self.tensors.append(tensor := copy_on_write(tensor) if self._lasting else tensor)
        return address(tensor), tensor.numel()

    def multiply(self, input: Tensor, column_axes: int = 1) -> Tensor:
        """Return float32 (..., outputs). The last `column_axes` of `input` make up one row."""
        description = self.description
        return multiply(description, len(description), self.outputs, input, column_axes)

    def multiply_common(self, input: Tensor) -> Tensor | None:
        """Do `can_take` and `multiply` for plain float32 rows, or return None for any other input.

        At one row, each function call in Python takes as long as thousands of weights do.
        """
        if (
            type(input) is not Tensor
            or input.dtype is not torch.float32
            or input.layout is not torch.strided
            or not input.is_cpu
            or input.is_nested
            or input.requires_grad
            or state.index < 0
            or _is_autocast()
            or _is_traced()
            or not (shape := [*input.shape])
            or shape[-1] != self.inputs
        ):
            return None
        input, layer = input.contiguous(), self.description
        shape[-1] = outputs = self.outputs
        output, function = input.new_empty(shape), state.functions.wlra_multiply
        return _run(function, layer, len(layer), input, input.numel(), output, outputs, _NO_VIEW)

    def look_up(self, indices: Tensor) -> Tensor:
        """Return the rows at `indices`, as float32 (..., inputs)."""
        return look_up(self.description, len(self.description), self.inputs, indices)


def multiply(layer: Any, size: int, outputs: int, input: Tensor, column_axes: int = 1) -> Tensor:
    """Do `Weights.multiply` for the description at `layer`, of `size` bytes."""
    if input.dtype is not torch.float32:
        input = input.float()
    shape, view, count = input.shape, _NO_VIEW, input.numel()
    if column_axes == 1 or not count:
        input = input.contiguous()
    else:
        spare = (0,) * (_AXES - len(shape))
        axes = len(shape) - column_axes, column_axes
        view = _VIEW.pack(*axes, *shape, *spare, *input.stride(), *spare)
        count = input.untyped_storage().nbytes() // 4 - int(input.storage_offset())
    output = input.new_empty((*shape[:-column_axes], outputs))
    return _run(state.functions.wlra_multiply, layer, size, input, count, output, outputs, view)


def look_up(layer: Any, size: int, width: int, indices: Tensor) -> Tensor:
    """Do `Weights.look_up` for the description at `layer`, of `size` bytes."""
    indices = indices.long().contiguous()
    output = indices.new_empty((*indices.shape, width), dtype=torch.float32)
    function = state.functions.wlra_look_up
    return _run(function, layer, size, indices, indices.numel(), output, width, _NO_VIEW)


def _run(
    function: Any,
    layer: Any,
    size: int,
    input: Tensor,
    count: int,
    output: Tensor,
    width: int,
    view: bytes,
) -> Tensor:
    total = output.numel()
    call = _CALL.pack(
        # A graph that was compiled earlier still calls the library under using("torch").
        state.index if state.index > 0 else 0,
        state.parallel,
        _threads(),
        total // width,
        input.data_ptr(),
        count,
        output.data_ptr(),
        total,
    )
    if status := function(layer, size, call + view):
        raise _refusal(status)
    return output


def _refusal(status: int) -> Exception:
    if status == _BAD_INDEX:
        return IndexError("An index is out of range for the rows of a quantized table.")
    if status == NO_MEMORY:
        return MemoryError("A quantized layer ran out of memory. Pass a smaller batch.")
    return Error(
        "The sizes of a quantized layer's tensors do not fit each other or its input. "
        "Check the input's shape, or load the model again."
    )
