"""The last sweep: solves each part in call order, distils it, and has it stored."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from pydantic import TypeAdapter

from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.layers import forms
from wlra_compress.layers.compressed import tensors_under
from wlra_compress.layers.surgery.copying import Edit
from wlra_compress.layers.surgery.norms import halvable
from wlra_compress.options import Size
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.solving.blocks import Solution, solution_of, solve_blocks
from wlra_compress.pipeline.solving.rate_control import RateControl
from wlra_compress.pipeline.streaming.outline import PartOutline
from wlra_compress.pipeline.streaming.passes import DRIFTED, PartCalibration
from wlra_compress.pipeline.streaming.sweeps import Sweeps
from wlra_compress.pipeline.verdict import Comparison, Sample, Verdict
from wlra_compress.pipeline.verdict.judge import SAMPLES
from wlra_compress.training.distillation import Distilled, distil

_PATIENCE, _LEAST_GAIN = 2, 0.02
"""Distilling ends once so many blocks in a row have lost less than this share of their error."""
_NEXT_TOKENS = (
    "A model on disk cannot generate, so the samples are its top token at each place in a text."
)

NextTokens: TypeAlias = Callable[[Any, Batch, Sequence[Any], int], list[tuple[str, ...]]]
"""Returns some texts of a batch, each with the top tokens that both models' outputs give there."""


class SolvedPart(NamedTuple):
    name: str
    """The name under which a sink may write the part into the workspace."""
    outline: PartOutline
    solution: Solution
    edit: Edit


@dataclass
class Finished:
    """What is recorded of a part."""

    stored: Any
    """What the sink returned."""
    gain: float | None = None
    """The share of its error that distilling removed, if it was tried."""
    verdict: Verdict | None = None
    """Only the last part has one."""


