"""Picks the rank and the ridge of a completion, by the error on entries that are held out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.lowrank.known import Known
from wlra_compress.lowrank.ridge_model import RidgeModel, Sweeps
from wlra_compress.progress import track

_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 38, 48, 60)
_SHARE, _MOST_HELD = 0.1, 200_000
_FEW_ENTRIES, _FOLDS = 3000, 3
"""A table with no more entries has this many held-out parts, since one would be too noisy."""
_WORTHWHILE, _PATIENCE = 0.003, 2
_RIDGE_STEP, _RIDGE_RANGE = 2.0, 1e-7
_TOLERANCE, _SWEEPS = 3e-3, 12


class Trial(NamedTuple):
    error: float
    ridge: float
    models: list[RidgeModel]
    """One for each held-out part."""


class Holdout:
    def __init__(self, known: Known, source: torch.Generator) -> None:
        count, self._shape = len(known.values), known.shape
        order = torch.randperm(count, generator=source, device="cpu").to(known.rows.device)
        parts = order.split(min(math.ceil(_SHARE * count), _MOST_HELD))
        self._held, self._sweeps = list[Known](), list[Sweeps]()
        for part in parts[: _FOLDS if count <= _FEW_ENTRIES else 1]:
            kept = torch.ones_like(order, dtype=torch.bool).index_fill_(0, part, False)
            self._held.append(known.only(part))
            self._sweeps.append(Sweeps(known.only(kept), source))
        self.held = known.only(torch.cat(parts[: len(self._held)]))
        """The entries of all held-out parts."""

    def offsets_alone(self, row_offsets: bool) -> Trial:
        return self._trial([RidgeModel.empty(held, row_offsets) for held in self._held], 0)

    def best(self, start: Trial, rank: int | None, ridge: float | None, progress: bool) -> Trial:
        """Raise the rank until that stops helping, and choose what is not given."""
        ranks = [rank] if rank else [own for own in _RANKS if own <= min(self._shape)]
        best, last, failures = start, start, 0
        for own in track(ranks, "Choosing a rank", progress):
            last = self._at_rank(last, own, ridge)
            if rank or last.error < (1 - _WORTHWHILE) * best.error:
                best, failures = last, 0
            elif (failures := failures + 1) >= _PATIENCE:
                break
            if best.error < 1e-5 * start.error:
                break
        return best

    def errors(self, models: list[RidgeModel]) -> Tensor:
        """Return the errors on the `held` entries, each part's by its own model."""
        pairs = zip(models, self._held, strict=True)
        return torch.cat([model.at(held.rows, held.columns) - held.values for model, held in pairs])

    def _at_rank(self, last: Trial, rank: int, ridge: float | None) -> Trial:
        """Walk down the ridges from where the new directions begin to count."""
        widened = [own.widened(m, rank) for own, m in zip(self._sweeps, last.models, strict=True)]
        models, top = [model for model, _ in widened], max(widened[0][1], 1e-12)
        if ridge is not None:
            return self._trial(models, ridge, sweeps=4 * _SWEEPS)
        best = trial = self._trial(models, top / _RIDGE_STEP)
        failures = 0
        while failures < _PATIENCE and trial.ridge > _RIDGE_RANGE * top:
            trial = self._trial(trial.models, trial.ridge / _RIDGE_STEP)
            failures = 0 if trial.error < (1 - _WORTHWHILE) * best.error else failures + 1
            # A clear rise needs no second look.
            failures += trial.error > (1 + 3 * _WORTHWHILE) * best.error
            best = min(best, trial, key=lambda each: each.error)
        return best

    def _trial(self, models: list[RidgeModel], ridge: float, sweeps: int = _SWEEPS) -> Trial:
        pairs = zip(self._sweeps, models, strict=True)
        models = [own.fitted(model, ridge, _TOLERANCE, sweeps) for own, model in pairs]
        return Trial(float((self.errors(models) * self.held.weights).norm()), ridge, models)
