"""The rule: a loss is measured with its uncertainty, and set against the limit for its metric."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from torch import Tensor

Metric: TypeAlias = Literal[
    "accuracy",
    "r2",
    "perplexity",
    "likely accuracy",
    "divergence",
    "word error",
    "rankings",
    "items",
    "change",
]

LIMITS: dict[Metric, float] = {
    "accuracy": 0.02,
    "r2": 0.02,
    "perplexity": math.log(1.1),
    "likely accuracy": 0.02,
    "divergence": 0.15,
    "word error": 0.05,
    "rankings": 0.15,
    "items": 0.15,
    "change": 0.02**0.5,
}
"""The loss from which a model is harmed. A change of this size takes 2 points from R²."""

FEWEST_EXAMPLES, FEWEST_SEQUENCES = 32, 8
"""Fewer never clear a model. An example with many tokens or pixels is a sequence."""
UNSEEN = 2
"""The changed answers that a margin allows for beyond those that were seen."""


@dataclass(frozen=True)
class Measure:
    """What a model has lost by one metric, on held-out examples."""

    metric: Metric
    loss: float
    """For perplexity, the rise in its logarithm."""
    margin: float
    """Half the width of the 95% confidence interval of `loss`."""
    limit: float
    examples: int
    fewest: int = FEWEST_EXAMPLES
    before: float | None = None
    after: float | None = None
    """The dense and the compressed model's value, for a metric that goes by labels."""
    output: str = ""
    """Which output it is about, where a model has several."""

    @property
    def harmed(self) -> bool | None:
        """None if the examples are too few to tell."""
        if not math.isfinite(self.loss):
            return True
        if self.loss >= self.limit:
            # The margin of a handful of examples is itself a guess, so more is asked of them.
            handful = self.examples < min(self.fewest, FEWEST_EXAMPLES)
            return True if self.loss - self.margin > (self.limit if handful else 0) else None
        enough = self.examples >= self.fewest and self.margin <= self._widest_margin
        return False if enough else None

    @property
    def examples_needed(self) -> int:
        """About how many would give an answer, if they are like these."""
        needed: float = max(self.fewest, self.examples + 1)
        # Where no answer has changed, the margin is only that of the `UNSEEN` ones.
        if self.examples >= FEWEST_SEQUENCES and self.loss != 0 and math.isfinite(self.margin):
            needed = max(needed, self.examples * (self.margin / self._widest_margin) ** 2)
        digit = 10 ** max(0, int(math.log10(needed)) - 1)
        return math.ceil(needed / digit) * digit

    @property
    def _widest_margin(self) -> float:
        """The widest margin that gives an answer.

        From the limit up, that is the loss itself. Below, it is the distance to the limit, or half
        the limit if that is larger, so that a loss near the limit needs no endless data.
        """
        return self.loss if self.loss >= self.limit else max(self.limit - self.loss, self.limit / 2)


@dataclass(frozen=True)
class Sample:
    """What both models generated for one held-out input."""

    prompt: str
    dense: str
    compressed: str


@dataclass(frozen=True)
class Verdict:
    """What the held-out examples show of a compressed model."""

    measures: tuple[Measure, ...] = ()
    """The measures that decide the verdict."""
    uninformative: tuple[Measure, ...] = ()
    """Measures by labels on which the dense model does no better than guessing."""
    examples: int = 0
    output_change: float | None = None
    """The size of the change in the worst output, over that output's spread about its mean."""
    agreement: float | None = None
    """The share of top classes that stay the same, where the outputs are or may be logits."""
    divergence: float | None = None
    """For a language model, the mean KL divergence of its tokens from the original's, in nats."""
    losses: tuple[float, float] | None = None
    """The dense and the compressed model's own loss, if it returns one."""
    samples: tuple[Sample, ...] = ()
    notes: tuple[str, ...] = ()
    unmeasured: str = ""
    """Why there are no measures."""
    own_divergence: float | None = None
    """For a causal language model, the `divergence` on text that the dense model sampled."""

    @property
    def decisive(self) -> Measure | None:
        """The first measure that shows harm, or else that cannot tell, or else the first."""
        ranks = {True: 0, None: 1, False: 2}
        return min(self.measures, key=lambda measure: ranks[measure.harmed], default=None)

    @property
    def harmed(self) -> bool | None:
        """Whether the model is likely harmed, or None if that is not known."""
        return self.decisive.harmed if self.decisive else None

    @property
    def examples_needed(self) -> int:
        """About how many held-out examples it takes to tell, or 0 if more would change nothing."""
        return self.decisive.examples_needed if self.decisive and self.harmed is None else 0


def margin_of(deviation: float, examples: int) -> float:
    """Return the 95% margin of a mean over `examples` that have this standard deviation."""
    if examples < 2:
        return math.inf
    # Student's quantile, to within 7%.
    quantile = 1.96 + sum(term / (examples - 1) ** n for n, term in enumerate((2.4, 3, 5.3), 1))
    return quantile * deviation / examples**0.5


def mean_and_margin(sums: Tensor, counts: Tensor, unseen: float = 0) -> tuple[float, float]:
    """Return Σsums / Σcounts and its margin, from each example's sum over its `counts` labels.

    Answers that change are rare events, and a sample may hold none. So `unseen` of them are added
    to the variance, as in Agresti and Min's interval for paired proportions.
    """
    sums, counts = sums[counts > 0], counts[counts > 0]
    mean, examples = float(sums.sum() / counts.sum()), len(counts)
    variance = (float((sums - mean * counts).square().sum()) + unseen) / max(1, examples - 1)
    return mean, margin_of(variance**0.5 / float(counts.mean()), examples)


def fewest_for(counts: Tensor, accuracy_limit: float = math.inf) -> int:
    """Return the fewest examples that can clear a model, given their `counts` of labels.

    With an `accuracy_limit`, they must also bring the margin within it if no answer changes.
    """
    each = max(1.0, float(counts.mean()))
    least = FEWEST_SEQUENCES if each >= FEWEST_EXAMPLES / FEWEST_SEQUENCES else FEWEST_EXAMPLES
    return max(least, math.ceil(2 * UNSEEN**0.5 / accuracy_limit / each))
