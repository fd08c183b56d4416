"""Saving a compressed model with its report, for `wlra compress` and `wlra run`."""

from collections.abc import Callable, Sequence
from pathlib import Path

from torch import nn

from wlra_compress.cli.outcome import Outcome, check_writable
from wlra_compress.cli.scores import benchmark_outcome, score_table
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.adapters import ADAPTER_CONFIG
from wlra_compress.pipeline.compressor import Result
from wlra_compress.pipeline.report_text import details, summary
from wlra_compress.storage.checkpoint import save_with
from wlra_compress.storage.folder import WEIGHTS, check_ours
from wlra_compress.storage.transaction import reading
from wlra_compress.tasks.benchmark import Benchmark, Score
from wlra_compress.text import printable


def check_model_folder(out: Path, source: Path | None) -> None:
    """Refuse a folder in which saving would fail, or would replace what is not ours to replace."""
    check_writable(out)
    if source is not None and source.resolve() in (out.resolve(), (out / WEIGHTS).resolve()):
        raise Error(f"Saving in {out} would replace the model being read. Pass another --out.")
    if (adapter := out / ADAPTER_CONFIG).exists():
        raise Error(f"{adapter} would be applied to the new model. Pass another --out.")
    with reading(out):
        check_ours(out)


def deliver(
    benchmark: Benchmark,
    result: Result,
    scores: Sequence[Score],
    out: Path,
    latency: bool,
    plot: Callable[[Path], None] | None = None,
) -> Outcome:
    """Save the model with its report and its preprocessing, and any `plot`."""
    task, report = benchmark.task, scores[0].report or result.report
    if latency:
        report = report.timed(task.model, result.model, next(iter(benchmark.test)))
    sections = [
        summary(report),
        score_table(benchmark, scores),
        _outline(task.model),
        details(report),
    ]
    sections.append(f"Saved in {printable(out)}")
    data = {"harmed": report.harmed, "report": report.to_dict(), "folder": str(out)}
    outcome = benchmark_outcome(benchmark, sections, scores, **data)

    def add(staged: Path) -> None:
        task.write_inputs(result.model, staged)
        outcome.write(staged)
        if plot is not None:
            plot(staged / "accuracy.png")

    with task.dtypes.as_stored(result.model):
        save_with(result.model, out, add)
    return outcome


def _outline(model: nn.Module) -> str:
    """Name the model, or each step of a short chain, so that a wrong reading of it shows."""
    steps = [module for module in model.modules() if type(module) is not nn.Sequential]
    if type(model) is not nn.Sequential or len(steps) > 12:
        return f"Model: {type(model).__name__}"
    names = (
        f"Linear({step.in_features}, {step.out_features})"
        if type(step) is nn.Linear
        else type(step).__name__
        for step in steps
    )
    return f"Model: {', '.join(names)}"
