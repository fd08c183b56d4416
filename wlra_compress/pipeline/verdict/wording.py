"""A verdict in words."""

import math

from wlra_compress.pipeline.verdict.rule import LIMITS, Measure, Verdict
from wlra_compress.text import printable, wrapped

_HEADS = {False: "No sign of harm", True: "Likely harmed", None: "Cannot tell"}
_SHOWN_CHARACTERS = 80


def summary(verdict: Verdict, size: str, advice: str) -> str:
    """Return the start of a report: the verdict, the `size`, any `advice`, and the samples."""
    lines = [*_first_lines(verdict), f"Size: {size}", _change_line(verdict)]
    lines += [_divergence_line(verdict), *verdict.notes, advice and f"Warning: {advice}"]
    parts = wrapped("\n".join(filter(None, lines))), "\n".join(_sample_lines(verdict))
    return "\n\n".join(filter(None, parts))


def _first_lines(verdict: Verdict) -> list[str]:
    """Return the verdict with its figure, and then whatever explains it."""
    if (decisive := verdict.decisive) is None:
        return [f"Not checked, as {verdict.unmeasured}" if verdict.unmeasured else "Not checked"]
    shown = verdict.uninformative[0] if verdict.uninformative else decisive
    kind = "unlabelled example" if shown.metric == "likely accuracy" else "example"
    examples = f"{shown.examples:,} {kind}{'s' if shown.examples != 1 else ''}"
    lines = [f"{_HEADS[verdict.harmed]}: {describe(shown)} on {examples}"]
    if verdict.harmed is None:
        lines[0] += f"; needs about {verdict.examples_needed:,}"
    if shown is not decisive:
        reason = "The dense model hardly beats guessing these labels, so its outputs decide"
        lines.append(f"{reason}: {describe(decisive)}")
    elif decisive.metric == "accuracy" and decisive.limit < LIMITS["accuracy"]:
        lines.append(
            f"One class is so common that a loss of {100 * decisive.limit:.2g} points is harm"
        )
    return lines


def describe(measure: Measure) -> str:
    """Give the loss of `measure` and its margin, in the metric's usual terms."""
    loss, margin, before, after = measure.loss, measure.margin, measure.before, measure.after
    which = f" of output {printable(measure.output)}" if measure.output else ""
    if not math.isfinite(loss):
        return "outputs are not finite"
    if measure.metric in ("accuracy", "likely accuracy", "rankings"):
        margin = min(margin, 1)
    direction = "loss" if loss >= 0 else "gain"
    points = f"a {direction} of {_interval(abs(loss), margin, 100)} points"
    match measure.metric:
        case "accuracy":
            return f"accuracy{which} {before:.1%} -> {after:.1%}, {points}"
        case "r2":
            return f"R²{which} {before:.3f} -> {after:.3f}, {points}"
        case "perplexity":
            ratio = math.exp(min(loss, 700))
            change = _interval(abs(ratio - 1), ratio * margin, 100, "%")
            direction = "rise" if loss >= 0 else "fall"
            return f"perplexity{which} {before:,.2f} -> {after:,.2f}, a {direction} of {change}"
        case "likely accuracy":
            return f"accuracy{which} falls by an estimated {_interval(loss, margin, 100)} points"
        case "divergence":
            return f"the KL divergence{which} is {_interval(loss, margin)} nats a token"
        case "word error":
            return f"the word error from the dense model is {_interval(loss, margin, 100, '%')}"
        case "rankings":
            return f"{_interval(1 - loss, margin, 100, '%')} of the top places in rankings agree"
        case "items":
            return f"{_interval(loss, margin, 100, '%')} of the items{which} are lost or new"
        case "change":
            subject = f"output {printable(measure.output)} changes" if which else "outputs change"
            own = "its" if which else "their"
            return f"{subject} by {_interval(loss, margin, 100, '%')} of {own} spread"


def _interval(value: float, margin: float, scale: float = 1, unit: str = "") -> str:
    digits = 1 if scale == 100 else 3
    if scale * margin < 0.5 * 10**-digits:
        digits += 1
    plus_or_minus = f" ± {scale * margin:,.{digits}f}{unit}" if math.isfinite(margin) else ""
    return f"{scale * value:,.{digits}f}{unit}{plus_or_minus}"


def why_undecided(verdict: Verdict) -> str:
    """Say why `harmed` is None, if it is."""
    if verdict.decisive is None or verdict.harmed is not None:
        return verdict.unmeasured
    return (
        f"the held-out examples are too few: it has {verdict.decisive.examples:,}, and needs about "
        f"{verdict.examples_needed:,}. Pass more data, or held_out=inputs"
    )


def _change_line(verdict: Verdict) -> str:
    """Give the change in output, unless the first lines have it."""
    decisive, change = verdict.decisive, verdict.output_change
    if decisive is None or change is None or (decisive.metric, decisive.loss) == ("change", change):
        return ""
    line = f"Change in output: {change:.1%} of its spread"
    if verdict.agreement is None or decisive.metric in ("r2", "rankings", "change"):
        return line
    return f"{line}, and {verdict.agreement:.1%} of top classes agree"


def _divergence_line(verdict: Verdict) -> str:
    if (own := verdict.own_divergence) is None:
        return ""
    line = f"KL divergence: {own:.3g} nats a token on the model's own text"
    if verdict.divergence in (None, own):
        return line
    return f"{line}, and {verdict.divergence:.3g} on the held-out data"


def _sample_lines(verdict: Verdict) -> list[str]:
    """Set what each model generated under its prompt."""
    lines = []
    for sample in verdict.samples:
        prompt, dense, small = map(_one_line, (sample.prompt, sample.dense, sample.compressed))
        if len(prompt) > _SHOWN_CHARACTERS:
            prompt = f"...{prompt[3 - _SHOWN_CHARACTERS :]}"
        lines += [
            f"Input:        {prompt}",
            f"  dense:      {dense[:_SHOWN_CHARACTERS]}",
            f"  compressed: {small[:_SHOWN_CHARACTERS]}",
        ]
    return lines


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))
