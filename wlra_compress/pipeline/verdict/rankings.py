"""How far the rankings of a sentence encoder or a reranker agree with the dense model's."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from wlra_compress.distributed import Communicator
from wlra_compress.pipeline.verdict import rule
from wlra_compress.pipeline.verdict.rule import LIMITS, Measure
from wlra_compress.pipeline.verdict.tally import Pair, Tally

_MOST_EXAMPLES = 2000
_TOP, _CANDIDATES = 10, 20
"""The best tenth of a list count, and at most `_TOP`. A reranker's lists have `_CANDIDATES`."""
_NARROWEST = 16
_TIE, _ONE_DIRECTION = 1e-6, 0.99
_ENCODINGS = ("sentence_embedding", "text_embeds", "embedding", "embeddings", "last_hidden_state")
"""The names of outputs that may embed a whole text, with the most specific first."""


class RankingLosses:
    """Ranks the held-out examples by both models, and counts the top places that change hands.

    For an encoder each example is a query, and the others are ranked by their cosines with it. A
    reranker's lists are runs of neighbouring examples, as those often share a query.
    """

    def __init__(self) -> None:
        self._tally, self._examples = Tally(), 0

    def add(self, pairs: Sequence[Pair]) -> None:
        """Keep the embeddings or the scores among one batch's `pairs`, if there are any."""
        named = {pair.name: pair for pair in pairs if len(pair.dense) == pair.batch.size}
        if self._examples >= _MOST_EXAMPLES or not named:
            return
        self._examples += pairs[0].batch.size
        if (scores := named.get("logits")) and scores.dense.shape[1:].numel() == 1:
            if scores.token_inputs is not None:
                self._add(scores, scores.small.reshape(-1, 1), scores.dense.reshape(-1, 1))
        elif pair := next((named[name] for name in (*_ENCODINGS, "") if name in named), None):
            if pair.dense.ndim == 2 and pair.dense.shape[1] >= _NARROWEST:
                self._add(pair, pair.small, pair.dense)
            elif pair.name and pair.dense.ndim == 3 and pair.token_inputs is not None:
                sums = (each.where(pair.counted, 0).sum(1) for each in (pair.small, pair.dense))
                self._add(pair, *sums)

    def _add(self, pair: Pair, small: Tensor, dense: Tensor) -> None:
        of_text = dense.new_full((len(dense),), pair.token_inputs is not None)
        self._tally.add(pair.name, small=small, dense=dense, of_text=of_text)

    def measures(self, comm: Communicator) -> dict[str, Measure]:
        """Measure each such output, by name, over all processes of `comm`."""
        found = self._tally.pooled(comm).items()
        return {
            name: _lost_places(name, columns["small"], columns["dense"])
            for name, columns in found
            if len(columns["dense"]) > 2 and (name or _are_embeddings(columns))
        }


def _are_embeddings(columns: dict[str, Tensor]) -> bool:
    """Bare vectors count if they have length 1, or embed text and point in different directions."""
    vectors = columns["dense"]
    varied = F.normalize(vectors, dim=1).mean(0).norm() < _ONE_DIRECTION
    return bool(
        ((vectors.norm(dim=1) - 1).abs() < 1e-2).all() or (columns["of_text"].all() and varied)
    )


def _lost_places(name: str, small: Tensor, dense: Tensor) -> Measure:
    examples = len(dense)
    mine, theirs = (_lists(each[:_MOST_EXAMPLES].nan_to_num(0)) for each in (small, dense))
    top = max(1, min(_TOP, round(theirs.shape[1] / 10)))
    least = theirs.topk(top).values[:, -1:]
    lost = (theirs.gather(1, mine.topk(top).indices) < least - _TIE).sum(1).double()
    loss, margin = rule.mean_and_margin(lost, torch.full_like(lost, top), rule.UNSEEN)
    # Each example is in many lists, so the lists are not independent.
    overlap = 2 if dense.shape[1] == 1 else 1.4
    return Measure("rankings", loss, overlap * margin, LIMITS["rankings"], examples, output=name)


def _lists(vectors: Tensor) -> Tensor:
    """Return (examples, candidates): the scores in each example's list."""
    count, device = len(vectors), vectors.device
    if vectors.shape[1] == 1:
        offsets = torch.arange(min(count, _CANDIDATES), device=device)
        return vectors[(torch.arange(count, device=device)[:, None] + offsets) % count, 0]
    directions = F.normalize(vectors, dim=1)
    others = ~torch.eye(count, dtype=torch.bool, device=device)
    return (directions @ directions.T)[others].view(count, -1)
