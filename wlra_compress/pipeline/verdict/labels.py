"""The loss in accuracy, perplexity or R², where held-out data has labels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.calibration.running import outputs
from wlra_compress.calibration.running.spread import Features, Spread, pooled
from wlra_compress.distributed import Communicator
from wlra_compress.pipeline.verdict import rule
from wlra_compress.pipeline.verdict.choices import is_vocabulary
from wlra_compress.pipeline.verdict.rule import LIMITS, Measure
from wlra_compress.pipeline.verdict.tally import Pair, Tally, class_counts

_GUESSING = 0.9
"""Labels say nothing about a dense model that has this share of a constant guess's error."""


class Labelled(NamedTuple):
    """A measure that goes by labels."""

    measure: Measure
    informative: bool
    """Whether the dense model does better on these labels than guessing."""


class LabelLosses:
    """Scores both models against the labels, except those that equal `ignored`.

    Only all labels together show their kind, such as that each is 0 or 1. So every kind that their
    shape allows is scored, and `measures` picks one.
    """

    def __init__(self, ignored: int) -> None:
        self._ignored = ignored
        self._classes, self._binary, self._targets = Tally(), Tally(), dict[str, Spread]()

    def add(self, pairs: Sequence[Pair]) -> None:
        """Take in one batch's `pairs`, of which there is one for each output."""
        for pair, target in _with_targets(pairs):
            target = target.to(pair.dense.device)
            if target.numel() == pair.dense.numel():
                self._add_values(pair, target)
            elif not target.is_floating_point():
                self._add_classes(pair, outputs.aligned_labels(pair.output, target))

    def measures(self, comm: Communicator) -> dict[str, Labelled]:
        """Measure each output that has labels, by name, over all processes of `comm`."""
        classes, binary = self._classes.pooled(comm), self._binary.pooled(comm)
        targets = pooled(self._targets, comm).items()
        found = {name: _explained(name, each, binary[name]) for name, each in targets}
        for name, columns in binary.items():
            if columns["labels"].any() and not columns["not_binary"].any():
                found[name] = _binary_accuracy(name, columns)
        for name, columns in classes.items():
            if columns["labels"].any() and not columns["not_one_hot"].any():
                by_tokens = columns["vocabulary"].all()
                found[name] = (_perplexity if by_tokens else _class_accuracy)(name, columns)
        return {name: each for name, each in found.items() if each.measure.examples}

    def _add_classes(self, pair: Pair, labels: Tensor, not_one_hot: Tensor | None = None) -> None:
        labels = labels.movedim(outputs.example_axis(labels, pair.batch), 0)
        if pair.dense.ndim > 2 and pair.dense.shape[:-1] != labels.shape:
            pair = pair.movedim(1, -1)
        if pair.dense.ndim < 2 or pair.dense.shape[:-1].numel() != labels.numel():
            return
        labels, width = labels.flatten().long(), pair.dense.shape[-1]
        counted = (labels >= 0) & (labels < width) & (labels != self._ignored)
        counted &= pair.counted.any(-1).flatten()
        labels, parts = labels.where(counted, 0), []
        for both, wanted in zip(pair.rows(), labels.split(pair.rows_at_a_time), strict=True):
            right = (scores.argmax(1) == wanted for scores in both)
            nats = (s.logsumexp(1) - s.gather(1, wanted[:, None])[:, 0] for s in both)
            parts.append(torch.stack([*right, *nats]))
        figures = torch.cat(parts, 1).where(counted, 0)
        names = "small", "dense", "small_nats", "dense_nats"
        self._classes.add(
            pair.name,
            **{name: pair.by_example(row) for name, row in zip(names, figures, strict=True)},
            labels=pair.by_example(counted),
            classes=class_counts(labels, counted, width),
            vocabulary=is_vocabulary(pair),
            not_one_hot=counted.new_zeros(1) if not_one_hot is None else not_one_hot,
        )

    def _add_values(self, pair: Pair, target: Tensor) -> None:
        target = target.movedim(outputs.example_axis(target, pair.batch), 0)
        counted = pair.counted.clone()
        if not target.is_floating_point() and target.is_signed():
            counted &= target.reshape_as(counted) != self._ignored
        target = target.reshape_as(pair.dense).to(pair.dense)
        counted &= target.isfinite()
        before, after = ((scores - target).square() for scores in (pair.dense, pair.small))
        spread = self._targets.setdefault(pair.name, Spread(one_unit=False))
        # The fourth power of an error in dollars is beyond float32.
        rise = (after - before).to(before.dtype if before.is_mps else torch.float64)
        spread.add(target, counted, before, rise, rise.square())

        is_one, is_binary = target == 1, (target == 0) | (target == 1)
        columns = {"labels": counted, "ones": is_one, "not_binary": ~is_binary}
        for model, scores in (("small", pair.small), ("dense", pair.dense)):
            columns[f"{model} logit"] = (scores > 0) == is_one
            columns[f"{model} probability"] = (scores > 0.5) == is_one
        self._binary.add(pair.name, **{n: pair.by_example(c & counted) for n, c in columns.items()})
        if target.ndim == 2 and target.shape[1] > 1:
            not_one_hot = ~is_binary.all(1) | (target.sum(1) != 1)
            self._add_classes(pair, target.argmax(1), not_one_hot)


