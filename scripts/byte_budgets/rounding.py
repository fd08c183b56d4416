"""Rounds a whole model with a peer's quantizers, and counts its bits as if packed without gaps.

The peers' own entry points leave tables and convolutions dense, so this does more for them:
- Every weight is rounded as a matrix. A head that is tied to a table is stored once.
- Each matrix is grouped along its rows or its columns (HQQ's `axis`), whichever loses less.
- Small matrices and position tables, which cost little and matter much, get 8 bits.
- Scales, float zero points, biases and norms count 16 bits, and are used unrounded.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from byte_budgets.quantizers import FLOAT_BITS, Quantizer

SMALL_SHARE = 0.005
SAMPLED_GROUPS = 2048
# So many weights stay in the processor's cache while a quantizer iterates over them.
CHUNK = 2**18


@dataclass(frozen=True)
class Setting:
    bits: int
    group_size: int
    table_bits: int | None = None
    """For the table of tokens, if that differs."""

    def __str__(self) -> str:
        table = f", table {self.table_bits} bits" if self.table_bits else ""
        return f"{self.bits} bits, groups of {self.group_size}{table}"


@torch.no_grad()
def round_model(
    model: nn.Module,
    setting: Setting,
    for_layers: Quantizer,
    for_tokens: Quantizer,
    skip: Collection[str] = (),
) -> int:
    """Round in place all parameters but those named in `skip`, and return their bits."""
    tables = [module.weight for module in model.modules() if isinstance(module, nn.Embedding)]
    tokens = max(tables, key=Tensor.numel, default=None)
    small = SMALL_SHARE * sum(parameter.numel() for parameter in model.parameters())
    total = 0
    for name, weight in model.named_parameters():
        if name in skip:
            continue
        if weight.ndim < 2:
            total += FLOAT_BITS * weight.numel()
            continue
        quantizer, bits = for_layers, setting.bits
        if weight is tokens:
            quantizer, bits = for_tokens, setting.table_bits or bits
        elif weight.numel() < small or any(weight is table for table in tables):
            bits = 8
        total += round_matrix(weight.view(len(weight), -1), quantizer, bits, setting.group_size)
    return total


def round_matrix(matrix: Tensor, quantizer: Quantizer, bits: int, group_size: int) -> int:
    """Round in place along the axis that loses less for its size, and return the bits stored."""
    ways = []
    for view in (matrix, matrix.T):
        groups = _grouped(view, group_size)
        drawn = torch.randperm(len(groups), generator=torch.Generator().manual_seed(0))
        sample = groups[drawn[:SAMPLED_GROUPS]]
        size = bits * matrix.numel() + quantizer.group_bits(bits) * len(groups)
        error = F.mse_loss(quantizer.round(sample, bits), sample).item()
        # One more bit a weight divides the squared error by four.
        ways.append((error * 4 ** (size / matrix.numel()), size, view, groups))
    _, size, view, groups = min(ways, key=lambda way: way[0])
    chunks = groups.split(CHUNK // groups.shape[1])
    rounded = torch.cat([quantizer.round(chunk, bits) for chunk in chunks])
    view.copy_(rounded.reshape(len(view), -1)[:, : view.shape[1]])
    return size


def _grouped(matrix: Tensor, group_size: int) -> Tensor:
    """Cut each row into equal groups of at most `group_size`, repeating its last value to fill."""
    count = math.ceil(matrix.shape[1] / group_size)
    width = math.ceil(matrix.shape[1] / count)
    return F.pad(matrix, (0, count * width - matrix.shape[1]), "replicate").reshape(-1, width)
