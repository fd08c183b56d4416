"""The forms in which new data is given."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.tasks.tabular.columns import Columns
from wlra_compress.tasks.tabular.objects import of_columns, of_records

NAME = "the data"
_FORMS = "Pass a path, a frame, records, an array, or a list of texts or pictures."


def as_given(data: Any) -> Path | Columns | Any:
    """Return a path, a table, an array, or a list of examples."""
    if isinstance(data, str | os.PathLike):
        return Path(data).expanduser()
    if hasattr(data, "columns") and hasattr(data, "shape") and not hasattr(data, "to_pydict"):
        with wrap_errors("Could not read the frame", "Give each column a name of its own."):
            return table_of({name: data[name].to_list() for name in data.columns})
    data = data.to_pydict() if hasattr(data, "to_pydict") else data
    if isinstance(data, Mapping):
        if data and all(_is_several(value) for value in data.values()):
            return table_of({name: _listed(values) for name, values in data.items()})
        data = [data]
    if len(getattr(data, "shape", ())) > 1 and len(data):
        return data
    if not (items := _listed(data) if _is_several(data) else [data]):
        raise Error(f"The data is empty. {_FORMS}")
    if isinstance(items[0], Mapping):
        return Columns.of(of_records(NAME, enumerate(items, start=1)))
    return items


def table_of(columns: Mapping[Any, Sequence[Any]]) -> Columns:
    return Columns.of(of_columns(NAME, columns))


def unknown_form(data: Any, wanted: str) -> Error:
    found = f"a list of {type(data[0]).__name__}" if isinstance(data, list) else "an array"
    return Error(f"The model takes {wanted}, and the data is {found}. {_FORMS}")


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _listed(values: Any) -> list[Any]:
    return values.tolist() if hasattr(values, "tolist") else list(values)
