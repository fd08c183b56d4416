"""The one driver: measure, allocate, solve, count the bytes, judge.

A site is one weight matrix of the model, and a form is what it is stored as, such as two quantized
factors. A `Source` has the model's blocks, in memory or in files. A `Sink` takes the finished
ones, for a model, a folder of shards or a GGUF file.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from wlra_compress.pipeline.allocation.allocator import allocate, reachable_budgets
from wlra_compress.pipeline.allocation.budgets import Budget
from wlra_compress.pipeline.allocation.estimates import Estimates
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.verdict import Verdict

Block = TypeVar("Block")
Result = TypeVar("Result")


class Sites(NamedTuple):
    """The sites to compress. Their statistics are gathered when `estimates` first needs them."""

    estimates: Estimates
    budgets: Sequence[Budget]
    ranks: Mapping[str, int]
    """The ranks that the caller has given, by the site's name."""
    reasons: dict[str, str]
    """Why each layer that is not targeted stays as it is."""

    def excess(self, saved_bytes: int) -> int:
        """Return by how much a model of `saved_bytes` is over any budget in bytes."""
        budget = self.budgets[0]
        return saved_bytes - budget.target(0) if budget.size.in_bytes else 0


class SolvedBlocks(NamedTuple):
    """What one try at a plan gave."""

    stored: list[Any]
    """What the sink returned for each block."""
    distilled: str
    """What distillation did."""
    judge: Callable[[], Verdict]
    """Compares the new model with the dense one, on held-out inputs."""


class Source(ABC, Generic[Block]):
    """Has a model and its data, and makes new layers for one block at a time."""

    @abstractmethod
    def sites(self) -> Sites:
        """Pick the sites, and the budgets that they share."""

    def working(self) -> AbstractContextManager[None]:
        """Ready the source for the long work, which runs inside this context."""
        return nullcontext()

    @abstractmethod
    def solve(self, plan: Plan, reserve: int, store: Callable[[Block], Any]) -> SolvedBlocks:
        """Solve and distil each block in call order, and `store` it.

        `reserve` is the bytes that the plan leaves unspent, and tells a retry from the first try.
        """


class Sink(ABC, Generic[Block, Result]):
    """Takes finished blocks. Unless it plans for itself, it can hold every form and codec."""

    def check_reach(self, sites: Sites) -> None:
        """Refuse a size that `sites` cannot reach, before any calibration."""
        names = list(sites.ranks or sites.estimates.sites)
        reachable_budgets(sites.estimates, sites.budgets, names, 0)

    def plan(self, sites: Sites, reserve: int) -> Plan:
        """Give each of `sites` a form and codecs, and leave `reserve` bytes unspent."""
        plan = allocate(sites.estimates, sites.budgets, sites.ranks, reserve)
        return replace(plan, reasons=sites.reasons | plan.reasons)

    @abstractmethod
    def store(self, plan: Plan, block: Block) -> Any:
        """Take one `block` of `plan`. Return what `excess` and `finish` need to know of it."""

    @abstractmethod
    def excess(self, sites: Sites, stored: list[Any]) -> int:
        """Return by how many bytes the `stored` blocks are really over the budget of `sites`."""

    @abstractmethod
    def finish(self, plan: Plan, solved: SolvedBlocks, verdict: Verdict) -> Result:
        """Put the `solved` blocks of `plan` together, and report on them with the `verdict`."""


def run_steps(source: Source[Block], sink: Sink[Block, Result]) -> Result:
    """Compress the model of `source` into `sink`."""
    # 1. Pick the sites, and refuse what cannot be done.
    sites = source.sites()
    sink.check_reach(sites)

    with source.working():
        reserve = 0
        while True:
            # 2. Measure and allocate. Calibration runs at the first plan, and serves later ones.
            plan = sink.plan(sites, reserve)

            # 3. Solve each block, train it to give the dense outputs, and hand it to the sink.
            solved = source.solve(plan, reserve, partial(sink.store, plan))

            # 4. A codec may have underestimated its bytes. Then plan again, with fewer.
            if (excess := sink.excess(sites, solved.stored)) <= 0:
                break
            reserve = 2 * reserve + excess

        # 5. Judge the new model, and report.
        return sink.finish(plan, solved, solved.judge())
