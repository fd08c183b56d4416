"""Compression from end to end: statistics, ranks, factors, the swap and the report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import nn
from torch.optim import Optimizer

from wlra_compress.calibration import Calibration, Needs, Statistics
from wlra_compress.calibration.arithmetic import count_arithmetic
from wlra_compress.calibration.options import GatherOptions
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error, check_choice, check_count, check_number
from wlra_compress.evaluation import METRIC_SIGNS, score
from wlra_compress.hosts.accelerate import Undispatched
from wlra_compress.layers import Inventory, stored_bytes, stored_numbers, take_inventory, unwrap
from wlra_compress.layers.opened import opened
from wlra_compress.layers.openings import fused_openings, loose_openings
from wlra_compress.layers.optimizer import check_optimizer, retargeting
from wlra_compress.layers.selection import NothingToCompress
from wlra_compress.layers.swap import check_copyable, copy_with, swapping
from wlra_compress.options import flattened, option
from wlra_compress.planning.arithmetic import Arithmetic, plan_arithmetic
from wlra_compress.planning.byte_plan import BytePlanner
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
from wlra_compress.training.distillation import distil


@dataclass(frozen=True)
class SwapOptions:
    inplace: bool = option(False, "Change the model itself, and not a copy.")
    optimizer: Optimizer | Sequence[Optimizer] | None = option(
        None, "With inplace, one or several, which move to the new parameters."
    )

    @property
    def optimizers(self) -> Sequence[Optimizer]:
        if self.optimizer is None or isinstance(self.optimizer, Sequence):
            return self.optimizer or []
        return [self.optimizer]


@dataclass(frozen=True)
class Result:
    model: nn.Module
    report: Report


@dataclass(frozen=True)
class _Draft:
    """New layers that are in no model yet."""

    replacements: Mapping[nn.Module, nn.Module]
    report: Report


@dataclass(frozen=True)
class _Workspace:
    inventory: Inventory
    reasons: dict[str, str]
    """Why each layer that is not targeted stays as it is."""
    factorizer: Factorizer
    byte_planner: BytePlanner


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
        self._gather, self._solve, self._run = gather, solve, run
        self._comm = Communicator(gather.group, device_of(model))
        with self._comm.barrier_after(), ExitStack() as borrowed:
            self._model, self._method = unwrap(model), method_named(gather.method)
            self._undispatched = Undispatched(self._model)
            borrowed.enter_context(self._undispatched.applied())
            self._fused = fused_openings(self._model)
            self._workspaces: dict[bool, _Workspace] = {}
            with opened(self._fused):
                self._inventory = take_inventory(self._model, tables=True)
                _check_weight_options(gather.method, solve)
                self._evidence = self._open(data)
                self._loose = loose_openings(self._model, self._inventory, self._trace.read)
                # Refuse what is wrong for every size now. Only a byte budget can use some models.
                with opened(self._loose):
                    inventory = take_inventory(self._model, tables=True)
                    sites, _ = inventory.select(gather.targets, gather.ignore, (), self._trace.read)
                    for site in sites.values():
                        site.check_values()
                with suppress(NothingToCompress):
                    self._workspace(whole_model=False)

    @flattened
    def compress(self, *, size: Size, swap: SwapOptions) -> Result:
        """Make the model at one size. The first call calibrates."""
        # The swap is undone unless every process gets to the end.
        with ExitStack() as undo, self._comm.barrier_after(), self._seeded():
            size.check()
            undo.enter_context(self._undispatched.applied(trial=not swap.inplace))
            self._check_call(swap.inplace, swap.optimizers)
            self._prepare_rounding(size)
            searching = size.max_drop is not None or size.validation is not None
            openings = self._fused + (self._loose if size.whole_model else [])
            with opened(openings):
                draft = self._search(size) if searching else self._draft(size)
            new = draft.replacements
            openings = [opening for opening in openings if opening.serves(new)]
            if not swap.inplace:
                with opened(openings):
                    return Result(copy_with(self._model, new), draft.report)
            undo.enter_context(opened(openings, trial=False))
            undo.enter_context(swapping(self._model, new))
            for optimizer in swap.optimizers:
                undo.enter_context(retargeting(optimizer, new, openings, self._model))
            return Result(self._model, draft.report)

    @property
    def _trace(self) -> Trace:
        return self._evidence.trace

    @cached_property
    def _counted(self) -> Trace:
        """The trace for a budget in multiply-adds. Statistics know only the layers' own."""
        if self._solve.weight_rank > 1:
            raise Error("A W above rank 1 saves no arithmetic. Leave weight_rank out.")
        if isinstance(self._evidence, Calibration):
            return count_arithmetic(self._evidence)
        if not self._trace.positions:
            raise Error(
                "keep_flops counts multiply-adds on data. Pass some, even for method='svd'."
            )
        return replace(
            self._trace, positions=dict.fromkeys(self._inventory.users, 0.0) | self._trace.positions
        )

    def _open(self, data: Data | Statistics | None) -> Statistics | Calibration:
        if isinstance(data, Statistics):
            data.check_finished()
            return data
        if data is not None:
            calibration = Calibration(
                self._run.reader(data, self._model), self._gather, self._run, self._comm
            )
            calibration.start(self._inventory, self._method.needs)
            return calibration
        if self._method.needs != Needs():
            raise Error(f"method={self._gather.method!r} needs data. Pass some, or method='svd'.")
        # With nothing to run the model on, its last layer is taken for the output layer.
        lookups = [name for name, user in self._inventory.users.items() if user.operation.looks_up]
        layers = [name for name in self._inventory.modules if name not in lookups]
        return Statistics("svd", trace=Trace(outputs=layers[-1:]))

    def _workspace(self, whole_model: bool) -> _Workspace:
        """Select the sites of a byte budget, or those of the other sizes, once."""
        if whole_model not in self._workspaces:
            gather, method, evidence = self._gather, self._method, self._evidence
            inventory = take_inventory(self._model, tables=whole_model)
            outputs = () if whole_model else self._trace.outputs
            sites, reasons = inventory.select(
                gather.targets, gather.ignore, outputs, self._trace.read
            )
            if method.needs == Needs():
                source = StatisticsSource(sites, self._trace, whole_model)
            elif isinstance(evidence, Statistics):
                source = Given(sites, whole_model, evidence, gather.method)
            else:
                source = Gathered(sites, whole_model, evidence, method, self._solve.refit)
                method = source.method
            factorizer = Factorizer(method, source, self._comm, self._solve, self._run)
            planner = BytePlanner(factorizer, stored_bytes(self._model))
            self._workspaces[whole_model] = _Workspace(inventory, reasons, factorizer, planner)
        return self._workspaces[whole_model]

    def _seeded(self) -> AbstractContextManager[None]:
        return seeded(self._run.seed, self._model)

    def _check_call(self, inplace: bool, optimizers: Sequence[Optimizer]) -> None:
        with opened(self._fused):
            if not set(self._model.modules()).issuperset(self._inventory.modules.values()):
                raise Error("The model's layers have been replaced since. Make a new Compressor.")
        if not inplace:
            check_copyable(self._model)
        for optimizer in optimizers:
            if not inplace:
                raise Error("An optimizer cannot follow a copy of its model. Pass inplace=True.")
            check_optimizer(optimizer, self._model)

    def _prepare_rounding(self, size: Size) -> None:
        if size.rounds and self._solve.weight_rank > 1:
            raise Error("Only a rank-1 W folds into rounded factors. Leave weight_rank out.")
        if isinstance(self._evidence, Calibration):
            self._evidence.reused |= size.rounds
        elif size.distill_epochs:
            raise Error("distill_epochs needs data, and not statistics. Call finetune afterwards.")

    def _draft(self, size: Size) -> _Draft:
        space, model = self._workspace(size.whole_model), self._model
        inventory, evidence = space.inventory, self._evidence
        trace, arithmetic = self._trace, None
        if size.keep_flops is not None:
            trace = self._counted
            arithmetic = Arithmetic(trace, inventory, space.factorizer.sites)
        if size.whole_model:
            plan = space.byte_planner.plan(size, arithmetic)
        elif arithmetic:
            plan = plan_arithmetic(size, space.factorizer, arithmetic)
        else:
            plan = make_plan(size, space.factorizer, inventory, stored_numbers(model))
        solved = space.factorizer.solve(plan.choices)
        replacements = {inventory.users[name].module: new.layer for name, new in solved.items()}
        plan = replace(plan, reasons=space.reasons | plan.reasons)
        report = build_report(self._gather.method, model, inventory, trace, plan, solved)
        if size.rounds and size.distill_epochs != 0 and isinstance(evidence, Calibration):
            outcome = distil(
                evidence, replacements, size.distill_epochs, report.multiply_adds_before
            )
            report = replace(report, distilled=outcome)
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

        def attempt(share: float) -> _Draft | None:
            wish: Any = (
                {"max_bytes": math.ceil(share * total)} if size.in_bytes else {"keep": share}
            )
            draft = self._draft(replace(size, max_drop=None, minimize="parameters", **wish))
            with swapping(self._model, draft.replacements, trial=True):
                drop = dense - quality()
            passed = drop <= allowed + 1e-12
            return replace(draft, report=replace(draft.report, drop=drop)) if passed else None

        dense = quality()
        space = self._workspace(size.whole_model)
        total = space.byte_planner.total
        if size.in_bytes:
            least = space.byte_planner.least(size) / total
        else:
            least = least_keep(space.factorizer, size.multiple)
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
