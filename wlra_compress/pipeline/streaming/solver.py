"""The last sweep: solves each part in call order, distils it, and has it stored."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from wlra_compress.layers import forms
from wlra_compress.layers.compressed import tensors_under
from wlra_compress.layers.surgery.copying import Edit
from wlra_compress.layers.surgery.norms import halvable
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.holdout import edited
from wlra_compress.pipeline.input_bits import lower_inputs
from wlra_compress.pipeline.own_text import with_own_divergence
from wlra_compress.pipeline.solving.blocks import Solution, solution_of, solve_blocks
from wlra_compress.pipeline.solving.rate_control import RateControl
from wlra_compress.pipeline.steps import SolvedBlocks
from wlra_compress.pipeline.streaming.outline import PartOutline
from wlra_compress.pipeline.streaming.passes import DRIFTED, PartCalibration
from wlra_compress.pipeline.streaming.sweeps import Sweeps
from wlra_compress.pipeline.verdict import Comparison, Verdict
from wlra_compress.pipeline.verdict.judge import Judge, Sampler
from wlra_compress.training.distillation import distil

_PATIENCE, _LEAST_GAIN = 2, 0.02
"""Distilling ends once so many blocks in a row have lost less than this share of their error."""
_VERDICT = TypeAdapter(Verdict)
_TOP_TOKENS = (
    "A model on disk cannot generate, so the samples are its top token at each place in a text."
)


class SolvedPart(NamedTuple):
    """What a sink gets: the new layers of one part, and the edit that puts them in."""

    name: str
    """The name under which a sink may write the part into the workspace."""
    outline: PartOutline
    solution: Solution
    edit: Edit


@dataclass
class BlockSolver:
    """Carries out `plan` on the parts of `sweeps`."""

    sweeps: Sweeps
    plan: Plan
    attempt: int
    """Each try at a byte budget has its own number, and so its own steps in the workspace."""
    store: Callable[[SolvedPart], Any]
    """Takes each part, and returns plain data, which a job that goes on reads back."""
    sampler: Sampler
    """Writes the verdict's samples."""

    def __post_init__(self) -> None:
        self._workspace, self._size = self.sweeps.workspace, self.sweeps.size
        self._users, self._stream = (
            self.sweeps.outline.inventory.users,
            f"{DRIFTED}{self.attempt or ''}",
        )
        self._control = RateControl(self.plan.rates, self.plan.coded_bytes)
        self._gains: list[float] = []

    def run(self) -> SolvedBlocks:
        """Solve what comes before the blocks, each block, and what comes after them."""
        early, stored, blocks = self._step("input", self._solve_early), [], self.sweeps.blocks
        for number in range(len(blocks)):
            record, gain = self._step(str(number), partial(self._solve_block, number))
            stored.append(record)
            self._gains += [] if gain is None else [gain]
            self._workspace.discard(f"{self._stream}-{number - 1}")
            self._workspace.discard(f"statistics-{number}-*")
        record, verdict = self._step("output", partial(self._solve_late, early))
        distilled = ""
        if gains := self._gains:
            distilled = (
                f"Distilling was tried on {len(gains)} of {len(blocks)} blocks, and removed "
                f"{sum(gains) / len(gains):.1%} of their error"
            )
        return SolvedBlocks([*stored, record], distilled, lambda: _VERDICT.validate_python(verdict))

    def _step(self, label: str, work: Callable[[], Any]) -> Any:
        """Take a step. If an earlier run took it, tell the rate control what that run spent."""
        start = len(self._control.spent)
        result, spent = self.sweeps.step(
            self._name(label), lambda: (work(), self._control.spent[start:])
        )
        for arguments in spent[len(self._control.spent) - start :]:
            self._control.spend(*arguments)
        return result

    def _name(self, label: str) -> str:
        return f"solving-{label}-{self.attempt}" if self.attempt else f"solving-{label}"

    def _solve_early(self) -> dict[str, Any]:
        """Solve the layers before the blocks, and keep them until the rest goes to the sink."""
        sweeps, rest = self.sweeps, self.sweeps.rest
        with rest.part.loaded(sweeps.dtype):
            names = [name for name, site in rest.sites.items() if not sweeps.outline.is_late(site)]
            solved = self._solve(rest, sweeps.over_rest(), names, None)
            tensors, remarks = dict[str, Any](), dict[str, Any]()
            for name in (name for name in names if name in solved):
                new, tied = solved[name], rest.sites[name].tied
                state = new.layer.state_dict(keep_vars=True)
                state |= {f"bias of {user.name}": solved[user.name].layer.bias for user in tied}
                tensors |= {f"{len(remarks)}.{k}": t for k, t in state.items() if t is not None}
                remarks[name] = new.error, new.note, new.few_rows
            self._workspace.write(self._name("input"), None, tensors)
            with self._edit(rest, solved).applied(rest.part.module, trial=True):
                sweeps.activations.enter({}, self._stream)
        return remarks

    def _solve_block(self, number: int) -> tuple[Any, float | None]:
        """Return what the sink does, and the share of the error that any distilling removed."""
        stage, sweeps = self.sweeps.blocks[number], self.sweeps
        with stage.part.loaded(sweeps.dtype):
            calibration = sweeps.over_block(number, stream=self._stream)
            solved = self._solve(stage, calibration, stage.sites, {})
            gain = self._distil(number, solved)
            self._lower_inputs(calibration, edit := self._edit(stage, solved), solved)
            with edit.applied(stage.part.module, trial=True):
                calibration.advance(self._stream)
        return self._hand_over(SolvedPart(self._name(str(number)), stage, solved, edit)), gain

    def _solve_late(self, early: dict[str, Any]) -> tuple[Any, Any]:
        """Return what the sink does for the rest, and the verdict, which needs its weights."""
        sweeps, rest, before = self.sweeps, self.sweeps.rest, Solution()
        with rest.part.loaded(sweeps.dtype):
            stored = self._workspace.read(self._name("input"), None)
            for number, (name, remarks) in enumerate(early.items()):
                site, tensors = rest.sites[name], tensors_under(str(number), stored)
                form = forms.recognize(site.shape, site.operation, tensors) or self.plan.forms[name]
                before |= solution_of(site, form, tensors, *remarks)
            names = [name for name, site in rest.sites.items() if sweeps.outline.is_late(site)]
            calibration = sweeps.over_rest(stream=self._stream)
            solved = self._solve(rest, calibration, names, before)
            late = {name: new for name, new in solved.items() if name not in early}
            self._lower_inputs(calibration, edit := self._edit(rest, solved), late)
            verdict = _VERDICT.dump_python(self._judge(calibration, edit))
        return self._hand_over(SolvedPart(self._name("output"), rest, solved, edit)), verdict

    def _solve(
        self,
        stage: PartOutline,
        calibration: PartCalibration,
        names: Collection[str],
        before: Solution | None,
    ) -> Solution:
        wanted = {name: self.plan.forms[name] for name in names if name in self.plan.forms}
        if not wanted:
            return before or {}
        return solve_blocks(self.sweeps.problems(stage, calibration), wanted, self._control, before)

    def _distil(self, number: int, solved: Solution) -> float | None:
        epochs, latest = self._size.distill_epochs, self._gains[-_PATIENCE:]
        stalled = epochs is None and len(latest) == _PATIENCE and max(latest) < _LEAST_GAIN
        if stalled or epochs == 0 or not (solved and self._size.quantizes):
            return None
        calibration = self.sweeps.over_block(number, stream=self._stream)
        calibration.weigh_outputs()
        replacements = {self._users[name].module: new.layer for name, new in solved.items()}
        return distil(calibration, replacements, epochs or 1).gain

    def _edit(self, stage: PartOutline, solved: Solution) -> Edit:
        """Round the new layers as saving will, so that later ones make up for that too."""
        for name, new in solved.items():
            weight = self._users[name].parameter
            new.layer.to(self.sweeps.dtypes.saved_dtype(weight)).to(weight.dtype)
        narrow = self.plan.halves_norms and self.sweeps.dtypes.saved.itemsize > 2
        halves = [*halvable(stage.part.module).values()] if narrow else []
        return Edit.of(
            [(self._users[n], new.layer) for n, new in solved.items()], stage.trace.norms, halves
        )

    def _lower_inputs(self, calibration: PartCalibration, edit: Edit, solved: Solution) -> None:
        if not self.sweeps.solve.exact_inputs:
            layers = [new.layer for new in solved.values()]
            lower_inputs(calibration, edit, layers, parts=len(self.sweeps.blocks) + 1)

    def _judge(self, calibration: PartCalibration, edit: Edit) -> Verdict:
        activations, model = calibration.activations, calibration.model
        if isinstance(activations.held_out, str):
            return Verdict(unmeasured=activations.held_out)
        judge = Judge(Comparison(), calibration.comm, sampler=self.sampler)
        judging = islice(calibration.everything(), activations.calibrating, None)
        held_out = islice(judging, sum(1 for _ in activations.held_out))
        both, drifted = (model, partial(edited, model, edit)), calibration.drifted
        judge.run(*both, held_out, drifted)
        own = None if activations.own_text is None else judging
        verdict = with_own_divergence(judge.verdict(), *both, own, drifted, calibration.comm)
        return replace(verdict, notes=(*verdict.notes, _TOP_TOKENS)) if verdict.samples else verdict

    def _hand_over(self, part: SolvedPart) -> Any:
        """Store a part that is no longer loaded, so that its layers take their files' dtypes."""
        for name, new in part.solution.items():
            self._users[name].adopt(new.layer)
        return self.store(part)