class BlockSolver:
    """Carries out `plan`. An `attempt` has steps of its own in the workspace.

    `store` takes each part, and returns plain data, which a job that goes on reads back.
    """

    def __init__(
        self,
        sweeps: Sweeps,
        plan: Plan,
        size: Size,
        attempt: int,
        store: Callable[[SolvedPart], Any],
        next_tokens: NextTokens,
    ) -> None:
        self._sweeps, self._plan, self._size, self._attempt = sweeps, plan, size, attempt
        self._store, self._next_tokens = store, next_tokens
        self._workspace, self._users = sweeps.workspace, sweeps.outline.inventory.users
        self._stream = f"{DRIFTED}{attempt or ''}"
        self._control, self._done = RateControl(plan.rates, plan.coded_bytes), list[Finished]()

    def run(self) -> list[Finished]:
        """Return the blocks, and last the rest."""
        early = self._step("input", self._sweeps.rest, self._solve_early)
        for number, stage in enumerate(self._sweeps.blocks):
            self._finish(str(number), stage, partial(self._solve_block, number))
            self._workspace.discard(f"{self._stream}-{number - 1}")
            self._workspace.discard(f"statistics-{number}-*")
        self._finish("output", self._sweeps.rest, partial(self._solve_late, early))
        return self._done

    def _step(
        self, label: str, stage: PartOutline, work: Callable[[], Any], then: Any = None
    ) -> Any:
        """Take a step, and keep rate control as it is after that, whichever run has taken it."""
        start = len(self._control.spent)

        def recorded(result: Any) -> Any:
            return (then(*result) if then else result), self._control.spent[start:]

        result, spent = self._sweeps.step(self._name(label), stage, work, recorded)
        for arguments in spent[len(self._control.spent) - start :]:
            self._control.spend(*arguments)
        return result

    def _finish(self, label: str, stage: PartOutline, work: Callable[[], Any]) -> None:
        record = self._step(label, stage, work, partial(self._write, self._name(label), stage))
        self._done.append(_RECORD.validate_python(record))

    def _name(self, label: str) -> str:
        return f"solving-{label}-{self._attempt}" if self._attempt else f"solving-{label}"

    def _solve_early(self) -> dict[str, Any]:
        """Solve what comes before the blocks. It is stored, for its shard is written last."""
        sweeps, rest = self._sweeps, self._sweeps.rest
        names = [name for name, site in rest.sites.items() if not sweeps.outline.is_late(site)]
        solved = self._solve(rest, sweeps.calibration(None), names, None)
        tensors, remarks = dict[str, Any](), dict[str, Any]()
        for name in (name for name in names if name in solved):
            new, state = solved[name], solved[name].layer.state_dict(keep_vars=True)
            biases = {f"bias of {u.name}": solved[u.name].layer.bias for u in rest.sites[name].tied}
            tensors |= {
                f"{len(remarks)}.{k}": t for k, t in (state | biases).items() if t is not None
            }
            remarks[name] = new.error, new.note, new.few_rows
        self._workspace.write(self._name("input"), None, tensors)
        with self._edit(rest, solved).applied(rest.part.module, trial=True):
            sweeps.activations.enter({}, self._stream)
        return remarks

    def _solve_block(self, number: int) -> tuple[Any, ...]:
        stage, sweeps = self._sweeps.blocks[number], self._sweeps
        calibration = sweeps.calibration(number, stream=self._stream)
        solved, gain = self._solve(stage, calibration, stage.sites, {}), None
        gains = [each.gain for each in self._done if each.gain is not None][-_PATIENCE:]
        gaining = len(gains) < _PATIENCE or max(gains) >= _LEAST_GAIN or self._size.distill_epochs
        if gaining and self._distils(solved):
            weighted = sweeps.calibration(number, stream=self._stream)
            weighted.weigh_outputs()
            gain = self._distil(weighted, solved).gain
        with (edit := self._edit(stage, solved)).applied(stage.part.module, trial=True):
            calibration.advance(self._stream)
        return solved, edit, gain

    def _solve_late(self, early: dict[str, Any]) -> tuple[Any, ...]:
        rest, calibration = self._sweeps.rest, self._sweeps.calibration(None, stream=self._stream)
        stored, before = self._workspace.read(self._name("input"), None), Solution()
        for number, (name, remarks) in enumerate(early.items()):
            site, tensors = rest.sites[name], tensors_under(str(number), stored)
            form = forms.recognize(site.shape, site.operation, tensors) or self._plan.forms[name]
            before |= solution_of(site, form, tensors, *remarks)
        names = [name for name, site in rest.sites.items() if self._sweeps.outline.is_late(site)]
        solved = self._solve(rest, calibration, names, before)
        edit = self._edit(rest, solved)
        return solved, edit, None, self._judge(calibration, edit)

    def _solve(
        self,
        stage: PartOutline,
        calibration: PartCalibration,
        names: Collection[str],
        before: Solution | None,
    ) -> Solution:
        wanted = {name: self._plan.forms[name] for name in names if name in self._plan.forms}
        if not wanted:
            return before or {}
        return solve_blocks(
            self._sweeps.problems(stage, calibration), wanted, self._control, before
        )

    def _distils(self, solved: Solution) -> bool:
        return bool(solved) and self._size.quantizes and self._size.distill_epochs != 0

    def _distil(self, calibration: PartCalibration, solved: Solution) -> Distilled:
        replacements = {self._users[name].module: new.layer for name, new in solved.items()}
        return distil(calibration, replacements, self._size.distill_epochs or 1, 0)

    def _edit(self, stage: PartOutline, solved: Solution) -> Edit:
        """Round the new layers as saving will, so that later ones make up for that too."""
        for name, new in solved.items():
            new.layer.to(self._sweeps.saved_dtypes[name]).to(self._users[name].parameter.dtype)
        narrow = self._size.entropy and stage.part.stored.dtype.itemsize > 2
        halves = [*halvable(stage.part.module).values()] if narrow else []
        return Edit.of(
            [(self._users[n], new.layer) for n, new in solved.items()], stage.trace.norms, halves
        )

    def _judge(self, calibration: PartCalibration, edit: Edit) -> Verdict:
        """Compare both models on the batches that are held out."""
        model, comparison, samples = calibration.model, Comparison(), list[Sample]()
        with trial_mode(model):
            for batch in calibration.everything():
                if batch.number < calibration.activations.calibrating:
                    continue
                original = batch.run_on_copy(model)
                with edit.applied(model, trial=True):
                    output = calibration.drifted(batch).run_on_copy(model)
                comparison.add(output, original, batch)
                texts = self._next_tokens(model, batch, (original, output), SAMPLES - len(samples))
                samples += [Sample(*each) for each in texts]
        verdict = comparison.verdict(self._sweeps.comm)
        notes = (*verdict.notes, _NEXT_TOKENS) if samples else verdict.notes
        return replace(verdict, samples=tuple(samples), notes=notes)

    def _write(
        self,
        name: str,
        stage: PartOutline,
        solved: Solution,
        edit: Edit,
        gain: float | None,
        verdict: Verdict | None = None,
    ) -> Any:
        """Store a part, whose weights have their files' dtypes again."""
        for site, new in solved.items():
            self._users[site].adopt(new.layer)
        stored = self._store(SolvedPart(name, stage, solved, edit))
        return _RECORD.dump_python(Finished(stored, gain, verdict))


_RECORD = TypeAdapter(Finished)
