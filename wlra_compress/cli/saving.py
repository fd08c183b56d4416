"""Saving a compressed model with its report, for `wlra compress` and `wlra run`."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from torch import nn

from wlra_compress.cli.outcome import Outcome, check_writable
from wlra_compress.cli.scores import benchmark_outcome, score_table
from wlra_compress.errors import Error
from wlra_compress.files import check_not_input, files_under
from wlra_compress.hosts.transformers.adapters import ADAPTER_CONFIG
from wlra_compress.pipeline.compressor import Result
from wlra_compress.pipeline.report_text import details, summary
from wlra_compress.storage.checkpoint import save_with
from wlra_compress.storage.folder import CONFIG, WEIGHTS
from wlra_compress.storage.writer import check_ours, own_files
from wlra_compress.tasks.benchmark import Benchmark, Score
from wlra_compress.tasks.task import Task
from wlra_compress.text import printable


def check_model_folder(out: Path, source: Path | None, data: str, *names: str) -> None:
    """Refuse a folder `out` in which saving would fail, or replace what is not ours to replace.

    The job reads the model `source` and the `data`. It writes its reports and the files `names`.
    """
    check_writable(out)
    check_not_input(out, source)
    inputs = [path for path in (source, Path(data).expanduser()) if path and path.is_file()]
    for name in {WEIGHTS, *own_files(out)}:
        check_not_input(out / name, *inputs)
    if (adapter := out / ADAPTER_CONFIG).exists():
        raise Error(f"{adapter} would be applied to the new model. Pass another --out.")
    check_ours(out, ["report.txt", "report.json", "preprocessing.json", *names])


def check_companions(out: Path, task: Task) -> None:
    """Refuse a folder `out` in which the files of `task` would replace the user's own."""
    if out.exists():
        with tempfile.TemporaryDirectory() as trial:
            task.write_inputs(task.model, Path(trial))
            names = files_under(Path(trial))
        check_ours(out, [*names, CONFIG] if task.companions else names)


def deliver(
    benchmark: Benchmark,
    result: Result,
    scores: Sequence[Score],
    out: Path,
    latency: bool,
    add_more: Callable[[Path], None] | None = None,
) -> Outcome:
    """Save the model in `out`, with its report, its preprocessing and what `add_more` writes."""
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
        if add_more is not None:
            add_more(staged)

    with task.dtypes.as_saved(result.model):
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
