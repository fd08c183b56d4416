"""Measures what a draft does to the model's outputs, on inputs that did not calibrate it."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import torch

from wlra_compress.calibration import Calibration, Needs
from wlra_compress.drafting import Draft, Drafter
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.options import option
from wlra_compress.planning.methods import method_named
from wlra_compress.planning.size import Size
from wlra_compress.running.batches import NO_BATCHES, Batch, Data
from wlra_compress.running.modes import seeded, trial_mode
from wlra_compress.running.outputs import predictions
from wlra_compress.running.splitting import Split, is_divisible
from wlra_compress.training.change import Change
from wlra_compress.training.distillation import MOST_EPOCHS

QUICK = 2e10
"""The multiply-adds of calibration and solves up to which compressing twice costs little."""
_TURNS, _ENOUGH_ENTRIES, _FEW_BATCHES = 4, 32, 16
_FIRST_EXAMPLES = 16
_LEFT_OUT = "The change in output leaves out the outputs whose shape changed with the weights."
_IGNORE = "Name the layer that the model uses in this way in ignore=."


@dataclass(frozen=True)
class CheckOptions:
    held_out: Data | Literal[False] | None = option(
        None, "Inputs on which to measure the change in output, if not a part of data. False skips."
    )


class Checker:
    """Makes drafts whose reports have the change in output."""

    def __init__(self, drafter: Drafter, options: CheckOptions) -> None:
        self._drafter, self._model, self._comm = drafter, drafter.model, drafter.comm
        self._skips, self._given = options.held_out is False, None
        if options.held_out is not None and options.held_out is not False:
            with seeded(drafter.run.seed, self._model):
                self._given = list(drafter.run.reader(options.held_out, self._model))
            if not any(self._comm.gather(len(self._given))):
                raise Error(f"held_out is empty. {NO_BATCHES}")
        self._fold = cache(self._new_fold)

    def draft(self, size: Size) -> Draft:
        """Hold out a part of the calibration data, unless other inputs are at hand.

        A small model is then made anew from all the data.
        """
        drafter, evidence = self._drafter, self._drafter.evidence
        if self._skips or self._given is not None or not isinstance(evidence, Calibration):
            return self.checked(drafter.draft(size))
        if method_named(drafter.gather.method).needs == Needs() and not drafter.distils(size):
            # Nothing is fitted to the data, so any of it serves.
            draft = drafter.draft(size)
            return _with(draft, self._change(draft, evidence.first(_FIRST_EXAMPLES)))
        if not any(self._comm.gather(self._split(0).step > 1)):
            return _unmeasured(drafter.draft(size), "no part of the data can be set aside")
        if not self._is_quick(size):
            return _with(*self._trial(size, 0))
        draft, changes = drafter.draft(size), list[Change]()
        for turn in range(min(_TURNS, max(self._comm.gather(self._split(0).step)))):
            if Change.total(changes).entries < _ENOUGH_ENTRIES:
                changes.append(self._rehearsal(size, turn))
        if not (change := Change.total(changes)).examples:
            return _unmeasured(draft, "the model cannot be compressed with less of the data")
        return _with(draft, change)

    def checked(self, draft: Draft, validation: Data | None = None) -> Draft:
        """Measure a finished `draft` on the caller's own held-out inputs, if there are any."""
        if self._skips:
            return draft
        if self._given is not None:
            return _with(draft, self._change(draft, self._given))
        if validation is not None:
            # A metric of the caller's may take data in any form.
            with suppress(Error):
                batches = self._drafter.run.reader(validation, self._model)
                return _with(draft, self._change(draft, batches))
        return _unmeasured(draft, "no inputs are at hand")

    @cached_property
    def _calibration(self) -> Calibration:
        calibration = self._drafter.evidence
        assert isinstance(calibration, Calibration)
        calibration.keep()
        return calibration

    @cached_property
    def _sizes(self) -> Sequence[int]:
        return [batch.size for batch in self._calibration]

    @cached_property
    def _divisible(self) -> bool:
        first = next(iter(self._calibration), None)
        return first is not None and is_divisible(first, self._model)

    def _split(self, turn: int) -> Split:
        return Split.of(self._sizes, self._divisible, turn)

    def _new_fold(self, turn: int) -> Drafter:
        return replace(self._drafter, evidence=self._calibration.without(self._split(turn)))

    def _is_quick(self, size: Size) -> bool:
        examples, rows = sum(self._comm.gather(sum(self._sizes))), self._calibration.trace.positions
        sites = self._drafter.workspace(size.whole_model).factorizer.sites.values()
        layers = self._calibration.layers.items()
        passes = examples * sum(rows.get(n, 0) * layer.multiply_adds() for n, layer in layers)
        if self._drafter.distils(size):
            passes *= size.distill_epochs or MOST_EPOCHS
            if max(self._comm.gather(len(self._sizes))) > _FEW_BATCHES:
                return False
        return passes + sum(s.shape[0] * s.shape[1] * max(s.shape) for s in sites) <= QUICK

    def _trial(self, size: Size, turn: int) -> tuple[Draft, Change]:
        draft = self._fold(turn).draft(size)
        return draft, self._change(draft, self._split(turn).part(self._calibration, held_out=True))

    def _rehearsal(self, size: Size, turn: int) -> Change:
        """Measure a draft that only stands for the real one, which has given all warnings."""
        with seeded(self._drafter.run.seed, self._model), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                draft = self._fold(turn).draft(size)
            except Error:
                if self._comm.size > 1:
                    raise
                return Change()
        return self._change(draft, self._split(turn).part(self._calibration, held_out=True))

    def _change(self, draft: Draft, batches: Iterable[Batch]) -> Change:
        model, parts = self._model, list[Change]()
        with trial_mode(model):
            for batch in batches:
                original = batch.map(torch.clone).run(model)
                if not predictions(original, required=False):
                    continue
                with (
                    draft.applied(model, trial=True),
                    trial_mode(model),
                    wrap_errors("The new layers fail in the model", _IGNORE),
                ):
                    parts.append(
                        Change.between(batch.map(torch.clone).call(model), original, batch)
                    )
        return Change.total(Change(*own) for own in self._comm.gather(Change.total(parts).read()))


def _with(draft: Draft, change: Change) -> Draft:
    if not change.entries:
        return replace(
            draft,
            report=replace(draft.report, unmeasured="the outputs are no floats of a fixed shape"),
        )
    report = replace(
        draft.report,
        output_change=change.relative,
        agreement=change.agreement,
        held_out=round(change.examples),
        notes=(*draft.report.notes, *([_LEFT_OUT] if change.left_out else [])),
    )
    return replace(draft, report=report)


def _unmeasured(draft: Draft, reason: str) -> Draft:
    return replace(
        draft, report=replace(draft.report, unmeasured=f"{reason}. Pass held_out=inputs")
    )
