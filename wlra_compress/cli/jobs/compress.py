"""`wlra compress`: make a trained model smaller, and save it."""

import sys
from collections.abc import Sequence
from pathlib import Path

from torch import nn

from wlra_compress.checkpoint import save
from wlra_compress.cli.jobs.benchmark import Benchmark, Score, check_methods, describe_data
from wlra_compress.cli.jobs.outcome import Outcome, check_writable
from wlra_compress.cli.readers.models import Source
from wlra_compress.cli.settings import Settings
from wlra_compress.cli.tasks import open_task
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.models import save_processor
from wlra_compress.pipeline.compressor import Result
from wlra_compress.storage.folder import WEIGHTS, check_ours
from wlra_compress.text import printable


def compress_source(source: Source, settings: Settings, out: Path, latency: bool) -> Outcome:
    settings.size()
    check_model_folder(out, source.path)
    task = open_task(source, settings)
    check_methods(task, [settings.method])
    # A wrong reading of the data should show before the long work, and not only after it.
    print(*describe_data(task, settings.dataset), end="\n" * bool(task.notes), file=sys.stderr)
    benchmark = Benchmark(task, settings)
    result = benchmark.compress()
    return deliver(benchmark, result, [benchmark.score(result)], out, latency)


def check_model_folder(out: Path, source: Path | None) -> None:
    """Refuse a folder in which saving would fail, or would replace what is not ours to replace."""
    check_writable(out)
    if source is not None and source.resolve() in (out.resolve(), (out / WEIGHTS).resolve()):
        raise Error(f"Saving in {out} would replace the model being read. Pass another --out.")
    check_ours(out)


def deliver(
    benchmark: Benchmark, result: Result, scores: Sequence[Score], out: Path, latency: bool
) -> Outcome:
    """Save the model, and its report beside it."""
    task, report = benchmark.task, result.report
    if latency:
        report = report.timed(task.model, result.model, next(iter(benchmark.test)))
    with task.dtypes.as_stored(result.model):
        save(result.model, out)
    task.preprocessing.save(out)
    if task.processor is not None:
        save_processor(task.processor, out)
    sections = [_outline(task.model), str(report), benchmark.table(scores)]
    sections.append(f"Saved in {printable(out)}")
    outcome = benchmark.outcome(sections, scores, report=report.to_dict(), folder=str(out))
    outcome.write(out)
    return outcome


def _outline(model: nn.Module) -> str:
    """Name the model, or each step of a short chain, so that a wrong reading of it shows."""
    steps = [module for module in model.modules() if type(module) is not nn.Sequential]
    if type(model) is not nn.Sequential or len(steps) > 12:
        return f"Model: {type(model).__name__}"
    sized = {s: f"({s.in_features}, {s.out_features})" for s in steps if isinstance(s, nn.Linear)}
    return "Model: " + ", ".join(type(step).__name__ + sized.get(step, "") for step in steps)  # type: ignore[call-overload]
