"""Compression from end to end: statistics, ranks, factors, the swap and the report."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace

from torch import nn
from torch.optim import Optimizer

from wlra_compress.calibration import Calibration, Needs, Statistics
from wlra_compress.calibration.options import GatherOptions
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error, check_choice, check_count, check_number
from wlra_compress.evaluation import METRIC_SIGNS, score
from wlra_compress.layers import stored_numbers, take_inventory, unwrap
from wlra_compress.layers.optimizer import check_optimizer, retargeting
from wlra_compress.layers.site import assemble
from wlra_compress.layers.swap import check_copyable, copy_with, swapping
from wlra_compress.options import flattened, option
from wlra_compress.planning.factorizer import Factorizer
from wlra_compress.planning.method import SolveOptions
from wlra_compress.planning.methods import method_named
from wlra_compress.planning.plan import least_keep, make_plan
from wlra_compress.planning.search import smallest_passing
from wlra_compress.planning.size import Size
from wlra_compress.planning.sources import Gathered, Given, StatisticsSource
from wlra_compress.report import Report, build_report
from wlra_compress.running.batches import Data, device_of
from wlra_compress.running.modes import seeded
from wlra_compress.running.options import SeededRunOptions


@dataclass(frozen=True)
class SwapOptions:
    inplace: bool = option(False, "Change the model itself, and not a copy.")
    optimizer: Optimizer | None = option(None, "With inplace, moves to the new parameters.")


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
    """Compresses one model to many sizes from one calibration."""

    @flattened
    def __init__(
        self,
        model: nn.Module,
        data: Data | Statistics | None = None,
        *,
        gather: GatherOptions,
        solve: SolveOptions,
        run: SeededRunOptions,
    ) -> None:
        """Take a model that will not change between calls, and the `data` of `compress`."""
        self._comm, self._method, self._run = Communicator(gather.group), gather.method, run
        with self._comm.barrier_after():
            self._model, method = unwrap(model), method_named(gather.method)
            self._inventory = take_inventory(self._model)
            _check_weight_options(gather.method, solve)
            evidence: Statistics | Calibration
            if data is None:
                if method.needs != Needs():
                    raise Error(f"method={gather.method!r} needs data. Pass some, or method='svd'.")
                # With nothing to run the model on, its last layer is taken for the output layer.
                evidence = Statistics("svd", trace=Trace(outputs=[*self._inventory.modules][-1:]))
            elif isinstance(data, Statistics):
                evidence = data
                data.check_finished()
            else:
                batches = run.reader(data, self._model)
                evidence = Calibration(batches, gather, run, self._comm)
                evidence.start(self._inventory, method.needs)
            trace = evidence.trace
            sites, self._reasons = self._inventory.select(
                gather.targets, gather.ignore, trace.outputs, trace.read
            )
            for site in sites.values():
                site.check_values()
            if method.needs == Needs():
                source = StatisticsSource(sites)
            elif isinstance(evidence, Statistics):
                source = Given(sites, evidence, gather.method)
            else:
                source = Gathered(sites, evidence, method, solve.refit)
                method = source.method
        self._factorizer = Factorizer(method, source, trace, self._comm, solve, run)

    @flattened
    def compress(self, *, size: Size, swap: SwapOptions) -> Result:
        """Make the model at one size. The first call calibrates."""
        # The swap is undone unless every process gets to the end.
        with ExitStack() as undo, self._comm.barrier_after(), self._seeded():
            size.check()
            self._check_call(swap.inplace, swap.optimizer)
            searching = size.max_drop is not None or size.validation is not None
            draft = self._search(size) if searching else self._draft(size)
            if not swap.inplace:
                return Result(copy_with(self._model, draft.replacements), draft.report)
            undo.enter_context(swapping(self._model, draft.replacements))
            if swap.optimizer is not None:
                undo.enter_context(retargeting(swap.optimizer, draft.replacements))
            return Result(self._model, draft.report)

    def _seeded(self) -> AbstractContextManager[None]:
        return seeded(self._run.seed, device_of(self._model))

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
        factorizer, total = self._factorizer, stored_numbers(self._model)
        plan = make_plan(size, factorizer, self._inventory, total)
        solved = factorizer.solve(plan.choices)
        plan = replace(plan, reasons=self._reasons | plan.reasons)
        report = build_report(self._method, total, self._inventory, factorizer.trace, plan, solved)
        replacements = assemble((factorizer.sites[name], new.layer) for name, new in solved.items())
        return _Draft(replacements, report)

    def _search(self, size: Size) -> _Draft:
        allowed, metric, validation = size.max_drop, size.metric, size.validation
        if allowed is None or validation is None:
            raise Error("max_drop and validation go together. Pass held-out data for the search.")
        if not callable(metric):
            check_choice("metric", metric, METRIC_SIGNS)
        held_out = list(validation) if isinstance(validation, Iterator) else validation

        def quality() -> float:
            with self._seeded():
                own = score(self._model, held_out, metric, self._run)
            return sum(self._comm.gather(own)) / self._comm.size

        def attempt(keep: float) -> _Draft | None:
            draft = self._draft(replace(size, max_drop=None, keep=keep))
            with swapping(self._model, draft.replacements, trial=True):
                drop = dense - quality()
            passed = drop <= allowed + 1e-12
            return replace(draft, report=replace(draft.report, drop=drop)) if passed else None

        dense = quality()
        least = least_keep(self._factorizer, size.multiple)
        found = smallest_passing(attempt, least, self._run.progress) or attempt(1.0)
        if found is None:
            raise Error(
                f"The dense model itself fails max_drop, with a metric of {dense}. "
                "Pass a metric that is finite and gives the same value each time."
            )
        return found


def _check_weight_options(method: str, solve: SolveOptions) -> None:
    rank = check_count("weight_rank", solve.weight_rank)
    power = check_number("fisher_power", solve.fisher_power)
    if (rank, power) != (1, 0.5) and not method_named(method).stores_weights:
        raise Error(f"weight_rank and fisher_power do nothing in {method!r}. Pass method='svd_w'.")
