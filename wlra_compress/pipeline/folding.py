"""Decides which BatchNorms a byte budget folds, and puts that into the report."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from wlra_compress.calibration.running.change import same_outputs
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.errors import Error
from wlra_compress.layers.surgery.folding import Folding, foldable
from wlra_compress.layers.surgery.selection import Inventory
from wlra_compress.options import GatherOptions
from wlra_compress.pipeline.job import Job
from wlra_compress.pipeline.report import LayerReport, Report

_FOLDED = "the BatchNorm that follows is folded in"


def targeted_names(inventory: Inventory, gather: GatherOptions) -> set[str]:
    """Name the layers that the caller lets us change, and those whose weights are among them."""
    targets, layers = gather.targets, inventory.modules
    names = set(layers if targets is None else inventory.match(targets, "targets"))
    names -= set(inventory.match(gather.ignore, "ignore"))
    return {name.removesuffix(".weight") for name in names}


def exact_folding(job: Job, inventory: Inventory, names: Collection[str]) -> Folding:
    """Return the folds into the layers `names` that the trace suggests, if a batch bears them out.

    Statistics that were gathered beforehand describe the unfolded layers, so they allow none.
    """
    if not (job.calibration and job.solve.fold_norms and job.solve.biases):
        return Folding()
    model, trace = job.model, job.data.trace
    sites = {
        name: site
        for name, site in inventory.users.items()
        if name in names and name not in trace.read and not site.compressed
        # A depthwise convolution is no site, but can take a norm.
        if name in inventory.sites or type(site.module) in site.operation.types()
    }
    if not (pairs := foldable(model, sites, trace.norms)):
        return Folding()
    folding, exact = Folding.of(pairs), True
    for batch in job.calibration.first(1):
        with trial_mode(model):
            original, exact = batch.run_on_copy(model), False
        # A model that reads its norms' attributes fails here.
        with folding.applied(model, trial=True), trial_mode(model), suppress(Error):
            exact = same_outputs(batch.run_on_copy(model), original, model)
    return folding if all(job.comm.gather(exact)) else Folding()


def from_unfolded(report: Report, job: Job) -> Report:
    """Make the `report` of a folded `job` start from the sizes that the user's model has."""
    folding, dtypes = job.folding, job.dtypes
    names = {site.name for site in folding.parameters}

    def row(layer: LayerReport) -> LayerReport:
        if layer.name.removesuffix(".weight") not in names:
            return layer
        gained = folding.added_biases.get(layer.name)
        return replace(
            layer,
            parameters_before=layer.parameters_before - (0 if gained is None else len(gained)),
            bytes_before=layer.bytes_before - (0 if gained is None else dtypes.nbytes([gained])),
            note="; ".join(filter(None, (layer.note, _FOLDED))),
        )

    return replace(
        report,
        layers=tuple(map(row, report.layers)),
        parameters_before=report.parameters_before + folding.numbers,
        bytes_before=report.bytes_before + folding.nbytes(dtypes),
    )
