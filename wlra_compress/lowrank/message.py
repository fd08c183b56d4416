"""The paper's communication game: a column-subset solution as bytes, for a receiver who has W.

A message is a header, the arrays of `_layout` and a CRC-32, all little-endian.
"""

import struct
import zlib
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wlra_compress.errors import Error, check_count, check_number
from wlra_compress.lowrank.entries import check_weights, sparse_matrix
from wlra_compress.lowrank.factors import FactorPair, Subset, weights_at
from wlra_compress.lowrank.fit import Fit
from wlra_compress.lowrank.precision import double, exact_arithmetic
from wlra_compress.lowrank.problem import Problem, as_inputs, as_weights
from wlra_compress.lowrank.solvers import columns
from wlra_compress.lowrank.svd.truncated import check_rank
from wlra_compress.lowrank.weights.base import Weights

MAX_FACTOR_SIZE = 1 << 28
"""The most numbers, (n + d) · inner rank, that a message may ask its receiver to hold."""

_MAGIC, _VERSION = b"WLRA", 1
_HEADER, _CHECKSUM = struct.Struct("<4sBBB7I"), struct.Struct("<I")
_VALUE_TYPES = ("<i1", "<i2", "<f4", "<f8")


class _MessageHeader(NamedTuple):
    magic: bytes
    version: int
    value_type: int
    float_bytes: int
    n: int
    d: int
    rank: int
    inner_rank: int
    chosen: int
    entries: int
    active: int


def encode(
    A: Any, W: Any, rank: int, *, eps: float = columns.EPS, seed: int = 0, progress: bool = True
) -> bytes:
    """Return a fit whose squared loss is within 1 + `eps` of that of every matrix of this `rank`.

    For a W of rank r and columns of s entries, it takes O(s·r·k/eps + r·k·d) numbers.

    Args:
        A: The (n, d) matrix, in any form that `approximate` takes.
        W: A weight for each entry, in any form that `approximate` takes.
        rank: The rank k of the matrices that the fit is compared with.
        eps: The share by which the squared loss may exceed theirs. A larger one saves bytes.
        seed: The same seed gives the same result.
        progress: Show a progress bar.
    """
    matrix, weights = as_inputs(A, W)
    rank, seed = check_rank(rank, matrix.shape), check_count("seed", seed, least=0)
    problem = Problem(matrix, weights, rank, seed, progress)
    with exact_arithmetic(matrix.device):
        fit = columns.solve(problem, eps=check_number("eps", eps), bicriteria=True)
    assert fit.subset is not None
    # Transposed, so that the entries come column by column.
    picked = problem.checked.index_select(1, fit.subset.indices).T.to_sparse().coalesce()
    owners, rows = picked.indices()
    counted = weights_at(weights, rows, fit.subset.indices[owners]) != 0
    values = picked.values()[counted].cpu().numpy()
    active = fit.right.any(dim=0)
    types = _narrowest(values), matrix.element_size()
    counts = len(fit.right), len(picked), len(values), int(active.sum())
    header = _MessageHeader(_MAGIC, _VERSION, *types, len(matrix), matrix.shape[1], rank, *counts)
    _check_size(header)
    arrays = [
        fit.subset.indices.cpu().numpy(),
        owners[counted].bincount(minlength=len(picked)).cpu().numpy(),
        rows[counted].cpu().numpy(),
        np.packbits(active.cpu().numpy()),
        values,
        fit.subset.mix.cpu().numpy(),
        fit.right[:, active].cpu().numpy(),
    ]
    body = _HEADER.pack(*header) + b"".join(
        array.astype(dtype).tobytes()
        for array, (dtype, _) in zip(arrays, _layout(header), strict=True)
    )
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(message: bytes, W: Any) -> Fit:
    """Rebuild the fit from `encode`'s `message` and the same `W`, in NumPy arrays if W is one."""
    weights = as_weights(W)
    header, (*positions, bits, values, mix, nonzero) = _unpack(message, tuple(weights.shape))
    indices, counts, rows = (array.long() for array in positions)
    active = torch.from_numpy(np.unpackbits(bits.numpy(), count=header.d)).bool()
    in_range = (indices < header.d).all() and (rows < header.n).all()
    if not in_range or counts.sum() != header.entries or active.sum() != header.active:
        raise _damaged("its indices do not fit its header")

    held = weights if isinstance(weights, Tensor) else next(iter(weights.tensors().values()))
    place = held.device, torch.float64 if header.float_bytes == 8 else torch.float32
    weights = weights.to(*place)
    if isinstance(weights, Tensor):
        check_weights(weights)
    owners = torch.arange(header.chosen).repeat_interleave(counts)
    scales = weights_at(weights, rows.to(held.device), indices[owners].to(held.device))
    # The sender's W∘A was rounded to the working dtype, and `mix` was solved for exactly that.
    reweighted = double(scales * values.to(*place)).cpu()
    picked = sparse_matrix(rows, owners, reweighted, (header.n, header.chosen))
    mix = mix.view(header.chosen, header.inner_rank)
    left = (picked @ mix).to(*place)
    right = left.new_zeros(header.inner_rank, header.d)
    right[:, active] = nonzero.view(header.inner_rank, header.active).to(*place)
    if not (left.isfinite().all() and right.isfinite().all()):
        raise _damaged("it holds numbers that are not finite")
    factors = FactorPair(left, right, weights, subset=Subset(indices.to(held.device), mix))
    return Fit(factors, header.rank, not isinstance(W, Tensor | Weights))


