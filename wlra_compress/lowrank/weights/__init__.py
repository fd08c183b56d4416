"""Compact forms of the weights W."""

from collections.abc import Mapping

from torch import Tensor

from wlra_compress.errors import Error, check_choice
from wlra_compress.lowrank.weights.base import Weights
from wlra_compress.lowrank.weights.low_rank import LowRankWeights
from wlra_compress.lowrank.weights.structured import StructuredWeights

_KINDS: dict[str, type[Weights]] = {
    LowRankWeights.kind: LowRankWeights,
    StructuredWeights.kind: StructuredWeights,
}


def restore_weights(kind: str, shape: tuple[int, int], tensors: Mapping[str, Tensor]) -> Weights:
    """Rebuild weights from their `kind`, `shape` and `tensors()`. `validate()` checks them."""
    if kind not in _KINDS:
        check_choice("The weights' kind", kind, _KINDS)
    try:
        return _KINDS[kind].from_tensors(shape, tensors)
    except KeyError as missing:
        raise Error(f"The {kind} weights lack the tensor {missing}. Save them again.") from None
