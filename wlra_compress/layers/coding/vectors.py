"""Short vectors, such as biases and the parameters of norms, in fewer bits.

Compression rounds their values in the model itself. A file then holds each in the narrowest way
that loses nothing, so a vector that has been trained since is simply stored in full.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from wlra_compress.layers.coding.stream import Reader, as_tensor, numbers
from wlra_compress.quantization.packing import pack, row_bytes, unpack

HALVES = (torch.bfloat16, torch.float16)
WIDTHS = range(1, 9)
HEADER_BYTES = 5
"""About what a packed vector takes besides its codes."""
LONG_BIAS = 32
"""A shorter bias has few bytes to give, and may hold the large offsets of a regressor's outputs."""

_EXPONENTS = range(-100, 101)
_CLIPPED_OCTAVES = 2


def can_halve(tensor: Tensor) -> bool:
    plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout == torch.strided
    wide = plain and tensor.is_floating_point() and tensor.itemsize > 2
    return wide and tensor.ndim == 1 and len(tensor) > 0 and not tensor.is_meta


def exact_half(tensor: Tensor) -> torch.dtype | None:
    """Return a 16-bit dtype that holds a wider vector exactly, if there is one."""
    halves = HALVES if can_halve(tensor) else ()
    return next((h for h in halves if torch.equal(tensor.to(h).to(tensor.dtype), tensor)), None)


def close_half(vector: Tensor, tolerance: Tensor | None = None) -> torch.dtype | None:
    """Return the better 16-bit dtype for `vector`, unless that is off by more than `tolerance`."""
    if not can_halve(vector):
        return None
    sizes = (vector := vector.detach()).abs()
    tolerance = (sizes + sizes.mean() / 16) / 256 if tolerance is None else tolerance
    halves = (exact_half(vector) or torch.float16, torch.bfloat16)
    return next((h for h in halves if ((vector.to(h) - vector).abs() <= tolerance).all()), None)


def halved(vector: Tensor) -> Tensor:
    """Round `vector` to the values of its `close_half`, if it has one. It keeps its dtype."""
    return vector.detach().to(close_half(vector) or vector.dtype).to(vector.dtype)


def at_width(vector: Tensor, bits: int) -> Tensor:
    """Round to the nearest vector of signed `bits`-bit integers times one power of two."""
    tries = (_levels(vector, bits, e) * 2.0**e for e in _exponents(vector, bits, _CLIPPED_OCTAVES))
    # Adding zero turns -0.0 into the 0.0 that a reader gets.
    return min(tries, key=lambda tried: float((tried - vector).norm()), default=vector) + 0.0


def exact_width(vector: Tensor) -> tuple[int, int] | None:
    """Return the fewest bits, and the exponent, at which `at_width` would change nothing."""
    wide = vector.detach().cpu().double()
    tries = ((bits, exponent) for bits in WIDTHS for exponent in _exponents(wide, bits, 1))
    return next((t for t in tries if torch.equal(_levels(wide, *t) * 2.0 ** t[1], wide)), None)


def write_packed(vector: Tensor) -> Tensor | None:
    """Return the vector's bytes, if it has an `exact_width`, and they are fewer than in 16 bits."""
    if (found := exact_width(vector := vector.detach().cpu())) is None:
        return None
    bits, exponent = found
    codes = (_levels(vector.double(), bits, exponent) + 2 ** (bits - 1)).to(torch.uint8)
    header = as_tensor(numbers(len(vector), bits, exponent - _EXPONENTS[0]))
    packed = torch.cat([header, pack(codes, bits)])
    return packed if len(packed) < 2 * len(vector) else None


def read_packed(stream: Tensor, dtype: torch.dtype) -> Tensor:
    reader = Reader(stream)
    count, bits = reader.number("a length", 1, 2**31), reader.number("a width", 1, 8)
    exponent = _EXPONENTS[reader.number("an exponent", 0, len(_EXPONENTS) - 1)]
    codes = unpack(as_tensor(reader.take(row_bytes(count, bits))), bits, count)
    reader.finish()
    return ((codes.float() - 2 ** (bits - 1)) * 2.0**exponent).to(dtype)


def _exponents(vector: Tensor, bits: int, clipped: int) -> Iterator[int]:
    """Yield that of the finest step that spans `vector`, and `clipped` finer ones."""
    if math.isfinite(peak := float(vector.abs().max())):
        top = math.frexp(peak)[1] - bits + 1
        yield from (e for e in range(top, top - clipped - 1, -1) if e in _EXPONENTS)


def _levels(vector: Tensor, bits: int, exponent: int) -> Tensor:
    return (vector * 2.0**-exponent).round().clamp(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
