"""The verdict's figures, as attributes of whatever result holds it."""

from typing import Any

from wlra_compress.pipeline.verdict.rule import Verdict
from wlra_compress.pipeline.verdict.wording import why_undecided


class Judged:
    """Shows the figures of its `verdict` as attributes."""

    verdict: Verdict

    @property
    def harmed(self) -> bool | None:
        """Whether the model is likely harmed, or None if that is not known."""
        return self.verdict.harmed

    @property
    def unmeasured(self) -> str:
        """Why `harmed` is None."""
        return why_undecided(self.verdict)

    @property
    def held_out(self) -> int:
        """The examples behind the verdict. They did not calibrate the model that they judged."""
        return self.verdict.examples

    @property
    def examples_needed(self) -> int:
        return self.verdict.examples_needed

    @property
    def output_change(self) -> float | None:
        return self.verdict.output_change

    @property
    def agreement(self) -> float | None:
        return self.verdict.agreement

    @property
    def divergence(self) -> float | None:
        return self.verdict.divergence

    @property
    def losses(self) -> tuple[float, float] | None:
        return self.verdict.losses

    def verdict_figures(self) -> dict[str, Any]:
        names = (name for name, value in vars(Judged).items() if isinstance(value, property))
        return {name: getattr(self, name) for name in names}
