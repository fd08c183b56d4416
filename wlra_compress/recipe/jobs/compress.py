"""`wlra compress`: make a trained model smaller, and save it."""

import sys
from collections.abc import Sequence
from pathlib import Path

from torch import nn

from wlra_compress.checkpoint import save
from wlra_compress.compressor import Result
from wlra_compress.errors import Error
from wlra_compress.recipe.jobs.bench import Bench, Score, check_methods, describe_data
from wlra_compress.recipe.jobs.outcome import Outcome, check_writable
from wlra_compress.recipe.models import Source
from wlra_compress.recipe.models.pretrained import save_processor
from wlra_compress.recipe.settings import Settings
from wlra_compress.recipe.tasks import open_task
from wlra_compress.storage.folder import WEIGHTS, check_ours
from wlra_compress.tables import printable


def compress_source(source: Source, settings: Settings, out: Path, latency: bool) -> Outcome:
    settings.size()
    check_model_folder(out, source.path)
    task = open_task(source, settings)
    check_methods(task, [settings.method])
    # A wrong reading of the data should show before the long work, and not only after it.
    print(*describe_data(task, settings.dataset), end="\n" * bool(task.notes), file=sys.stderr)
    bench = Bench(task, settings)
    result = bench.compress()
    return deliver(bench, result, [bench.score(result)], out, latency)


def check_model_folder(out: Path, source: Path | None) -> None:
    """Refuse a folder in which saving would fail, or would replace what is not ours to replace."""
    check_writable(out)
    if source is not None and source.resolve() in (out.resolve(), (out / WEIGHTS).resolve()):
        raise Error(f"Saving in {out} would replace the model being read. Pass another --out.")
    check_ours(out)


def deliver(
    bench: Bench, result: Result, scores: Sequence[Score], out: Path, latency: bool
) -> Outcome:
    """Save the model, and its report beside it."""
    task, report = bench.task, result.report
    if latency:
        report = report.timed(task.model, result.model, next(iter(bench.test)))
    with task.dtypes.as_stored(result.model):
        save(result.model, out)
    task.preprocessing.save(out)
    if task.processor is not None:
        save_processor(task.processor, out)
    outcome = Outcome(
        [
            *describe_data(task, bench.dataset),
            _outline(task.model),
            str(report),
            bench.table(scores),
            f"Saved in {printable(out)}",
        ],
        bench.data(scores) | {"report": report.to_dict(), "folder": str(out)},
        bench.warnings(),
    )
    outcome.write(out)
    return outcome


def _outline(model: nn.Module) -> str:
    """Name the model, or each step of a short chain, so that a wrong reading of it shows."""
    steps = [module for module in model.modules() if type(module) is not nn.Sequential]
    if type(model) is not nn.Sequential or len(steps) > 12:
        return f"Model: {type(model).__name__}"
    return "Model: " + ", ".join(
        f"Linear({step.in_features}, {step.out_features})"
        if isinstance(step, nn.Linear)
        else type(step).__name__
        for step in steps
    )
