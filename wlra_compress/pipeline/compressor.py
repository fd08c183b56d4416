"""The calls that users make. They check the arguments, borrow the model, and swap its layers.

The work between is in `steps.py` and `in_memory.py`.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import nn
from torch.optim import Optimizer

from wlra_compress.calibration import Calibration, Needs, Statistics
from wlra_compress.calibration.running.batches import Batch, Data, device_of
from wlra_compress.calibration.running.modes import seeded
from wlra_compress.calibration.running.prepared import PreparedModel
from wlra_compress.calibration.running.reading import SeededRunOptions
from wlra_compress.calibration.running.state import noting_rewrites
from wlra_compress.calibration.scope import all_at_once
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error, OutputChangeWarning, check_count, check_number, warn
from wlra_compress.layers.dtypes import Dtypes
from wlra_compress.layers.surgery.copying import check_copyable
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.layers.surgery.optimizer import (
    check_optimizer,
    listed,
    retargeting,
    within_limits,
)
from wlra_compress.layers.surgery.selection import NothingToCompress
from wlra_compress.layers.surgery.swap import unwrap
from wlra_compress.layers.surgery.trainable import with_latents
from wlra_compress.layers.surgery.unfusing import Unfusing, find_fused, find_loose, unfused
from wlra_compress.options import GatherOptions, Size, SolveOptions, flattened, option
from wlra_compress.pipeline.folding import exact_folding, from_unfolded, targeted_names
from wlra_compress.pipeline.holdout import SKIPPED, CheckOptions, Holdout, edited, read_held_out
from wlra_compress.pipeline.in_memory import ModelSink, ModelSource, run_with_holdout
from wlra_compress.pipeline.job import Job
from wlra_compress.pipeline.own_text import OwnText, check_batches, own_data, with_own_divergence
from wlra_compress.pipeline.report import Report
from wlra_compress.pipeline.search import search
from wlra_compress.pipeline.solving.methods import method_named


@dataclass(frozen=True)
class SwapOptions:
    inplace: bool = option(False, "Change the model itself, and not a copy.")
    optimizer: Optimizer | Sequence[Optimizer] | None = option(
        None, "With inplace, one or several, which move to the new parameters."
    )
    trainable: bool | None = option(
        None, "Do make_trainable, so that quantized weights learn. The default with an optimizer."
    )

    @property
    def optimizers(self) -> Sequence[Optimizer]:
        return listed(self.optimizer)

    @property
    def trains(self) -> bool:
        return bool(self.optimizers) if self.trainable is None else self.trainable


@dataclass(frozen=True)
class Result:
    model: nn.Module
    report: Report


class _Work(NamedTuple):
    """What serves all sizes of the model as it is, or of the model with its norms folded."""

    job: Job
    holdout: Holdout
    bare: list[Unfusing]
    """The modules whose plain parameters are sites for the whole model."""


class Compressor:
    """Compresses one model to many sizes from one calibration."""

    @flattened
    def __init__(
        self,
        model: nn.Module,
        data: Data | Statistics | None = None,
        *,
        dtypes: Dtypes | None = None,
        gather: GatherOptions,
        solve: SolveOptions,
        check: CheckOptions,
        run: SeededRunOptions,
    ) -> None:
        """Take a model that will not change between calls, and the `data` of `compress`.

        If the model has been cast for the work, `dtypes` makes sizes count what will be saved.
        """
        self._gather, self._run = gather, run
        self._holds_out_own_text = data is None and check.held_out is None
        comm = Communicator(gather.group, device_of(model))
        with comm.barrier_after(), torch.inference_mode(False):
            self._model = model = unwrap(model)
            self._prepared = PreparedModel(model)
            with self._prepared.applied(), noting_rewrites(model):
                # Weights that a module computes with itself are exposed as layers for the work:
                # fused ones, such as an LSTM's, now, and plain parameters after the trace.
                self._fused = find_fused(model)
                with unfused(self._fused):
                    self._inventory = take_inventory(model, tables=True)
                    _check_solve_options(gather.method, solve)
                    known = self._start(data, comm)
                    self._job = Job(model, known, gather, solve, run, comm, dtypes or Dtypes())
                    with seeded(run.seed, model):
                        given = read_held_out(check, partial(run.reader, model=model), comm)
                    self._holdout = Holdout(self._job, given)
                    self._bare = find_loose(model, self._inventory, known.trace.read)
                    self._check_sites()

    def _start(
        self, data: Data | Statistics | None, comm: Communicator
    ) -> Statistics | Calibration:
        """Trace the model on the first batch, unless the statistics bring a trace."""
        gather, run, inventory = self._gather, self._run, self._inventory
        needs = method_named(gather.method).needs
        if isinstance(data, Statistics):
            data.check_finished()
            return data
        if data is None and needs != Needs():
            data = own_data(self._model, run, comm)
        if data is not None:
            calibration = Calibration(run.reader(data, self._model), gather, run, comm)
            calibration.start(inventory, needs)
            return calibration
        # With nothing to run the model on, its last layer is taken for the output layer.
        lookups = [name for name, user in inventory.users.items() if user.operation.looks_up]
        layers = [name for name in inventory.modules if name not in lookups]
        return Statistics("svd", trace=Trace(outputs=layers[-1:]))

    def _check_sites(self) -> None:
        """Refuse the errors that no size can fix.

        Finding nothing to factorize is none, as a byte budget also covers tables and output layers.
        """
        gather, read = self._job.gather, self._job.data.trace.read
        with unfused(self._bare):
            inventory = take_inventory(self._model, tables=True)
            for site in inventory.select(gather.targets, gather.ignore, (), read)[0].values():
                site.check_values()
            self._targeted = targeted_names(inventory, gather)
        with suppress(NothingToCompress):
            self._job.select(False)

    @flattened
    def compress(self, *, size: Size, swap: SwapOptions) -> Result:
        """Make the model at one size. Statistics are gathered when first needed, and kept."""
        job, model = self._job, self._model
        # If any process fails, `undo` restores the model and the optimizers. Without `inplace`,
        # it always restores the model.
        with ExitStack() as undo, job.comm.barrier_after(), seeded(job.run.seed, model):
            if size.searches and size.minimize is None and job.solve.weight_rank > 1:
                # Such a W cannot be quantized.
                size = replace(size, minimize="parameters")
            size.check()
            undo.enter_context(self._prepared.applied(trial=not swap.inplace))
            self._check_call(size, swap)
            job, holdout, bare = self._work_for(size, swap.trains or bool(swap.optimizers))
            undo.enter_context(job.folding.applied(model, trial=not swap.inplace))
            searching = size.searches or size.validation is not None
            unfusings = self._fused + (bare if size.whole_model else [])
            with unfused(unfusings):
                edit, report = (search if searching else run_with_holdout)(job, size, holdout)
                if report.divergence is not None:
                    is_own = self._holds_out_own_text and size.validation is None
                    own, small = None if is_own else self._own_text, partial(edited, model, edit)
                    verdict = with_own_divergence(report.verdict, model, small, own)
                    report = replace(report, verdict=verdict)
            report = from_unfolded(report, job)
            unfusings = [unfusing for unfusing in unfusings if unfusing.serves(edit.replacements)]
            if warning := report.change_warning:
                warn(warning, OutputChangeWarning)
            if not swap.inplace:
                with unfused(unfusings):
                    model = edit.copy(model)
            else:
                undo.enter_context(unfused(unfusings, trial=False))
                undo.enter_context(edit.applied(model))
            for optimizer in swap.optimizers:
                undo.enter_context(retargeting(optimizer, edit.replacements, unfusings, model))
            if swap.trains:
                undo.enter_context(with_latents(model, swap.optimizers))
            undo.enter_context(within_limits(swap.optimizers, model))
            return Result(model, report)

    @flattened
    def check_reach(self, *, size: Size) -> None:
        """Refuse a size as `compress` would before it calibrates, and do no more."""
        job, model = self._job, self._model
        size.check()
        with self._prepared.applied(), seeded(job.run.seed, model):
            job, _, bare = self._work_for(size, trains=False)
            unfusings = self._fused + (bare if size.whole_model else [])
            with job.folding.applied(model, trial=True), unfused(unfusings):
                ModelSink(job, size).check_reach(ModelSource(job, size, SKIPPED).sites())

    def _work_for(self, size: Size, trains: bool) -> _Work:
        """A byte budget folds BatchNorms, unless the model `trains` on and so needs them."""
        folded = self._folded if size.in_bytes and not trains else None
        return folded or _Work(self._job, self._holdout, self._bare)

    @cached_property
    def _folded(self) -> _Work | None:
        """The folded layers have other weights and statistics, so they get a job of their own."""
        if not (folding := exact_folding(self._job, self._inventory, self._targeted)).norms:
            return None
        job, model = replace(self._job, folding=folding), self._model
        with folding.applied(model, trial=True), unfused(self._fused):
            bare = find_loose(model, self._inventory, job.data.trace.read)
        return _Work(job, Holdout(job, self._holdout.given), bare)

    @cached_property
    def _own_text(self) -> list[Batch]:
        """The batches of a language model's own text that check each result."""
        length = max(self._job.data.trace.positions.values(), default=OwnText.length)
        return check_batches(self._model, length, self._run)

    def _check_call(self, size: Size, swap: SwapOptions) -> None:
        with unfused(self._fused):
            if not set(self._model.modules()).issuperset(self._inventory.modules.values()):
                raise Error("The model's layers have been replaced since. Make a new Compressor.")
        if swap.trainable not in (None, True, False):
            raise Error(f"`trainable={swap.trainable!r}` is not valid. Pass True or False.")
        if not swap.inplace:
            check_copyable(self._model)
        for optimizer in swap.optimizers:
            if not swap.inplace:
                raise Error("An optimizer cannot follow a copy of its model. Pass inplace=True.")
            check_optimizer(optimizer, self._model)
        if size.quantizes and self._job.solve.weight_rank > 1:
            raise Error("Only a rank-1 W folds into quantized factors. Leave weight_rank out.")
        if size.distill_epochs and self._job.calibration is None:
            raise Error("`distill_epochs` needs data, not statistics. Call finetune afterwards.")


