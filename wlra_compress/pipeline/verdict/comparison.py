"""Compares the outputs of a compressed and a dense model, and picks the measures that decide."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wlra_compress.calibration.running import outputs
from wlra_compress.calibration.running.batches import IGNORED, Batch
from wlra_compress.calibration.running.change import ShapeChanged, paired
from wlra_compress.calibration.running.spread import Features, Spread, pooled
from wlra_compress.distributed import Communicator
from wlra_compress.pipeline.verdict import rule
from wlra_compress.pipeline.verdict.choices import ChoiceLosses, ChoiceSummary
from wlra_compress.pipeline.verdict.labels import LabelLosses, feature_name
from wlra_compress.pipeline.verdict.rankings import RankingLosses
from wlra_compress.pipeline.verdict.rule import LIMITS, Measure, Verdict
from wlra_compress.pipeline.verdict.tally import Pair, Tally

_RUINED = 0.5
"""The change from which an output is harmed, although accuracy shows no harm."""
_UNLIKE = 10
"""Scores of classes do not have spreads that differ by this ratio."""
_CHUNK = 2**22
_LEFT_OUT = "The change in output leaves out the outputs whose shape changed with the weights."


class Comparison:
    """Takes in both models' outputs, a batch at a time.

    Labels equal to `ignored` do not count, and none do unless the data is `labelled`.
    """

    def __init__(self, ignored: int = IGNORED, labelled: bool = True) -> None:
        self._labelled = labelled
        self._labels, self._choices = LabelLosses(ignored), ChoiceLosses()
        self._rankings, self._losses, self._lists = RankingLosses(), Tally(), Tally()
        self._spreads: dict[str, Spread] = {}
        self._examples, self._left_out = 0, False
        self._logits: set[str] = set()

    @torch.no_grad()
    def add(self, small: Any, dense: Any, batch: Batch) -> None:
        """Compare the outputs of the `small` and the `dense` model for `batch`."""
        found, pairs = outputs.predictions(small, required=False), list[Pair]()
        for name, theirs in outputs.predictions(dense, required=False).items():
            if (
                name in found
                and theirs.ndim
                and found[name].ndim
                and name != outputs.shared_name(name)
            ):
                # This is one example's list, such as its detections, whose length may change.
                lengths = torch.tensor([[len(theirs), len(found[name])]], device="cpu")
                self._lists.add(outputs.shared_name(name), lengths=lengths)
            try:
                mine, theirs = paired(outputs.widened(found[name]), theirs, name, batch)
            except (KeyError, ShapeChanged):
                self._left_out = True
                continue
            mine, theirs = torch.atleast_1d(mine, theirs)
            if mine.numel():
                pairs.append(self._add_output(name, mine, theirs, dense, batch))
        self._examples += batch.size
        self._labels.add(pairs if self._labelled else [])
        self._rankings.add(pairs)
        before, after = outputs.own_loss(dense), outputs.own_loss(small)
        if before is not None and after is not None and batch.target is not None:
            size = before.new_full((1,), batch.size)
            self._losses.add("", size=size, dense=before[None], small=after[None])

    def _add_output(
        self, name: str, small: Tensor, dense: Tensor, output: Any, batch: Batch
    ) -> Pair:
        counted = outputs.counted_entries(small, dense, output, batch)
        is_softmax = (logits := outputs.as_logits(name, dense, batch)) is not None
        if logits is not None and name in ("start_logits", "end_logits"):
            counted &= logits == dense
        pair = Pair(outputs.shared_name(name), small, dense, counted, batch, output)
        pair = pair.movedim(outputs.example_axis(dense, batch), 0)
        if is_softmax or outputs.may_be_logits(name, dense, batch):
            self._choices.add(pair)
        if is_softmax:
            self._logits.add(pair.name)
        one_unit = outputs.has_one_unit(name, dense, batch)
        spread = self._spreads.setdefault(pair.name, Spread(one_unit))
        step = max(1, _CHUNK // pair.dense[0].numel()) if dense.is_cpu else len(pair.dense)
        parts = (each.split(step) for each in (pair.small, pair.dense, pair.counted))
        for mine, theirs, counts in zip(*parts, strict=True):
            if is_softmax and name:
                # A softmax ignores an offset, and a language model's logits may be mostly offset.
                mine, theirs = (_centred(each, counts) for each in (mine, theirs))
            spread.add(theirs, counts, (mine - theirs).square_())
        return pair

    def verdict(self, comm: Communicator) -> Verdict:
        """Judge by all batches so far, of all processes of `comm`."""
        shares = comm.gather([self._examples, self._left_out, sorted(self._logits)])
        examples, logits = sum(share[0] for share in shares), {n for s in shares for n in s[2]}
        features = {n: each for n, each in pooled(self._spreads, comm).items() if each.entries}
        labelled, choices = self._labels.measures(comm), self._choices.measures(comm)
        rankings, losses = self._rankings.measures(comm), self._losses.pooled(comm).get("")
        if not features:
            return Verdict(unmeasured="the outputs are no floats of a fixed shape")
        changes = {name: _change(name, each, examples) for name, each in features.items()}
        informative = {name: each.measure for name, each in labelled.items() if each.informative}
        if scored := informative.keys() | rankings.keys():
            # Any other embeddings are steps on the way to these outputs.
            for name in filter(outputs.is_embedding, changes.keys() - scored):
                del changes[name]
        worst = max(changes.values(), key=lambda change: change.loss)

        measures, unused = list[Measure](), list[Measure]()
        if not math.isfinite(worst.loss):
            measures = [worst]
        elif informative:
            others = (change for name, change in changes.items() if name not in informative)
            measures = [*informative.values(), *(replace(each, limit=_RUINED) for each in others)]
        else:
            unused = [each.measure for each in labelled.values()]
            for name, change in changes.items():
                known = features[name], choices.get(name), name in logits, rankings.get(name)
                measures += _unlabelled(change, *known)
        lists = self._lists.pooled(comm).items()
        measures += [_lost_items(n, each["lengths"]) for n, each in lists if each["lengths"].any()]
        # A lone output needs no name.
        lone = next(iter(changes)) if len(changes) == 1 else ""
        first = next(iter(choices.values()), None)
        tokens = (each.measure for each in choices.values() if each.measure.metric == "divergence")
        return Verdict(
            tuple(_without_name(measure, lone) for measure in measures),
            tuple(_without_name(measure, lone) for measure in unused),
            examples,
            worst.loss,
            first.agreement if first else None,
            next((measure.loss for measure in tokens), None),
            _mean_losses(losses) if losses else None,
            notes=(_LEFT_OUT,) if any(share[1] for share in shares) else (),
        )


def _centred(logits: Tensor, counted: Tensor) -> Tensor:
    logits = logits.where(counted, 0)
    return logits.sub_(logits.sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp(min=1))


def _change(name: str, features: Features, examples: int) -> Measure:
    """Return the change in the feature, or the group of features, that changes most."""
    squares = features.means[0] / features.spreads.flatten().square()
    group = features.worst(squares)
    change = float(squares[group].mean().sqrt().nan_to_num(math.inf, math.inf))
    positions = torch.tensor(features.entries / examples / len(squares), device="cpu")
    counts = examples, rule.fewest_for(positions if features.axes > 1 else positions.clamp(max=1))
    # For normal errors, the ratio of two sample deviations varies by itself over √examples.
    margin = rule.margin_of(change, examples)
    which = feature_name(name, group, len(squares))
    return Measure("change", change, margin, LIMITS["change"], *counts, output=which)


def _lost_items(name: str, lengths: Tensor) -> Measure:
    """`lengths` is (examples, 2): those of each example's list in both models."""
    differences, longer = (lengths[:, 0] - lengths[:, 1]).abs(), lengths.amax(1)
    figures = *rule.mean_and_margin(differences, longer), LIMITS["items"]
    return Measure("items", *figures, len(lengths), rule.FEWEST_SEQUENCES, output=name)


def _unlabelled(
    change: Measure,
    features: Features,
    choices: ChoiceSummary | None,
    is_logits: bool,
    rankings: Measure | None,
) -> list[Measure]:
    """Judge one output as what it is. A bare tensor is logits only if it behaves like them."""
    if choices and is_logits:
        # Top classes say little of a model that prefers none.
        return [choices.measure] if choices.confident else [choices.measure, change]
    is_score = features.entries <= change.examples
    alike = features.spreads.max() < _UNLIKE * features.spreads.min()
    if choices and choices.like_classes and alike:
        return [choices.measure, replace(change, limit=_RUINED)]
    if rankings is None:
        return [change]
    # One score may also be a classifier's or a regressor's, whose level matters.
    return [rankings, change] if is_score else [rankings]


def _without_name(measure: Measure, name: str) -> Measure:
    return replace(measure, output=measure.output.removeprefix(name))


def _mean_losses(columns: dict[str, Tensor]) -> tuple[float, float]:
    shares = columns["size"] / columns["size"].sum()
    return float(shares @ columns["dense"]), float(shares @ columns["small"])
