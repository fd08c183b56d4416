"""Compression from end to end: statistics, ranks, factors, the swap and the report."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from torch import nn
from torch.optim import Optimizer

from wlra_compress.calibration import Calibration, Statistics
from wlra_compress.calibration.batches import Batches, Data, device_of
from wlra_compress.calibration.drift import DriftMeter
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
from wlra_compress.planning.budget import Ranks, least_cost
from wlra_compress.planning.factorizer import Factorizer
from wlra_compress.planning.methods import METHODS
from wlra_compress.planning.search import smallest_passing
from wlra_compress.planning.size import Size
from wlra_compress.planning.sources import Gathered, Given
from wlra_compress.report import Report, build_report

_REPLAY_BYTES = 2 * 2**30


@dataclass(frozen=True)
class Result:
    model: nn.Module
    report: Report


@dataclass(frozen=True)
class _Draft:
    """New layers that are in no model yet."""

    replacements: dict[nn.Module, nn.Module]
    report: Report


def compress(
    model: nn.Module,
    data: Data | Statistics | None = None,
    *,
    rank: int | Mapping[str, int] | None = None,
    keep: float | None = None,
    max_parameters: int | None = None,
    max_drop: float | None = None,
    metric: Metric = "accuracy",
    validation: Any = None,
    multiple: int = 1,
    allocate: str = "error",
    inplace: bool = False,
    optimizer: Optimizer | None = None,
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
    device: Any = None,
    max_memory: int | str | None = None,
    group: Group = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Replace the layers of `model` by low-rank ones. Give exactly one of the four sizes.

    Args:
        data: Calibration batches, or statistics from `calibrate` or `record`.
        rank: One rank for all layers, or a rank for each name or pattern.
        keep: The share of the targeted layers' weights that remains, at most.
        max_parameters: The numbers that the whole model stores, at most.
        max_drop: How much of `metric` may be lost on `validation`. The smallest such model wins.
        metric: "accuracy", "loss", "perplexity", or `metric(model, validation)` to maximize.
        multiple: Make every rank a multiple of this.
        allocate: Share out a budget by "error" removed for each number, or as a "uniform" share.
        inplace: Change `model` itself, and not a copy.
        optimizer: With `inplace`, an optimizer to carry over to the new parameters.
        method: "auto", "kfac", "whiten", "svd_w", "fwsvd" or "svd".
        targets: Names, globs or "re:" patterns. The default is all but the output layer.
        ignore: Patterns of layers to leave alone.
        refit: Let "auto" fit each layer to what the compressed layers before it give.
        weight_rank: The rank of the W that "svd_w" stores.
        fisher_power: W is the Fisher to this power, in "svd_w".
        loss: `loss(output, target)`. Given to "auto", it makes that use the labels.
        reduction: Whether a scalar `loss` is the batch's "mean" or "sum".
        batch_size: The size of batches made from a Dataset or from bare tensors.
        batch_dim: The axis of the inputs that runs over examples.
        device: Where statistics are kept. The default is each layer's own device.
        max_memory: The bytes that statistics may take at a time, or text such as "2GB".
        group: The process group to work in. False works alone.
    """
    compressor = Compressor(
        model,
        data,
        method=method,
        targets=list(rank) if isinstance(rank, Mapping) and rank and targets is None else targets,
        ignore=ignore,
        refit=refit,
        weight_rank=weight_rank,
        fisher_power=fisher_power,
        loss=loss,
        reduction=reduction,
        batch_size=batch_size,
        batch_dim=batch_dim,
        device=device,
        max_memory=max_memory,
        group=group,
        seed=seed,
        progress=progress,
    )
    return compressor.compress(
        rank=rank,
        keep=keep,
        max_parameters=max_parameters,
        max_drop=max_drop,
        metric=metric,
        validation=validation,
        multiple=multiple,
        allocate=allocate,
        inplace=inplace,
        optimizer=optimizer,
    )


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
        device: Any = None,
        max_memory: int | str | None = None,
        group: Group = None,
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        self._team, self._method, self._progress = Team(group), method, progress
        with self._team.together():
            self._model, self._seed, needs = unwrap(model), seed, needs_of(method)
            self._reading = {
                "loss": loss,
                "reduction": reduction,
                "batch_size": batch_size,
                "batch_dim": batch_dim,
            }
            self._inventory = take_inventory(self._model)
            self._inventory.select(targets, ignore, outputs=())
            _check_weight_options(method, weight_rank, fisher_power)
            calibration, trace = None, Trace()
            if isinstance(data, Statistics):
                trace = data.trace
            elif data is not None:
                batches = Batches(data, self._model, batch_size, batch_dim)
                calibration = Calibration(
                    batches, method, Loss(loss, reduction), self._team, device, seed, progress
                )
                with seeded(seed, device_of(self._model)):
                    calibration.start(self._inventory)
                trace = calibration.trace
            elif needs != Needs():
                raise Error(f"method={method!r} needs data. Pass some batches, or method='svd'.")
            # A model that has not been run can only be guessed at.
            outputs = trace.outputs if data is not None else list(self._inventory.modules)[-1:]
            layers, self._reasons = self._inventory.select(targets, ignore, outputs)
            for name, layer in layers.items():
                layer.check_values(name)
            source: Given | Gathered | None = None
            self._refit: tuple[Calibration, int] | None = None
            if isinstance(data, Statistics) and needs != Needs():
                source = Given(data, layers, method)
            elif calibration and needs != Needs():
                limit, refit = calibration.limit(max_memory), refit and METHODS[method].refits
                source = Gathered(calibration, layers, limit, refit)
                self._refit = (calibration, min(_REPLAY_BYTES, source.spare)) if refit else None
            self._factorizer = Factorizer(
                layers,
                METHODS[method],
                source,
                trace,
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
        allocate: str = "error",
        inplace: bool = False,
        optimizer: Optimizer | None = None,
    ) -> Result:
        """Make the model at one size. The first call calibrates."""
        # The swap is undone unless every process gets to the end.
        with ExitStack() as swap, self._team.together(), seeded(self._seed, device_of(self._model)):
            size = Size(rank, keep, max_parameters, max_drop, multiple, allocate)
            self._check_call(inplace, optimizer)
            if (max_drop is None) != (validation is None):
                raise Error(
                    "max_drop and validation go together. Pass held-out data for the search."
                )
            draft = (
                self._draft(size) if max_drop is None else self._search(size, metric, validation)
            )
            if not inplace:
                return Result(copy_with(self._model, draft.replacements), draft.report)
            swap.enter_context(swapping(self._model, draft.replacements))
            if optimizer is not None:
                swap.enter_context(retargeting(optimizer, draft.replacements))
            return Result(self._model, draft.report)

    def _check_call(self, inplace: bool, optimizer: Optimizer | None) -> None:
        if not set(self._model.modules()).issuperset(self._inventory.modules.values()):
            raise Error("The model's layers have been replaced since. Make a new Compressor.")
        if optimizer is not None:
            if not inplace:
                raise Error(
                    "optimizer= belongs to the model itself, not a copy. Pass inplace=True."
                )
            check_optimizer(optimizer, self._model)

    def _draft(self, size: Size) -> _Draft:
        factorizer, reasons = self._factorizer, dict(self._reasons)
        ranks = self._ranks(size, reasons)
        chosen = {name: rank for name, rank in ranks.items() if rank is not None}
        meter = None
        if self._refit is not None:
            calibration, room = self._refit
            meter = DriftMeter(calibration, factorizer.layers, list(chosen), room)
        solved = factorizer.solve(chosen, meter)
        targeted = sum(factorizer.layers[name].size for name in ranks)
        report = build_report(
            self._model, self._method, self._inventory, factorizer.trace, solved, reasons, targeted
        )
        return _Draft(
            {factorizer.layers[name].module: s.layer for name, s in solved.items()}, report
        )

    def _ranks(self, size: Size, reasons: dict[str, str]) -> Ranks:
        """Give each targeted layer a rank, or put the reason why it has none in `reasons`."""
        factorizer, whole = self._factorizer, stored_numbers(self._model)
        costs = {name: factorizer.costs(name, size.multiple) for name in factorizer.layers}
        asked = size.named_ranks(self._inventory, list(costs))
        if size.rank is None:
            size.budget(costs, whole)
        reasons |= {name: "no rank was given for it" for name in costs if name not in asked}
        reached = factorizer.reached
        reasons |= {name: factorizer.why_unreached(name) for name in asked if name not in reached}
        costs = {name: costs[name] for name in asked if name in reached}
        if not costs:
            listed = "; ".join(f"{name!r}: {reason}" for name, reason in list(reasons.items())[-3:])
            raise Error(
                f"No targeted layer can be compressed ({listed}). Check targets= and the data."
            )
        if size.rank is None:
            ranks = size.share_out(costs, whole, lambda: factorizer.energies)
            why = dict.fromkeys(costs, "the budget is better spent on leaving it whole")
        else:
            ranks = {
                name: asked[name] if asked[name] in costs[name].choices else None for name in costs
            }
            why = {name: f"rank {asked[name]} would be no smaller" for name in costs}
        reasons |= {name: why[name] for name in costs if ranks[name] is None}
        return ranks

    def _search(self, size: Size, metric: Metric, validation: Any) -> _Draft:
        check_metric(metric)
        held_out = list(validation) if isinstance(validation, Iterator) else validation

        def quality(model: nn.Module) -> float:
            with seeded(self._seed, device_of(model)):
                own = score(model, held_out, metric, progress=self._progress, **self._reading)
            return sum(self._team.gather(own)) / self._team.size

        def attempt(keep: float) -> _Draft | None:
            draft = self._draft(replace(size, max_drop=None, keep=keep))
            drop = dense - quality(copy_with(self._model, draft.replacements))
            passed = drop <= (size.max_drop or 0) + 1e-12
            return replace(draft, report=replace(draft.report, drop=drop)) if passed else None

        dense = quality(self._model)
        costs = {
            name: self._factorizer.costs(name, size.multiple) for name in self._factorizer.reached
        }
        least = (least_cost(costs) + 0.5) / max(1, sum(layer.current for layer in costs.values()))
        found = smallest_passing(attempt, min(1.0, least), self._progress) or attempt(1.0)
        if found is None:
            raise Error(f"The metric is {dense} for the dense model and does not repeat. Fix it.")
        return found


def _check_weight_options(method: str, weight_rank: int, fisher_power: float) -> None:
    options = check_count("weight_rank", weight_rank), check_number("fisher_power", fisher_power)
    if options != (1, 0.5) and not METHODS[method].stores_weights:
        raise Error(f"weight_rank and fisher_power do nothing in {method!r}. Pass method='svd_w'.")
