"""What a classifier or a language model is likely to lose, where there are no labels."""

from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.calibration.running import outputs
from wlra_compress.distributed import Communicator
from wlra_compress.pipeline.verdict import rule
from wlra_compress.pipeline.verdict.rule import LIMITS, Measure
from wlra_compress.pipeline.verdict.tally import Pair, Tally, class_counts

_LEAST_COST = 0.25
"""What a changed top class costs at least, since a model may understate its confidence."""
_ONE_CLASS, _PICKED = 0.9, 0.8
"""A classifier gives no class this share of its answers, and picks that share of its classes."""
_LARGE_LEVEL = 10
_COLUMNS = "same", "cost", "nats", "confidence", "level", "scatter"


class ChoiceSummary(NamedTuple):
    """How the top classes of one output have changed."""

    measure: Measure
    agreement: float
    confident: bool
    """Whether the dense model mostly gives its top class a clear lead."""
    like_classes: bool
    """Whether it also picks most of its classes, with scores that do not just move together."""


class ChoiceLosses:
    """Takes the last axis of an output for the scores of classes.

    If the dense model's probabilities are right, a changed top class costs the difference between
    the probabilities of the old one and the new one, in expected accuracy.
    """

    def __init__(self) -> None:
        self._tally = Tally()

    def add(self, pair: Pair) -> None:
        """Take in one batch's `pair` of scores."""
        counted = pair.counted.any(-1).flatten()
        figures, tops = zip(*map(_compare, pair.rows()), strict=True)
        rows = torch.cat(figures, 1).where(counted, 0)
        self._tally.add(
            pair.name,
            **{name: pair.by_example(row) for name, row in zip(_COLUMNS, rows, strict=True)},
            rows=pair.by_example(counted),
            classes=class_counts(torch.cat(tops), counted, pair.dense.shape[-1]),
            vocabulary=is_vocabulary(pair),
        )

    def measures(self, comm: Communicator) -> dict[str, ChoiceSummary]:
        """Sum up each output, by name, over all processes of `comm`."""
        found = self._tally.pooled(comm).items()
        return {name: _choices(name, columns) for name, columns in found if columns["rows"].any()}


def is_vocabulary(pair: Pair) -> Tensor:
    """Return one boolean: whether the classes of `pair` are tokens to write, and not tags."""
    width, tokens, answer = pair.dense.shape[-1], pair.token_inputs, pair.counted.new_full
    if pair.dense.shape[:-1].numel() <= pair.batch.size:
        return answer((1,), False)
    # An encoder-decoder with a second head is a detector, and its classes are no tokens.
    has_encoder = "encoder_last_hidden_state" in outputs.parts_of(pair.output)
    if width >= outputs.VOCABULARY or (has_encoder and len(outputs.predictions(pair.output)) == 1):
        return answer((1,), True)
    return answer((1,), False) if tokens is None else (tokens.max() < width).to(pair.counted)[None]


def _compare(both: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the `_COLUMNS` for some rows of scores, and the dense model's top classes."""
    small, dense = both
    mine, theirs = small.log_softmax(1), dense.log_softmax(1)
    shares, top, picked = theirs.exp(), dense.argmax(1), small.argmax(1)
    confidence, same = shares.amax(1), top == picked
    cost = (confidence - shares.gather(1, picked[:, None])[:, 0]).clamp(min=_LEAST_COST) * ~same
    nats = theirs.sub_(mine).mul_(shares).sum(1)
    level, scatter = dense.mean(1), dense.var(1, correction=0)
    return torch.stack([same, cost, nats, confidence, level, scatter]), top


def _choices(name: str, columns: dict[str, Tensor]) -> ChoiceSummary:
    rows, classes = columns["rows"], columns["classes"].sum(0)
    means = {key: float(columns[key].sum() / rows.sum()) for key in _COLUMNS}
    examples = int(rows.count_nonzero())
    if columns["vocabulary"].all():
        figures = *rule.mean_and_margin(columns["nats"], rows), LIMITS["divergence"]
        measure = Measure("divergence", *figures, examples, rule.fewest_for(rows), output=name)
        return ChoiceSummary(measure, means["same"], True, True)
    limit = LIMITS["likely accuracy"]
    figures = *rule.mean_and_margin(columns["cost"], rows, rule.UNSEEN), limit
    measure = Measure(
        "likely accuracy", *figures, examples, rule.fewest_for(rows, limit), output=name
    )
    confident = means["confidence"] >= (1 + 1 / len(classes)) / 2
    picked = int(classes.count_nonzero()) >= _PICKED * min(len(classes), examples / 4)
    varied = picked and bool(classes.max() < _ONE_CLASS * classes.sum())
    # A forecast's values share a level that is large, or varies much, beside their differences.
    shared = max(float(columns["level"].var(correction=0)), (means["level"] / _LARGE_LEVEL) ** 2)
    together = shared > means["scatter"]
    return ChoiceSummary(measure, means["same"], confident, confident and varied and not together)
