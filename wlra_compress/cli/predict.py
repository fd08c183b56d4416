"""`wlra predict`: the rows of a file, with a model's answers beside them."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome, check_outputs
from wlra_compress.errors import Error
from wlra_compress.tasks.options import InputOptions
from wlra_compress.text import counted, printable

_SHOWN_CLASSES = 5

PredictFlags: Any = options.flags(InputOptions, without=["examples"])


def predict(
    model: options.ModelArgument,
    *,
    out: Annotated[
        Path, Option(metavar="FILE", help="A .csv, .tsv, .xlsx, .jsonl or .parquet file.")
    ] = Path("predictions.csv"),
    raw: Annotated[bool, Option("--raw", help="Write the model's outputs as they are.")] = False,
    inputs: options.DataFlags,
    reading: PredictFlags,
) -> Outcome:
    """Write new rows, pictures, texts or sound files with a model's prediction for each.

    The data is prepared as the model's own was, and needs no labels.

    \b
    wlra predict runs/table --data new.csv --out answers.csv
    wlra predict runs/compressed --data photos/
    wlra predict small-whisper --data clips/
    """
    from wlra_compress.tasks.predicting import answer
    from wlra_compress.tasks.predicting.answers import beside_rows
    from wlra_compress.tasks.tabular.writing import check_format

    source, settings = options.source_and_settings(model, inputs, reading)
    check_format(out)
    check_outputs([out], source.name, settings.dataset)
    if out.is_dir():
        raise Error(f"{out} is a folder. Pass a file as --out, such as {out / 'answers.csv'}.")
    found = answer(source, settings.dataset, settings, raw)
    beside_rows(found).write(out)
    count, notes = len(found.rows.lines), [*found.notes, *found.warnings]
    result = f"Wrote {counted(count, 'prediction')} to {printable(out)}"
    data: dict[str, Any] = {"rows": count, "columns": [*found.columns], "path": str(out)}
    if any(name.startswith("probability_") for name in found.columns):
        counts = Counter(found.columns["prediction"].tolist()).most_common()
        shown = ", ".join(f"{printable(name)} ({n:,})" for name, n in counts[:_SHOWN_CLASSES])
        result += f": {shown}{' and others' if len(counts) > _SHOWN_CLASSES else ''}"
        data["counts"] = dict(counts)
    read = "\n".join(map(printable, [f"Data: {settings.dataset}", *notes]))
    return Outcome([result, read], data | {"data": notes})
