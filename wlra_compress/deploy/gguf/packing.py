"""Lays a quantized matrix out as the bytes of its type's blocks. ggml-common.h has the structs."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.deploy.gguf.types import BlockType


class _Blocks(NamedTuple):
    """The bytes of the fields, with a row for each block."""

    codes: Tensor
    """Counted from the lowest level that the width has."""
    d: Tensor
    """The float16 scale, or its unit."""
    m: Tensor
    """The float16 offset, or its unit."""
    scales: Tensor
    """In units, modulo 256."""
    mins: Tensor
    """The negated offsets, in units."""


def pack(kind: BlockType, tensors: Mapping[str, Tensor]) -> Tensor:
    """Turn the `tensors` from `kind.encode` into (n, bytes of a row)."""
    levels, count = tensors["levels"].short().reshape(-1, kind.block), kind.block // kind.group
    if kind.is_even:
        codes = levels + 2 ** (kind.bits - 1) * (not kind.has_offsets)
    else:
        codes = torch.bucketize(levels, levels.new_tensor(kind.levels), out_int32=True)
    scales = tensors["scales"].reshape(-1, count)
    offsets = tensors["offsets"].reshape(-1, count) if kind.has_offsets else scales
    d, m = tensors["units"].reshape(-1, 2).split(1, 1) if kind.multiples else (scales, offsets)
    halves = (each.half().contiguous().view(torch.uint8) for each in (d, m))
    counts = (each.nan_to_num(0, 0, 0).round().int().byte() for each in (scales / d, -offsets / m))
    fields = _FIELDS[kind.label](_Blocks(codes.byte(), *halves, *counts))
    return torch.cat(fields, 1).view(len(tensors["levels"]), -1)


def _bits(numbers: Tensor, first: int, width: int, stride: int) -> Tensor:
    """Take `width` bits of each number from the `first`. Numbers `stride` apart share a byte."""
    parts = (numbers >> first & 2**width - 1).unflatten(1, (-1, 8 // width, stride))
    shifts = torch.arange(0, 8, width, dtype=torch.uint8, device=numbers.device)[:, None]
    return (parts << shifts).sum(2, dtype=torch.uint8).flatten(1)


def _six_bits(b: _Blocks) -> Tensor:
    """Pack 8 scales and 8 mins. The last four of each lend their top bits to the first four."""
    (s, late_s), (m, late_m) = b.scales.chunk(2, 1), b.mins.chunk(2, 1)
    return torch.cat([s | late_s >> 4 << 6, m | late_m >> 4 << 6, late_s & 15 | late_m << 4], 1)


def _nibbles(b: _Blocks, stride: int = 16) -> Tensor:
    return _bits(b.codes, 0, 4, stride)


_FIELDS: dict[str, Callable[[_Blocks], list[Tensor]]] = {
    "Q4_0": lambda b: [b.d, _nibbles(b)],
    "Q4_1": lambda b: [b.d, b.m, _nibbles(b)],
    "Q5_0": lambda b: [b.d, _bits(b.codes, 4, 1, 1), _nibbles(b)],
    "Q5_1": lambda b: [b.d, b.m, _bits(b.codes, 4, 1, 1), _nibbles(b)],
    "Q8_0": lambda b: [b.d, b.codes ^ 128],
    "IQ4_NL": lambda b: [b.d, _nibbles(b)],
    "IQ4_XS": lambda b: [
        b.d,
        _bits(b.scales + 32, 4, 2, 1),
        _bits(b.scales + 32, 0, 4, 1),
        _nibbles(b),
    ],
    "Q2_K": lambda b: [b.scales | b.mins << 4, _bits(b.codes, 0, 2, 32), b.d, b.m],
    "Q3_K": lambda b: [
        _bits(b.codes, 2, 1, 32),
        _bits(b.codes, 0, 2, 32),
        _bits(b.scales + 32, 0, 4, 8),
        _bits(b.scales + 32, 4, 2, 4),
        b.d,
    ],
    "Q4_K": lambda b: [b.d, b.m, _six_bits(b), _nibbles(b, 32)],
    "Q5_K": lambda b: [b.d, b.m, _six_bits(b), _bits(b.codes, 4, 1, 32), _nibbles(b, 32)],
    "Q6_K": lambda b: [_nibbles(b, 64), _bits(b.codes, 4, 2, 32), b.scales, b.d],
}
