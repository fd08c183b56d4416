"""Signed integers in memory: codes of one width, and a side list of those that do not fit."""

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.quantization.packing import pack, unpack

_OUTLIER_BITS = 512
"""What an outlier counts for. It takes 96 bits, and the time of a hundred packed weights or so."""


def narrowest(integers: Tensor) -> int:
    """Return the width, from 1 to 8, at which the codes and the outliers take least."""
    # A width b holds the integers from -2**(b - 1) to 2**(b - 1) - 1.
    folded = integers.maximum(-1 - integers).clamp_(max=128).flatten()
    beyond = (integers.numel() - folded.bincount(minlength=128).cumsum(0)).tolist()
    return min(range(1, 9), key=lambda b: b * len(folded) + _OUTLIER_BITS * beyond[2**b // 2 - 1])


def split(integers: Tensor, bits: int, zero: int | None = None) -> tuple[Tensor, Tensor]:
    """Return the packed codes of (n, d) int32 `integers`, and the (outliers, 3) side list.

    An outlier is a row, a column and a value. Its code is that of `zero`, by default the middle.
    """
    zero = 2 ** (bits - 1) if zero is None else zero
    codes = integers + zero
    outside = codes >> bits != 0
    outliers = torch.cat([outside.nonzero().int(), integers[outside][:, None]], 1)
    return pack(codes.masked_fill_(outside, zero).to(torch.uint8), bits), outliers


def join(codes: Tensor, outliers: Tensor, bits: int, columns: int) -> Tensor:
    """Undo `split`."""
    integers = unpack(codes, bits, columns).int() - 2 ** (bits - 1)
    return integers.index_put_((outliers[:, 0], outliers[:, 1]), outliers[:, 2], accumulate=True)


def take(codes: Tensor, outliers: Tensor, bits: int, columns: int, rows: Tensor) -> Tensor:
    """Return some `rows` of `join`, as (..., columns). No shape depends on their values."""
    integers = unpack(F.embedding(rows, codes), bits, columns).int() - 2 ** (bits - 1)
    return integers + listed_at(outliers, columns, rows) if len(outliers) else integers


def listed_at(outliers: Tensor, columns: int, rows: Tensor) -> Tensor:
    """Spread a side list that is not empty over some `rows`, as (..., columns)."""
    listed = outliers[:, 0].long() * columns + outliers[:, 1]
    places = rows.long()[..., None] * columns + torch.arange(columns, device=rows.device)
    nearest = torch.searchsorted(listed, places).clamp(max=len(listed) - 1)
    return outliers[:, 2][nearest] * (listed[nearest] == places)


def are_in_order(outliers: Tensor, shape: tuple[int, int]) -> bool:
    """Tell whether a side list is inside a matrix of `shape`, by rows and with no place twice."""
    if outliers.ndim != 2 or outliers.shape[1] != 3:
        return False
    places = outliers[:, :2].long()
    inside = (places >= 0) & (places < places.new_tensor(shape))
    return bool(inside.all() & ((places[:, 0] * shape[1] + places[:, 1]).diff() > 0).all())
