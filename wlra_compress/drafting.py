"""From one body of evidence to new layers and their report, before any model is changed."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor, nn

from wlra_compress.calibration import Calibration, Needs, Statistics
from wlra_compress.calibration.arithmetic import count_arithmetic
from wlra_compress.calibration.options import GatherOptions
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error
from wlra_compress.layers import Inventory, stored_bytes, stored_numbers, take_inventory
from wlra_compress.layers.copying import copy_with
from wlra_compress.layers.swap import Replacements, plain_name, swapping
from wlra_compress.planning.arithmetic import Arithmetic, plan_arithmetic
from wlra_compress.planning.byte_plan import BytePlanner
from wlra_compress.planning.factorizer import Factorizer, Solved
from wlra_compress.planning.method import SolveOptions
from wlra_compress.planning.methods import method_named
from wlra_compress.planning.plan import make_plan
from wlra_compress.planning.size import Size
from wlra_compress.planning.sources import Gathered, Given, StatisticsSource
from wlra_compress.report import Report, build_report
from wlra_compress.running.options import SeededRunOptions
from wlra_compress.training.distillation import distil

_RESTARTED = (
    "The refit ran the model from its start for each layer, which is slow for a deep one, since "
    "its forward pass cannot be paused and resumed."
)


@dataclass(frozen=True)
class Draft:
    """New layers that are in no model yet."""

    replacements: Replacements
    shifts: Mapping[str, Tensor]
    """What to take off the running mean of each norm, in the place of a bias before it."""
    report: Report

    @contextmanager
    def applied(self, model: nn.Module, trial: bool = False) -> Iterator[None]:
        """Change `model`. A failure, or the end of a `trial`, undoes it."""
        with swapping(model, self.replacements, trial), ExitStack() as undo:
            self._shift(model, undo)
            yield
            if not trial:
                undo.pop_all()

    def copy(self, model: nn.Module) -> nn.Module:
        self._shift(twin := copy_with(model, self.replacements), ExitStack())
        return twin

    def _shift(self, model: nn.Module, undo: ExitStack) -> None:
        modules = {plain_name(name): module for name, module in model.named_modules()}
        for name, shift in self.shifts.items():
            buffers, old = modules[name]._buffers, modules[name].get_buffer("running_mean")
            undo.callback(buffers.__setitem__, "running_mean", old)
            buffers["running_mean"] = old - shift.to(old)


@dataclass(frozen=True)
class Workspace:
    inventory: Inventory
    reasons: dict[str, str]
    """Why each layer that is not targeted stays as it is."""
    factorizer: Factorizer
    byte_planner: BytePlanner


@dataclass
class Drafter:
    """Drafts any number of sizes. The first calibrates."""

    model: nn.Module
    evidence: Statistics | Calibration
    gather: GatherOptions
    solve: SolveOptions
    run: SeededRunOptions
    comm: Communicator
    _workspaces: dict[bool, Workspace] = field(default_factory=dict, init=False)

    def workspace(self, whole_model: bool) -> Workspace:
        """Select the sites of a byte budget, or those of the other sizes, once."""
        if whole_model not in self._workspaces:
            gather, evidence, trace = self.gather, self.evidence, self.evidence.trace
            method, inventory = method_named(gather.method), take_inventory(self.model, whole_model)
            outputs = () if whole_model else trace.outputs
            sites, reasons = inventory.select(gather.targets, gather.ignore, outputs, trace.read)
            if method.needs == Needs():
                source = StatisticsSource(sites, trace, whole_model)
            elif isinstance(evidence, Statistics):
                source = Given(sites, whole_model, evidence, gather.method)
            else:
                source = Gathered(sites, whole_model, evidence, method, self.solve.refit)
                method = source.method
            factorizer = Factorizer(method, source, self.comm, self.solve, self.run)
            planner = BytePlanner(factorizer, stored_bytes(self.model))
            self._workspaces[whole_model] = Workspace(inventory, reasons, factorizer, planner)
        return self._workspaces[whole_model]

    def distils(self, size: Size) -> bool:
        return size.rounds and size.distill_epochs != 0 and isinstance(self.evidence, Calibration)

    def draft(self, size: Size) -> Draft:
        space, model, evidence = self.workspace(size.whole_model), self.model, self.evidence
        inventory, trace, arithmetic = space.inventory, evidence.trace, None
        if isinstance(evidence, Calibration):
            evidence.reused |= size.rounds
        if size.keep_flops is not None:
            trace = self._counted
            arithmetic = Arithmetic(trace, inventory, space.factorizer.sites)
        if size.whole_model:
            plan = space.byte_planner.plan(size, arithmetic)
        elif arithmetic:
            plan = plan_arithmetic(size, space.factorizer, arithmetic)
        else:
            plan = make_plan(size, space.factorizer, inventory, stored_numbers(model))
        solved, outcome = space.factorizer.solve(plan.choices), ""
        replacements = {inventory.users[name].module: new.layer for name, new in solved.items()}
        plan = replace(plan, reasons=space.reasons | plan.reasons)
        if self.distils(size):
            assert isinstance(evidence, Calibration)
            users = inventory.users.items()
            work = sum(trace.positions.get(name, 1) * user.multiply_adds() for name, user in users)
            outcome = distil(evidence, replacements, size.distill_epochs, round(work))
        shifts = _take_new_biases(solved, inventory, trace.norms)
        report = build_report(self.gather.method, model, inventory, trace, plan, solved)
        notes = (
            (_RESTARTED,) if isinstance(evidence, Calibration) and not evidence.resumable else ()
        )
        return Draft(replacements, shifts, replace(report, distilled=outcome, notes=notes))

    @cached_property
    def _counted(self) -> Trace:
        """The trace for a budget in multiply-adds. Statistics know only the layers' own."""
        if self.solve.weight_rank > 1:
            raise Error("A W above rank 1 saves no arithmetic. Leave weight_rank out.")
        if isinstance(self.evidence, Calibration):
            return count_arithmetic(self.evidence)
        if not (trace := self.evidence.trace).positions:
            raise Error(
                "keep_flops counts multiply-adds on data. Pass some, even for method='svd'."
            )
        users = take_inventory(self.model, tables=True).users
        return replace(trace, positions=dict.fromkeys(users, 0.0) | trace.positions)


def _take_new_biases(
    solved: Mapping[str, Solved], inventory: Inventory, norms: Mapping[str, str]
) -> dict[str, Tensor]:
    """Remove each new bias that a norm follows, since tools that fold norms would lose it."""
    shifts = {}
    for name in solved.keys() & norms.keys():
        layer = solved[name].layer
        if (
            inventory.users[name].bias is None
            and (bias := layer._parameters.get("bias")) is not None
        ):
            shifts[norms[name]], layer._parameters["bias"] = bias.detach(), None
    return shifts
