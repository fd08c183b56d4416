"""`wlra predict`: the rows of a file, with a model's answers beside them."""

from collections import Counter
from pathlib import Path
from typing import Any

from wlra_compress.cli.jobs.outcome import Outcome, check_writable
from wlra_compress.errors import Error
from wlra_compress.tasks.predicting import answer
from wlra_compress.tasks.predicting.answers import Answers
from wlra_compress.tasks.readers.models import Source
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.tabular.writing import Output, check_format
from wlra_compress.text import printable

_SHOWN_CLASSES = 5


def predict_file(source: Source, settings: Settings, out: Path, raw: bool) -> Outcome:
    check_format(out)
    check_writable(out.parent)
    if out.is_dir():
        raise Error(f"{out} is a folder. Pass a file as --out, such as {out / 'answers.csv'}.")
    if out.resolve() in (Path(settings.dataset).expanduser().resolve(), source.path.resolve()):
        raise Error(f"Writing {out} would replace a file being read. Pass another --out.")
    found = answer(source, settings.dataset, settings, raw)
    _output(found).write(out)
    count, notes = len(found.rows.lines), [*found.notes, *found.doubts]
    result = f"Wrote {count:,} prediction{'s' * (count > 1)} to {printable(out)}"
    data: dict[str, Any] = {"rows": count, "columns": [*found.columns], "path": str(out)}
    if any(name.startswith("probability_") for name in found.columns):
        counts = Counter(found.columns["prediction"].tolist()).most_common()
        shown = ", ".join(f"{printable(name)} ({n:,})" for name, n in counts[:_SHOWN_CLASSES])
        result += f": {shown}{' and others' * (len(counts) > _SHOWN_CLASSES)}"
        data["counts"] = dict(counts)
    read = "\n".join(map(printable, [f"Data: {settings.dataset}", *notes]))
    return Outcome([result, read], data | {"data": notes})


def _output(found: Answers) -> Output:
    """Put the new columns after the old, and give each entry of a vector its own."""
    new: dict[str, Any] = {}
    for name, values in found.columns.items():
        parts = enumerate(values.T, start=1) if values.ndim > 1 else ()
        new |= {f"{name}_{place}": part for place, part in parts} or {name: values}
    table = found.rows
    names = [f"earlier_{c.name}" if c.name in new else c.name for c in table.every]
    marks = [column.decimal for column in table.every] + [table.decimal] * len(new)
    columns = [*(column.cells for column in table.every), *new.values()]
    return Output([*names, *new], columns, marks, table.delimiter)
