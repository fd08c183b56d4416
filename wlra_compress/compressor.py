"""Compression from end to end: statistics, ranks, factors, the swap and the report."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from wlra_compress.calibration import Calibration, Statistics
from wlra_compress.calibration.batches import Batches, Data, device_of
from wlra_compress.calibration.losses import Loss, LossFunction
from wlra_compress.calibration.needs import Needs, needs_of
from wlra_compress.calibration.state import seeded
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Group, Team
from wlra_compress.errors import Error, check_count, check_number
from wlra_compress.evaluation import Metric, check_metric, score
from wlra_compress.layers import (
    Patterns,
    copy_with,
    stored_numbers,
    swapping,
    take_inventory,
    unwrap,
)
from wlra_compress.layers.optimizer import check_optimizer, retargeting
from wlra_compress.layers.swap import check_copyable
from wlra_compress.planning.factorizer import Factorizer
from wlra_compress.planning.methods import METHODS
from wlra_compress.planning.plan import least_keep, make_plan
from wlra_compress.planning.search import smallest_passing
from wlra_compress.planning.size import Size
from wlra_compress.planning.sources import Gathered, Given, Source
from wlra_compress.report import Report, build_report


@dataclass(frozen=True)
class Result:
    model: nn.Module
    report: Report


@dataclass(frozen=True)
class _Draft:
    """New layers that are in no model yet."""

    replacements: Mapping[nn.Module, nn.Module]
    report: Report


class Compressor:
    """Compresses one model to many sizes from one calibration. See `compress` for the arguments.

    The model must not change between calls.
    """

    def __init__(
        self,
        model: nn.Module,
        data: Data | Statistics | None = None,
        *,
        method: str = "auto",
        targets: Patterns = None,
        ignore: Patterns = None,
        refit: bool = True,
        weight_rank: int = 1,
        fisher_power: float = 0.5,
        loss: LossFunction | None = None,
        reduction: str | None = None,
        batch_size: int = 128,
        batch_dim: int = 0,
        device: torch.device | str | None = None,
        max_memory: int | str | None = None,
        group: Group = None,
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        self._team, self._method, self._seed, self._progress = Team(group), method, seed, progress
        self._score = partial(
            score,
            loss=loss,
            reduction=reduction,
            batch_size=batch_size,
            batch_dim=batch_dim,
            progress=progress,
        )
        with self._team.together():
            self._model, needs_data = unwrap(model), needs_of(method) != Needs()
            self._inventory = take_inventory(self._model)
            _check_weight_options(method, weight_rank, fisher_power)
            evidence: Statistics | Calibration
            if data is None:
                if needs_data:
                    raise Error(f"method={method!r} needs data. Pass some, or method='svd'.")
                # With nothing to run the model on, its last layer is taken for the output layer.
                evidence = Statistics(method, trace=Trace(outputs=[*self._inventory.modules][-1:]))
            elif isinstance(data, Statistics):
                evidence = data
                data.check_finished()
            else:
                batches, criterion = (
                    Batches(data, self._model, batch_size, batch_dim),
                    Loss(loss, reduction),
                )
                evidence = Calibration(
                    batches, method, criterion, self._team, device, seed, progress
                )
                evidence.start(self._inventory)
            layers, self._reasons = self._inventory.select(
                targets, ignore, evidence.trace.outputs, evidence.trace.read
            )
            for name, layer in layers.items():
                layer.check_values(name)
            if not needs_data:
                source = Source(layers)
            elif isinstance(evidence, Statistics):
                source = Given(layers, evidence, method)
            else:
                refits = refit and METHODS[method].refits
                source = Gathered(layers, evidence, evidence.limit(max_memory), refits)
        self._factorizer = Factorizer(
            METHODS[method],
            source,
            evidence.trace,
            self._team,
            weight_rank,
            fisher_power,
            seed,
            progress,
        )

    def compress(
        self,
        *,
        rank: int | Mapping[str, int] | None = None,
        keep: float | None = None,
        max_parameters: int | None = None,
        max_drop: float | None = None,
        metric: Metric = "accuracy",
        validation: Any = None,
        multiple: int = 1,
        allocate: str | None = None,
        inplace: bool = False,
        optimizer: Optimizer | None = None,
    ) -> Result:
        """Make the model at one size. The first call calibrates."""
        # The swap is undone unless every process gets to the end.
        with ExitStack() as swap, self._team.together(), seeded(self._seed, device_of(self._model)):
            allocate = allocate or self._factorizer.method.allocate
            size = Size(rank, keep, max_parameters, max_drop, multiple, allocate)
            self._check_call(inplace, optimizer)
            if max_drop is None and validation is None:
                draft = self._draft(size)
            else:
                draft = self._search(size, metric, validation)
            if not inplace:
                return Result(copy_with(self._model, draft.replacements), draft.report)
            swap.enter_context(swapping(self._model, draft.replacements))
            if optimizer is not None:
                swap.enter_context(retargeting(optimizer, draft.replacements))
            return Result(self._model, draft.report)

    def _check_call(self, inplace: bool, optimizer: Optimizer | None) -> None:
        if not set(self._model.modules()).issuperset(self._inventory.modules.values()):
            raise Error("The model's layers have been replaced since. Make a new Compressor.")
        if not inplace:
            check_copyable(self._model)
        if optimizer is not None:
            if not inplace:
                raise Error("An optimizer cannot follow a copy of its model. Pass inplace=True.")
            check_optimizer(optimizer, self._model)

    def _draft(self, size: Size) -> _Draft:
        factorizer, whole = self._factorizer, stored_numbers(self._model)
        plan = make_plan(size, factorizer, self._inventory, whole)
        solved = factorizer.solve(plan.ranks, plan.whole)
        plan = replace(plan, reasons=self._reasons | plan.reasons)
        report = build_report(self._method, whole, self._inventory, factorizer.trace, plan, solved)
        replacements = {factorizer.layers[name].module: new.layer for name, new in solved.items()}
        return _Draft(replacements, report)

    def _search(self, size: Size, metric: Metric, validation: Any) -> _Draft:
        allowed = size.max_drop
        if allowed is None or validation is None:
            raise Error("max_drop and validation go together. Pass held-out data for the search.")
        check_metric(metric)
        held_out = list(validation) if isinstance(validation, Iterator) else validation

        def quality() -> float:
            with seeded(self._seed, device_of(self._model)):
                own = self._score(self._model, held_out, metric)
            return sum(self._team.gather(own)) / self._team.size

        def attempt(keep: float) -> _Draft | None:
            draft = self._draft(replace(size, max_drop=None, keep=keep))
            with swapping(self._model, draft.replacements, trial=True):
                drop = dense - quality()
            passed = drop <= allowed + 1e-12
            return replace(draft, report=replace(draft.report, drop=drop)) if passed else None

        dense = quality()
        least = least_keep(self._factorizer, size.multiple)
        found = smallest_passing(attempt, least, self._progress) or attempt(1.0)
        if found is None:
            raise Error(
                f"The dense model itself fails max_drop, with a metric of {dense}. "
                "Pass a metric that is finite and gives the same value each time."
            )
        return found


def _check_weight_options(method: str, weight_rank: int, fisher_power: float) -> None:
    options = check_count("weight_rank", weight_rank), check_number("fisher_power", fisher_power)
    if options != (1, 0.5) and not METHODS[method].stores_weights:
        raise Error(f"weight_rank and fisher_power do nothing in {method!r}. Pass method='svd_w'.")