def _with_targets(pairs: Sequence[Pair]) -> Iterator[tuple[Pair, Tensor]]:
    """Give a lone target to the first output, and several to theirs by name or in order."""
    target: object = pairs[0].batch.target if pairs else None
    if target is None:
        # A question answerer takes `start_positions` for its `start_logits`.
        keys = (pair.name.removesuffix("_logits") + "_positions" for pair in pairs)
        targets = [pairs[0].batch.named.get(key) for key in keys]
    elif isinstance(target, Mapping):
        targets = [target.get(pair.name) for pair in pairs]
    elif isinstance(target, tuple | list) and len(target) == len(pairs):
        targets, order = list(target), [*outputs.parts_of(pairs[0].output)]
        if all(pair.name in order for pair in pairs):
            pairs = sorted(pairs, key=lambda pair: order.index(pair.name))
    else:
        targets = [target]
    for pair, each in zip(pairs, targets, strict=False):
        if isinstance(each, Tensor) and each.ndim:
            yield pair, each


def _class_accuracy(name: str, columns: dict[str, Tensor]) -> Labelled:
    commonest = float(columns["classes"].sum(0).max())
    return _accuracy(name, columns["dense"], columns["small"], columns["labels"], commonest)


def _binary_accuracy(name: str, columns: dict[str, Tensor]) -> Labelled:
    """The scores are logits or probabilities, by which threshold serves the dense model better."""
    kind = max(("logit", "probability"), key=lambda each: float(columns[f"dense {each}"].sum()))
    labels, ones = columns["labels"], float(columns["ones"].sum())
    commonest = max(ones, float(labels.sum()) - ones)
    return _accuracy(name, columns[f"dense {kind}"], columns[f"small {kind}"], labels, commonest)


def _accuracy(
    name: str, dense: Tensor, small: Tensor, labels: Tensor, commonest: float
) -> Labelled:
    """The tensors are each example's right answers and labels. `commonest` counts one class."""
    total, examples = float(labels.sum()), int(labels.count_nonzero())
    before, after, guess = float(dense.sum()) / total, float(small.sum()) / total, commonest / total
    loss, margin = rule.mean_and_margin(dense - small, labels, rule.UNSEEN)
    informative = 1 - before < _GUESSING * (1 - guess)
    # Where one class is nearly all, a model can lose all that it knows within two points.
    limit = min(LIMITS["accuracy"], (before - guess) / 2) if informative else LIMITS["accuracy"]
    counts = examples, rule.fewest_for(labels, limit)
    measure = Measure("accuracy", loss, margin, limit, *counts, before, after, name)
    return Labelled(measure, informative)


def _perplexity(name: str, columns: dict[str, Tensor]) -> Labelled:
    labels, dense, small = columns["labels"], columns["dense_nats"], columns["small_nats"]
    before, after = (float((nats.sum() / labels.sum()).exp()) for nats in (dense, small))
    figures = *rule.mean_and_margin(small - dense, labels), LIMITS["perplexity"]
    counts = int(labels.count_nonzero()), rule.fewest_for(labels)
    measure = Measure("perplexity", *figures, *counts, before, after, name)
    return Labelled(measure, before < _GUESSING * columns["classes"].shape[1])


def _explained(name: str, targets: Features, columns: dict[str, Tensor]) -> Labelled:
    """Return the loss in R² of the target, or the group of targets, that loses most."""
    labels, variances = columns["labels"], targets.spreads.flatten().square()
    errors, rises = targets.means[:2] / variances
    squares = targets.means[2] / variances.square()
    group, examples = targets.worst(rises), int(labels.count_nonzero())
    loss = float(rises[group].mean())
    # The spreads are of a sample, which R² leaves uncorrected.
    correction = examples / max(1, examples - 1)
    before, loss = 1 - correction * float(errors[group].mean()), correction * loss
    deviation = math.sqrt(max(0.0, correction**2 * float(squares[group].mean()) - loss**2))
    figures = loss, rule.margin_of(deviation, examples), LIMITS["r2"], examples
    which = feature_name(name, group, len(variances))
    fewest = rule.fewest_for(labels / len(variances))
    measure = Measure("r2", *figures, fewest, before, before - loss, which)
    return Labelled(measure, float(errors.min()) < _GUESSING)


def feature_name(name: str, group: Tensor, features: int) -> str:
    """Add an index to the output's `name`, if the `group` is one of its several `features`."""
    return f"{name}[{int(group)}]" if len(group) == 1 < features else name
