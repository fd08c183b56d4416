"""The one call that compresses a model, and its first half."""

from collections.abc import Mapping
from dataclasses import replace

from torch import nn

from wlra_compress.calibration import Calibration, Statistics
from wlra_compress.calibration.options import GatherOptions
from wlra_compress.calibration.scope import all_at_once
from wlra_compress.checking import CheckOptions
from wlra_compress.compressor import Compressor, Result, SwapOptions
from wlra_compress.distributed import Communicator
from wlra_compress.hosts.accelerate import Undispatched
from wlra_compress.layers import take_inventory, unwrap
from wlra_compress.layers.opened import opened
from wlra_compress.layers.openings import fused_openings
from wlra_compress.options import flattened
from wlra_compress.planning.method import SolveOptions
from wlra_compress.planning.methods import method_named
from wlra_compress.planning.size import Size
from wlra_compress.running.batches import Data, device_of
from wlra_compress.running.blame import blaming
from wlra_compress.running.modes import seeded
from wlra_compress.running.options import SeededRunOptions
from wlra_compress.running.state import Thawed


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

    `data` is calibration batches, or statistics from `calibrate` or `record`. Give exactly one of
    shrink, max_bytes, rank, keep, max_parameters, keep_flops and max_drop, or bits alone.
    keep_flops may also join shrink or max_bytes.
    """
    if isinstance(size.rank, Mapping) and size.rank and gather.targets is None:
        gather = replace(gather, targets=list(size.rank))
    compressor = Compressor(model, data, **vars(gather), **vars(solve), **vars(check), **vars(run))
    return compressor.compress(**vars(size), **vars(swap))


@flattened
def calibrate(
    model: nn.Module, data: Data, *, gather: GatherOptions, run: SeededRunOptions
) -> Statistics:
    """Gather what `method` needs in one pass over `data`. The model ends as it began."""
    comm = Communicator(gather.group, device_of(model))
    with comm.barrier_after(), Undispatched(unwrap(model)).applied():
        model, needs = unwrap(model), method_named(gather.method).needs
        calibration = Calibration(run.reader(data, model), gather, run, comm)
        with (
            seeded(run.seed, model),
            Thawed(model).applied(),
            blaming(model),
            opened(fused_openings(model)),
        ):
            trace = calibration.start(take_inventory(model, tables=True), needs)
            scope = all_at_once(model, gather, trace, needs, calibration.limit())
            return calibration.gather(scope, needs)
