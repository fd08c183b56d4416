"""The `manual` section: writes the tables of docs/results.md from the file of measurements."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from byte_budgets.benchmark import DENSE
from byte_budgets.compression import DEFAULTS, ENTROPY
from byte_budgets.peers import PEERS
from byte_budgets.results import TITLES, Measurement
from wlra_compress.text import describe_bytes

DOCS = Path(__file__).parents[2] / "docs"
PAGE, RESULTS = DOCS / "results.md", DOCS / "results.jsonl"
USABLE = {"accuracy": 0.95, "perplexity": 1.25}
"""A peer's setting counts while its quality is within this multiple of the dense model's."""

_TABLE = re.compile(r"(<!-- table: (\w+) -->\n\n)(?:\|.*\n)*")


def filled(page: str, rows: Sequence[Measurement]) -> str:
    """Rewrite the table after each `<!-- table: NAME -->` of `page`."""
    rows = [row for row in rows if row.split == "test" and row.quality is not None]
    tables = {
        "fixed": _ours(rows, DEFAULTS),
        "entropy": _ours(rows, ENTROPY),
        "peers": _peers(rows),
    }
    return _TABLE.sub(lambda found: found[1] + _markdown(tables[found[2]]), page)


def _ours(rows: Sequence[Measurement], contender: str) -> list[list[str]]:
    table = [["model (dense)", "`shrink`", "quality", "file", "in memory", "time, peak memory"]]
    for dense in _dense(rows):
        own = (row for row in rows if (row.model, row.contender) == (dense.model, contender))
        for index, row in enumerate(sorted(own, key=lambda row: row.times_smaller or 0)):
            sizes = (describe_bytes(size or 0) for size in (row.bytes, row.memory_bytes))
            cost = f"{row.seconds:.0f} s, {row.peak_gb:.1f} GB" if row.seconds else ""
            name, shrink = "" if index else _name(dense), row.setting.removeprefix("shrink=")
            table.append([name, shrink, f"{row.quality:.1f}", *sizes, cost])
    return table


def _peers(rows: Sequence[Measurement]) -> list[list[str]]:
    peers = [peer for peer in PEERS if any(row.contender == peer for row in rows)]
    table = [["model (dense)", *(f"`{peer}`" for peer in peers)]]
    for dense in _dense(rows):
        own = [row for row in rows if row.model == dense.model]
        cells = [_smallest((r for r in own if r.contender == peer), dense) for peer in peers]
        table += [[_name(dense), *cells]] * any(cells)
    return table


def _smallest(rows: Iterable[Measurement], dense: Measurement) -> str:
    limit, sign = USABLE[dense.metric] * (dense.quality or 0), 1 - 2 * (dense.metric != "accuracy")
    usable = [row for row in rows if sign * (row.quality or 0) >= sign * limit]
    best = max(usable, key=lambda row: row.times_smaller or 0, default=None)
    return f"{best.times_smaller:.1f}x, {best.quality:.1f}" if best else ""


def _dense(rows: Sequence[Measurement]) -> list[Measurement]:
    found = {row.model: row for row in rows if row.contender == DENSE}
    return [found[name] for name in TITLES if name in found]


def _name(dense: Measurement) -> str:
    metric = "" if dense.metric == "accuracy" else f", {dense.metric}"
    return f"{TITLES[dense.model]}{metric} ({dense.quality:.1f})"


def _markdown(table: list[list[str]]) -> str:
    header, *lines = (f"| {' | '.join(cells)} |\n".replace("  |", " |") for cells in table)
    return "".join([header, "|---" * len(table[0]) + "|\n", *lines])
