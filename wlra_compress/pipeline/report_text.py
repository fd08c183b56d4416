"""A report in words: its verdict, and a table of layers with repeated blocks folded."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from wlra_compress.pipeline.verdict import wording
from wlra_compress.text import (
    WIDTH,
    describe_bits,
    describe_bytes,
    describe_count,
    describe_ranks,
    describe_shape,
    folded,
    printable,
    span,
    table,
    wrapped,
)

if TYPE_CHECKING:
    from wlra_compress.pipeline.report import LayerReport, Report

_FIGURE = re.compile(r"(\d+(?:,\d{3})*(?:\.\d+)?)")
_NAMED = 4
_NOTABLY_MORE = 1.25
"""Vectors, which only the file has in 16 bits, seldom make a loaded model this much larger."""
_FEW_SAMPLES = (
    "saw fewer rows (tokens, patches or examples) than inputs, so their covariances are damped "
    "more. More examples would help."
)
_OUTGROWN = "Loaded, this model takes more bytes than the original's file. Fixed widths would not."


def whole(report: "Report") -> str:
    return f"{summary(report)}\n\n{details(report)}"


def summary(report: "Report") -> str:
    """Return the verdict, how much smaller the model is, and what it generates."""
    advised = advice(report) if report.harmed else ""
    return wording.summary(report.verdict, _size(report) + _choice(report), advised)


def harm(report: "Report") -> str:
    if report.output_change == math.inf or (decisive := report.verdict.decisive) is None:
        return advice(report)
    return f"The compressed model is likely harmed: {wording.describe(decisive)}. {advice(report)}"


def _size(report: "Report") -> str:
    if not _in_bytes(report):
        kept = f"{report.kept:.1%} of the targeted weights kept"
        return f"{report.compression:.2f}x fewer stored numbers, {kept}"
    sizes = " -> ".join(map(describe_bytes, (report.bytes_before, report.bytes_after)))
    if report.memory_bytes > _NOTABLY_MORE * report.bytes_after:
        sizes += f" in the file, and {describe_bytes(report.memory_bytes)} in memory"
    return f"{report.shrink:.2f}x fewer bytes, {sizes}"


def _choice(report: "Report") -> str:
    """Say which size was chosen for a caller who gave none, and how to go smaller."""
    if report.share_of_harm is None:
        return ""
    chosen, smaller = (f"shrink {_rounded(factor * report.shrink)}" for factor in (1, 1.5))
    if not _in_bytes(report):
        chosen, smaller = (f"keep {report.kept / factor:.2g}" for factor in (1, 1.5))
    return (
        f"\nNo size was given, so {chosen} was chosen, at an estimated {report.share_of_harm:.0%} "
        f"of the loss that counts as harm. To go smaller, try {smaller}, or max_drop."
    )


def _rounded(shrink: float) -> str:
    return f"{shrink:.0f}" if shrink >= 10 else f"{shrink:.1f}"


def details(report: "Report") -> str:
    """Return the table of layers, and the notes under it."""
    lines = [_layer_table(report, _in_bytes(report)), *_layer_notes(report.layers)]
    lines += [f"Method: {printable(report.method)}", report.distilled]
    if few := sum(layer.few_rows is not None for layer in report.layers):
        lines.append(f"Few samples: {few} layer{'s' * (few > 1)} {_FEW_SAMPLES}")
    if report.other_multiply_adds is not None and report.multiply_adds_before:
        share = report.multiply_adds_after / report.multiply_adds_before
        outside = f"{report.other_multiply_adds:,} outside of the layers"
        lines.append(f"Multiply-adds: {share:.1%} kept, with {outside}")
    if report.drop is not None:
        lines.append(
            f"Drop on the validation data: {report.drop:.4g}, after trying {report.solves} sizes"
        )
    if report.latency:
        old, new = 1e3 * report.latency.seconds_before, 1e3 * report.latency.seconds_after
        lines.append(f"Latency: {old:,.2f} ms -> {new:,.2f} ms, {old / new:.2f}x as fast")
    if slower := slower_layers(report):
        ratio, cost = max(slower.values())
        most = f"{'up to ' * (len(slower) > 1)}{ratio:.2f}x the {cost}"
        lines.append(f"Smaller but not faster: {_named([*slower])}, at {most}")
    return wrapped("\n".join(filter(None, [*lines, *report.notes, outgrown(report)])))


def advice(report: "Report") -> str:
    """Say what may help a model that is harmed."""
    if report.output_change == math.inf:
        return (
            "The compressed model's outputs are not finite where the original's are. "
            "Run it in float32 or bfloat16, or compress it less."
        )
    quantizing = "" if _in_bytes(report) else ", quantization (shrink)"
    few = any(layer.few_rows is not None for layer in report.layers)
    return (
        f"Evaluate it before use. Less compression{quantizing}{', more data' * few} or "
        "fine-tuning may help."
    )


def _in_bytes(report: "Report") -> bool:
    return any(layer.bits for layer in report.layers)


def outgrown(report: "Report") -> str:
    return _OUTGROWN * (report.memory_bytes > max(report.bytes_before, 2 * report.bytes_after))


def slower_layers(report: "Report") -> dict[str, tuple[float, str]]:
    timed = report.latency.layers if report.latency else {}
    changed = (layer for layer in report.layers if layer.rank is not None and not layer.bits)
    costs = {c.name: (c.multiply_adds_before, c.multiply_adds_after) for c in changed} | timed
    return {
        name: (after / before, "time" if name in timed else "arithmetic")
        for name, (before, after) in costs.items()
        if after >= before > 0
    }


def _layer_table(report: "Report", in_bytes: bool) -> str:
    counts = "bytes" if in_bytes else "parameters", "multiply_adds"

    def figures(parts: Sequence["LayerReport | Report"]) -> list[str]:
        sums = [
            [sum(getattr(p, f"{c}_{when}") for p in parts) for when in ("before", "after")]
            for c in counts
        ]
        errors = [part.error for part in parts if part.error is not None]
        return [*map(_change, sums), f"{max(errors):.3f}" if errors else "-"]

    rows = [
        [
            "layer",
            "shape",
            "rank",
            "bits",
            "bytes" if in_bytes else "stored numbers",
            "multiply-adds",
            "error",
        ]
    ]
    for name, layers in folded(report.layers, lambda layer: (layer.name, layer.shape)):
        ranks = describe_ranks([layer.rank for layer in layers])
        widths = [width for layer in layers for width in layer.bits]
        bits = describe_bits(widths) if len(layers) == 1 and len(widths) < 3 else span(widths)
        rows.append([name, describe_shape(layers[0].shape), ranks, bits, *figures(layers)])
    is_folded = len(rows) <= len(report.layers)
    if in_bytes and report.other_bytes_before > 0:
        rest = report.other_bytes_before, max(0, report.other_bytes_after)
        rows.append(["norms, vectors", "", "", "", _change(rest), "0", "-"])
    rows.append(["whole model", "", "", "", *figures([report])])
    if not report.multiply_adds_before:
        rows = [row[:-2] + row[-1:] for row in rows]
    header, *rows = rows if in_bytes else [row[:3] + row[4:] for row in rows]
    key = "\nA row with * adds up repeated layers, and has the largest of their errors."
    return table(header, rows, width=WIDTH) + key * is_folded


def _change(counts: Sequence[int]) -> str:
    return " -> ".join(map(describe_count, dict.fromkeys(counts)))


def _layer_notes(layers: Sequence["LayerReport"]) -> list[str]:
    """Give each note once, with the range of any figures in it, and the layers that it is about."""
    groups: dict[tuple[str, ...], list[tuple[LayerReport, list[str]]]] = {}
    for layer in layers:
        for note in filter(None, layer.note.split("; ")):
            parts = _FIGURE.split(note)
            groups.setdefault(tuple(parts[::2]), []).append((layer, parts[1::2]))
    lines = []
    for words, noted in groups.items():
        figures = map(_range, zip(*(figures for _, figures in noted), strict=True))
        note = "".join(word + next(figures, "") for word in words)
        names = _named([layer.name for layer, _ in noted])
        lines.append(f"Layer{'s' * (len(noted) > 1)} {names}: {printable(note)}")
    return lines


def _named(names: Sequence[str]) -> str:
    """List some layers in a few words."""
    groups = folded(names, lambda name: (name, None), fewest=_NAMED)
    others = sum(len(each) for _, each in groups[_NAMED:])
    listed = ", ".join(printable(name) for name, _ in groups[:_NAMED])
    return f"{listed} and {others} more" if others else listed


def _range(figures: Sequence[str]) -> str:
    ordered = sorted(figures, key=lambda figure: float(figure.replace(",", "")))
    return " to ".join(dict.fromkeys((ordered[0], ordered[-1])))