def _layout(header: _MessageHeader) -> list[tuple[np.dtype[Any], int]]:
    """Return the type and length of each array."""
    index = np.min_scalar_type(max(header.n, header.d)).newbyteorder("<")
    return [
        (index, header.chosen),  # which columns of A
        (index, header.chosen),  # how many entries each has
        (index, header.entries),  # their rows
        (np.dtype("u1"), -(-header.d // 8)),  # one bit for each column of X that is not 0
        (np.dtype(_VALUE_TYPES[header.value_type]), header.entries),  # the entries' values
        (np.dtype("<f8"), header.chosen * header.inner_rank),  # X's left factor
        (np.dtype(f"<f{header.float_bytes}"), header.inner_rank * header.active),  # X's right one
    ]


def _unpack(message: bytes, shape: tuple[int, ...]) -> tuple[_MessageHeader, list[Tensor]]:
    if not isinstance(message, bytes | bytearray) or not message.startswith(_MAGIC):
        raise Error("This is not an encoded fit. Pass the bytes that encode returned.")
    if len(message) < _HEADER.size + _CHECKSUM.size:
        raise _damaged("it is cut off")
    header = _MessageHeader(*_HEADER.unpack_from(message))
    if header.version != _VERSION:
        raise Error(f"The message has format {header.version}, not {_VERSION}. Upgrade to read it.")
    body = memoryview(message)[: -_CHECKSUM.size]
    if (zlib.crc32(body),) != _CHECKSUM.unpack_from(message, len(body)):
        raise _damaged("its checksum is wrong")
    if (header.n, header.d) != shape:
        raise Error(
            f"The message is for shape {(header.n, header.d)} and W has shape {shape}. "
            "Pass the W that it was encoded with."
        )
    known_types = header.value_type < len(_VALUE_TYPES) and header.float_bytes in (4, 8)
    if not (known_types and 1 <= header.rank <= header.inner_rank <= min(shape)):
        raise _damaged("its header is impossible")
    _check_size(header)
    layout = _layout(header)
    *starts, end = accumulate([_HEADER.size, *(dtype.itemsize * size for dtype, size in layout)])
    if end != len(body):
        raise _damaged("its length does not fit its header")
    return header, [
        torch.from_numpy(np.frombuffer(body, dtype, size, start).astype(dtype.newbyteorder("=")))
        for (dtype, size), start in zip(layout, starts, strict=True)
    ]


def _check_size(header: _MessageHeader) -> None:
    size = (header.n + header.d) * header.inner_rank
    if size > MAX_FACTOR_SIZE:
        raise Error(
            f"The message's factors have {size:,} numbers, above the limit of "
            f"{MAX_FACTOR_SIZE:,}. Encode at a lower rank, or split the matrix."
        )


def _narrowest(values: NDArray[Any]) -> int:
    """Return the first of `_VALUE_TYPES` that holds `values` exactly."""
    with np.errstate(invalid="ignore", over="ignore"):
        return [np.array_equal(values.astype(t), values) for t in _VALUE_TYPES].index(True)


def _damaged(reason: str) -> Error:
    return Error(f"The message is damaged: {reason}. Ask for it again.")
