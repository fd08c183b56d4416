"""The `report` section: a table for each model."""

from collections.abc import Sequence

from byte_budgets.benchmark import DENSE
from byte_budgets.compression import CURVES, DEFAULTS, ENTROPY, FINETUNED
from byte_budgets.peers import PEERS
from byte_budgets.results import Measurement
from wlra_compress.text import table

ORDER = (DENSE, *PEERS, *CURVES, DEFAULTS, ENTROPY, FINETUNED)
COLUMNS = {
    "bytes": "{:,}",
    "folder_bytes": "{:,}",
    "times_smaller": "{:.1f}x",
    "quality": "{:.4g}",
    "seconds": "{:.0f}",
    "peak_gb": "{:.1f}",
    "memory_bytes": "{:,}",
    "other_quality": "{:,.1f}",
    "decoded_per_second": "{:,.0f}",
}


def summary(rows: Sequence[Measurement]) -> str:
    """Lay out the measurements of one model, with any errors below them."""
    rows = sorted(rows, key=lambda row: (ORDER.index(row.contender), -(row.bytes or 0)))
    header = ["contender", "setting", "bytes", "folder", "smaller", rows[0].metric, "seconds", "GB"]
    header += ["in memory", "on other data", "decoded a second"]
    cells = [[row.contender, row.setting, *(_cell(row, name) for name in COLUMNS)] for row in rows]
    errors = [f"{row.contender}, {row.setting}: {row.error}" for row in rows if row.error]
    return "\n".join([f"{rows[0].model}, {rows[0].split}\n", table(header, cells, "<<"), *errors])


def _cell(row: Measurement, name: str) -> str:
    value = getattr(row, name)
    return "" if value is None else COLUMNS[name].format(value)
