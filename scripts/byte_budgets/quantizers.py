"""The peers' own quantizers behind one signature: rows of one group each, to their rounding."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

FLOAT_BITS = 16


@dataclass(frozen=True)
class Quantizer:
    """`round(groups, bits)` gives the rounded values. A group stores its floats and integers."""

    name: str
    round: Callable[[Tensor, int], Tensor]
    floats: int = 1
    integers: int = 0

    def group_bits(self, bits: int) -> int:
        return FLOAT_BITS * self.floats + bits * self.integers


def _hqq(groups: Tensor, bits: int) -> Tensor:
    from hqq.core.quantize import Quantizer as Hqq

    codes, meta = Hqq.quantize(
        groups, bits, group_size=groups.shape[1], optimize=True, axis=1, bitpack=False, device="cpu"
    )
    return Hqq.dequantize(codes, meta | {"compute_dtype": torch.float32})


def _torchao(mapping: str, algorithm: str, groups: Tensor, bits: int) -> Tensor:
    from torchao.quantization import IntxWeightOnlyConfig, MappingType, quantize_

    layer = nn.Linear(1, 1, bias=False)
    layer.weight = nn.Parameter(groups)
    config = IntxWeightOnlyConfig(
        getattr(torch, f"int{bits}"),
        mapping_type=MappingType[mapping],
        intx_choose_qparams_algorithm=algorithm,
    )
    quantize_(layer, config)
    return layer.weight.dequantize()


def _auto_round(groups: Tensor, bits: int) -> Tensor:
    from auto_round.data_type.int import quant_tensor_opt_rtn_sym

    return quant_tensor_opt_rtn_sym(groups, bits=bits, group_size=groups.shape[1])[0]


HQQ = Quantizer("optimized zero points", _hqq, floats=2)
TORCHAO_AFFINE = Quantizer("asymmetric", partial(_torchao, "ASYMMETRIC", "affine"), integers=1)
TORCHAO_FITTED = Quantizer("hqq_scale_only", partial(_torchao, "SYMMETRIC", "hqq_scale_only"))
AUTO_ROUND_FITTED = Quantizer("searched scales", _auto_round)
