"""Packs codes of 1 to 8 bits into bytes. Each row is a little-endian bit stream of whole bytes."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def row_bytes(columns: int, bits: int) -> int:
    return -(-columns * bits // 8)


def pack(codes: Tensor, bits: int) -> Tensor:
    """Turn (..., columns) uint8 codes below 2**bits into (..., row_bytes) bytes."""
    columns, (count, size) = codes.shape[-1], _period(bits)
    runs = F.pad(codes, (0, -columns % count)).unflatten(-1, (-1, count))
    packed = runs.new_zeros(*runs.shape[:-1], size)
    for index in range(count):
        byte, shift = divmod(index * bits, 8)
        packed[..., byte] |= runs[..., index] << shift
        if shift + bits > 8:
            packed[..., byte + 1] |= runs[..., index] >> (8 - shift)
    return packed.flatten(-2)[..., : row_bytes(columns, bits)].contiguous()


def unpack(packed: Tensor, bits: int, columns: int) -> Tensor:
    """Undo `pack`."""
    count, size = _period(bits)
    if padding := -packed.shape[-1] % size:
        packed = F.pad(packed, (0, padding))
    runs, codes = packed.unflatten(-1, (-1, size)), []
    for index in range(count):
        byte, shift = divmod(index * bits, 8)
        code = runs[..., byte] >> shift
        if shift + bits > 8:
            code = code | runs[..., byte + 1] << (8 - shift)
        codes.append(code & (2**bits - 1))
    return torch.stack(codes, -1).flatten(-2)[..., :columns]


def place_bytes(count: int) -> int:
    return max(1, row_bytes(1, (count - 1).bit_length()))


def pack_places(places: Tensor) -> Tensor:
    """Turn a permutation of `count` rows into (count, place_bytes) little-endian bytes."""
    shifts = 8 * torch.arange(place_bytes(len(places)), device=places.device)
    return (places[:, None] >> shifts & 255).to(torch.uint8)


def unpack_places(packed: Tensor) -> Tensor:
    """Undo `pack_places`, for any of its rows."""
    return (packed.long() << 8 * torch.arange(packed.shape[-1], device=packed.device)).sum(-1)


def _period(bits: int) -> tuple[int, int]:
    """Return the fewest codes that fill whole bytes, and the number of those bytes."""
    common = math.gcd(bits, 8)
    return 8 // common, bits // common