@flattened
def compress(
    model: nn.Module,
    data: Data | Statistics | None = None,
    *,
    size: Size,
    swap: SwapOptions,
    gather: GatherOptions,
    solve: SolveOptions,
    check: CheckOptions,
    run: SeededRunOptions,
) -> Result:
    """Replace the layers of `model` by smaller ones, and return `.model` and `.report`.

    `data` is calibration batches, or statistics from `calibrate` or `record`. A causal language
    model of transformers needs none, and then samples its own text. The size is one of
    shrink, max_bytes, rank, keep, max_parameters, keep_flops and max_drop, or bits alone.
    keep_flops may also join shrink or max_bytes. With no size, the result loses about a quarter
    of what counts as harm, and the report says what was chosen.
    """
    if isinstance(size.rank, Mapping) and size.rank and gather.targets is None:
        gather = replace(gather, targets=list(size.rank))
    compressor = Compressor(model, data, **vars(gather), **vars(solve), **vars(check), **vars(run))
    return compressor.compress(**vars(size), **vars(swap))


@flattened
def calibrate(
    model: nn.Module, data: Data | None = None, *, gather: GatherOptions, run: SeededRunOptions
) -> Statistics:
    """Gather what `method` needs in one pass over `data`. The model ends as it began."""
    comm = Communicator(gather.group, device_of(model))
    with comm.barrier_after():
        model, needs = unwrap(model), method_named(gather.method).needs
        with (
            PreparedModel(model).applied(),
            noting_rewrites(model),
            seeded(run.seed, model),
            unfused(find_fused(model)),
        ):
            data = own_data(model, run, comm) if data is None else data
            calibration = Calibration(run.reader(data, model), gather, run, comm)
            trace = calibration.start(take_inventory(model, tables=True), needs)
            scope = all_at_once(model, gather, trace, needs, calibration.limit())
            return calibration.gather(scope, needs)


def _check_solve_options(method: str, solve: SolveOptions) -> None:
    for name in ("biases", "fold_norms", "exact_inputs"):
        if (value := getattr(solve, name)) not in (True, False):
            raise Error(f"`{name}={value!r}` is not valid. Pass True or False.")
    rank = check_count("weight_rank", solve.weight_rank)
    power = check_number("fisher_power", solve.fisher_power)
    if (rank, power) != (1, 0.5) and not method_named(method).stores_weights:
        raise Error(
            f"weight_rank and fisher_power do nothing in {method!r}. Pass `method='svd_w'`."
        )
