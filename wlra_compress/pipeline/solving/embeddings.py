"""The weighted error of a table: an embedding, a tied weight, or a very wide output layer.

It is Σ importance[i] · Δᵢ·C·Δᵢᵀ over the rows Δᵢ of the error, with one C for all rows.
"""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

from wlra_compress.calibration import LayerStatistics
from wlra_compress.pipeline.solving.method import typical, typical_share
from wlra_compress.pipeline.solving.objectives import Kronecker
from wlra_compress.quantization import Weighting

IMPORTANCE_FLOOR = 0.2
"""The share of the mean importance that every row gets. Fitted on DistilBERT and distilgpt2."""

_DAMPING = 0.1
_FIRST_BAND = 512
_NEIGHBOURHOODS, _UNEVEN = 32, 61.1
"""Runs of IDs, and the χ² over them that chance exceeds once in a thousand times."""


def pose_table(
    matrix: Tensor, users: Sequence[LayerStatistics], damping_share: float = 1
) -> Kronecker:
    """Add up the errors of the table's `users`, as one importance a row and one C."""
    importance, covariance = matrix.new_zeros(len(matrix)), matrix.new_zeros(2 * matrix.shape[1:])
    for user in users:
        moment = user.input_covariance.addr(user.input_mean, user.input_mean)
        weights = user.gradient_covariance
        if "counts" in user.tensors:
            weights = _for_new_text(weights, user.tensors["counts"])
        importance += weights * typical(moment.diagonal())
        covariance += moment * weights.sum()
    covariance /= importance.sum().clamp(min=1e-30)
    columns = Weighting.of(covariance, damping_share * _DAMPING * typical_share(covariance))
    return Kronecker(matrix, columns, Weighting.of(importance, IMPORTANCE_FLOOR))


def band_sizes(rows: int) -> list[int]:
    """Cut a table into bands, each as large as all before it. Importance falls about as fast."""
    sizes: list[int] = []
    while rows - sum(sizes) >= 2 * (size := max(_FIRST_BAND, sum(sizes))):
        sizes.append(size)
    return [*sizes, rows - sum(sizes)]


def _for_new_text(importance: Tensor, counts: Tensor) -> Tensor:
    """Turn what the calibration text showed of each token into what new text will.

    The tokens that were seen once stand for those that were not seen (Good and Turing's rule).
    Their weight goes to all tokens alike. Where the data shows that rare IDs lie together, as
    they do if a tokenizer numbers them by frequency, half of it goes to their neighbours.
    """
    by_count = counts * importance.sum() / counts.sum().clamp(min=1e-30)
    importance, is_once = (importance + by_count) / 2, (counts > 0) & (counts < 1.5)
    once = importance.where(is_once, 0)
    if not _lie_together(is_once):
        return importance + once.mean()
    reach = len(once) // (2 * _NEIGHBOURHOODS)
    nearby = F.avg_pool1d(once[None], 2 * reach + 1, 1, reach, count_include_pad=False)[0]
    return importance + (nearby + once.mean()) / 2


def _lie_together(marked: Tensor) -> bool:
    """Test, by Pearson's χ² over equal runs of IDs, whether the `marked` ones are uneven."""
    runs = (
        marked[: len(marked) - len(marked) % _NEIGHBOURHOODS]
        .view(_NEIGHBOURHOODS, len(marked) // _NEIGHBOURHOODS)
        .sum(1)
    )
    mean = runs.float().mean()
    return bool((runs - mean).square().sum() > _UNEVEN * mean)
