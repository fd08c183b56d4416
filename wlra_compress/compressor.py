"""Compression from end to end: the checks, the search for a size, and the swap."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from wlra_compress.calibration import Calibration, Needs, Statistics
from wlra_compress.calibration.options import GatherOptions
from wlra_compress.calibration.trace import Trace
from wlra_compress.checking import Checker, CheckOptions
from wlra_compress.distributed import Communicator
from wlra_compress.drafting import Draft, Drafter
from wlra_compress.errors import (
    Error,
    OutputChangeWarning,
    caller_level,
    check_choice,
    check_count,
    check_number,
)
from wlra_compress.evaluation import METRIC_SIGNS, score
from wlra_compress.hosts.accelerate import Undispatched
from wlra_compress.layers import take_inventory, unwrap
from wlra_compress.layers.copying import check_copyable
from wlra_compress.layers.opened import opened
from wlra_compress.layers.openings import fused_openings, loose_openings
from wlra_compress.layers.optimizer import check_optimizer, retargeting
from wlra_compress.layers.selection import NothingToCompress
from wlra_compress.options import flattened, option
from wlra_compress.planning.method import SolveOptions
from wlra_compress.planning.methods import method_named
from wlra_compress.planning.plan import least_keep
from wlra_compress.planning.search import smallest_passing
from wlra_compress.planning.size import Size
from wlra_compress.report import Report
from wlra_compress.running.batches import Data, device_of
from wlra_compress.running.blame import blaming
from wlra_compress.running.modes import seeded
from wlra_compress.running.options import SeededRunOptions
from wlra_compress.running.state import Thawed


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
        check: CheckOptions,
        run: SeededRunOptions,
    ) -> None:
        """Take a model that will not change between calls, and the `data` of `compress`."""
        self._gather, self._solve, self._run = gather, solve, run
        self._comm = Communicator(gather.group, device_of(model))
        with self._comm.barrier_after(), torch.inference_mode(False), ExitStack() as borrowed:
            self._model, self._method = unwrap(model), method_named(gather.method)
            self._undispatched, self._thawed = Undispatched(self._model), Thawed(self._model)
            borrowed.enter_context(self._borrowed())
            self._fused = fused_openings(self._model)
            with opened(self._fused):
                self._inventory = take_inventory(self._model, tables=True)
                _check_weight_options(gather.method, solve)
                evidence = self._open(data)
                self._drafter = Drafter(self._model, evidence, gather, solve, run, self._comm)
                self._checker, read = Checker(self._drafter, check), evidence.trace.read
                self._loose = loose_openings(self._model, self._inventory, read)
                # Refuse what is wrong for every size now. Only a byte budget can use some models.
                with opened(self._loose):
                    inventory = take_inventory(self._model, tables=True)
                    sites, _ = inventory.select(gather.targets, gather.ignore, (), read)
                    for site in sites.values():
                        site.check_values()
                with suppress(NothingToCompress):
                    self._drafter.workspace(whole_model=False)

    @flattened
    def compress(self, *, size: Size, swap: SwapOptions) -> Result:
        """Make the model at one size. The first call calibrates."""
        # The swap is undone unless every process gets to the end.
        with ExitStack() as undo, self._comm.barrier_after(), self._seeded():
            size.check()
            undo.enter_context(self._borrowed(trial=not swap.inplace))
            self._check_call(size, swap)
            searching = size.max_drop is not None or size.validation is not None
            openings = self._fused + (self._loose if size.whole_model else [])
            with opened(openings):
                draft = self._search(size) if searching else self._checker.draft(size)
            new = draft.replacements
            openings = [opening for opening in openings if opening.serves(new)]
            if warning := draft.report.change_warning:
                warnings.warn(warning, OutputChangeWarning, stacklevel=caller_level())
            if not swap.inplace:
                with opened(openings):
                    return Result(draft.copy(self._model), draft.report)
            undo.enter_context(opened(openings, trial=False))
            undo.enter_context(draft.applied(self._model))
            for optimizer in swap.optimizers:
                undo.enter_context(retargeting(optimizer, new, openings, self._model))
            return Result(self._model, draft.report)

    @contextmanager
    def _borrowed(self, trial: bool = True) -> Iterator[None]:
        """Give the model plain tensors on one device, and keep it so unless this is a `trial`."""
        with self._undispatched.applied(trial), self._thawed.applied(trial), blaming(self._model):
            yield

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

    def _seeded(self) -> AbstractContextManager[None]:
        return seeded(self._run.seed, self._model)

    def _check_call(self, size: Size, swap: SwapOptions) -> None:
        with opened(self._fused):
            if not set(self._model.modules()).issuperset(self._inventory.modules.values()):
                raise Error("The model's layers have been replaced since. Make a new Compressor.")
        if not swap.inplace:
            check_copyable(self._model)
        for optimizer in swap.optimizers:
            if not swap.inplace:
                raise Error("An optimizer cannot follow a copy of its model. Pass inplace=True.")
            check_optimizer(optimizer, self._model)
        if size.rounds and self._solve.weight_rank > 1:
            raise Error("Only a rank-1 W folds into rounded factors. Leave weight_rank out.")
        if size.distill_epochs and not isinstance(self._drafter.evidence, Calibration):
            raise Error("distill_epochs needs data, and not statistics. Call finetune afterwards.")

    def _search(self, size: Size) -> Draft:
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

        def attempt(share: float) -> Draft | None:
            wish: Any = (
                {"max_bytes": math.ceil(share * total)} if size.in_bytes else {"keep": share}
            )
            draft = self._drafter.draft(replace(size, max_drop=None, minimize="parameters", **wish))
            with draft.applied(self._model, trial=True):
                drop = dense - quality()
            passed = drop <= allowed + 1e-12
            return replace(draft, report=replace(draft.report, drop=drop)) if passed else None

        dense = quality()
        space = self._drafter.workspace(size.whole_model)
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
        return self._checker.checked(found, held_out)


def _check_weight_options(method: str, solve: SolveOptions) -> None:
    rank = check_count("weight_rank", solve.weight_rank)
    power = check_number("fisher_power", solve.fisher_power)
    if (rank, power) != (1, 0.5) and not method_named(method).stores_weights:
        raise Error(f"weight_rank and fisher_power do nothing in {method!r}. Pass method='svd_w'.")
