"""Weighted low-rank approximation of matrices."""

from wlra_compress.lowrank.approximation import approximate
from wlra_compress.lowrank.certificate import Certificate
from wlra_compress.lowrank.completion import Completion, complete
from wlra_compress.lowrank.fit import Fit, weighted_loss
from wlra_compress.lowrank.message import decode, encode
from wlra_compress.lowrank.servers import ShardFit, approximate_shards
from wlra_compress.lowrank.svd.truncated import singular_values, truncated_svd
from wlra_compress.lowrank.weights import restore_weights
from wlra_compress.lowrank.weights.base import Weights
from wlra_compress.lowrank.weights.families import (
    all_but_band,
    all_but_blocks,
    all_but_diagonal,
    monotone_missing,
    sparse_weights,
    structured,
)
from wlra_compress.lowrank.weights.low_rank import LowRankWeights, fit_weights
from wlra_compress.lowrank.weights.structured import Block, StructuredWeights

__all__ = [
    "Block",
    "Certificate",
    "Completion",
    "Fit",
    "LowRankWeights",
    "ShardFit",
    "StructuredWeights",
    "Weights",
    "all_but_band",
    "all_but_blocks",
    "all_but_diagonal",
    "approximate",
    "approximate_shards",
    "complete",
    "decode",
    "encode",
    "fit_weights",
    "monotone_missing",
    "restore_weights",
    "singular_values",
    "sparse_weights",
    "structured",
    "truncated_svd",
    "weighted_loss",
]
