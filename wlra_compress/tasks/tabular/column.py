"""One column of a table, and what its name and its cells say of it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, filterfalse, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wlra_compress.tasks.tabular.cells import CellReader, is_blank, is_missing, key, parsed, value

LABELS = {"label", "labels", "target", "targets", "class", "sentiment", "category", "outcome"}
TEXTS = {"text", "sentence", "phrase", "review", "comment", "tweet", "content", "body", "message"}
TEXTS |= {"document", "title", "article", "prompt", "input", "source", "utterance", "headline"}
FIRSTS = {"question", "query", "premise"}

_IDS = {"id", "ids", "idx", "index", "uid", "uuid", "guid", "url", "unnamed", "timestamp"}
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d\d?\2\d{{1,4}}|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})"
    r"([T ,].{0,30})?|\d\d?:\d\d([: ].{0,15})?",
    re.IGNORECASE,
)
_FEW_CLASSES = 20
_SAMPLE, _PIECE = 500, 2**16


class Cells(Sequence[str]):
    """Strings in one buffer. In a list, each would take some 60 bytes more."""

    def __init__(self, cells: Sequence[str] = ()) -> None:
        self._buffer, self._count = bytearray(), 0
        self.extend(cells)

    def extend(self, cells: Sequence[str]) -> None:
        """Add `cells`, which must hold no zero bytes."""
        if cells:
            self._buffer += ("\0".join(cells) + "\0").encode(errors="replace")
            self._count += len(cells)

    def pieces(self) -> Iterator[list[str]]:
        start, last = 0, len(self._buffer) - 1
        while start <= last:
            end = self._buffer.find(0, min(start + _PIECE, last))
            yield self._buffer[start:end].decode().split("\0")
            start = end + 1

    def any_has(self, mark: str) -> bool:
        return mark.encode() in self._buffer

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self.pieces())

    def __getitem__(self, place: Any) -> Any:
        return self._listed[place]

    @cached_property
    def _listed(self) -> list[str]:
        return list(self)


@dataclass(frozen=True, eq=False)
class Column:
    """A name and its cells. It caches little, so a table takes about the memory of its file."""

    name: str
    cells: Cells
    decimal: str

    def values(self, read: CellReader = value) -> NDArray[np.float64]:
        """Return NaN for each missing cell, and an infinity for text."""
        return np.concatenate([parsed(piece, self.decimal, read) for piece in self.cells.pieces()])

    def sample(self) -> list[str]:
        """Return evenly spaced cells that are not missing, or else the first such."""
        spaced = islice(self.cells, 0, None, 1 + 2 * (len(self.cells) // (2 * _SAMPLE)))
        first = islice(filterfalse(is_missing, self.cells), _SAMPLE)
        return list(filterfalse(is_missing, spaced)) or list(first)

    def categories(self, most: int) -> dict[str | float, str] | None:
        """Return the commonest spelling of each category by its key, or None if over `most`."""
        counts, spellings = Counter[str](), dict[str | float, str]()
        for piece in self.cells.pieces():
            counts.update(piece)
            if len(counts) > 20 * most:
                return None
        for cell, _ in counts.most_common():
            spellings.setdefault(self.key_of(cell), "" if is_blank(cell) else cell)
        return spellings if len(spellings) - ("" in spellings) <= most else None

    def key_of(self, cell: str) -> str | float:
        return "" if is_blank(cell) else key(cell, self.decimal)

    @cached_property
    def words(self) -> list[str]:
        return words_of(self.name)

    @cached_property
    def filled(self) -> list[str]:
        return list(filterfalse(is_missing, self.cells))

    @cached_property
    def is_empty(self) -> bool:
        return all(map(is_blank, self.cells))

    @cached_property
    def numeric(self) -> bool:
        """Whether most of its cells are numbers."""
        sample = self.sample()
        return 2 * int(np.isinf(parsed(sample, self.decimal)).sum()) < len(sample)

    @cached_property
    def has_fractions(self) -> bool:
        return _has_fractions(parsed(self.sample(), self.decimal)) or _has_fractions(self.values())

    @cached_property
    def is_id(self) -> bool:
        name = self.name.lower()
        if name in ("", "#") or name.startswith("__index") or self.words[:1] == ["unnamed"]:
            return True
        named = name in ("row", "no", "nr") or not _IDS.isdisjoint(self.words[-1:])
        # An index may also be a measure, as a refractive index is, and NO is a gas.
        return named and not ((self.numeric and self.has_fractions) or self.is_label)

    @cached_property
    def counts_rows(self) -> bool:
        if len(self.cells) <= 3 or value(next(iter(self.cells)), self.decimal) not in (0, 1):
            return False
        values = self.values()
        return np.array_equal(values, values[0] + np.arange(len(values)))

    @property
    def is_label(self) -> bool:
        named = not LABELS.isdisjoint(self.words)
        return named and not (self.words[0] in TEXTS and self.is_prose)

    @cached_property
    def is_prose(self) -> bool:
        sample = self.sample()
        long = sum(" " in cell or (len(cell) > 5 and not cell.isascii()) for cell in sample)
        has_letters = sum(bool(re.search(r"[^\W\d]{3}", cell)) for cell in sample)
        is_sparse = 2 * sum(map(bool, self.cells)) <= len(self.cells)
        return 2 * min(long, has_letters) > len(sample) and not is_sparse

    @cached_property
    def has_dates(self) -> bool:
        sample = self.sample()
        return 2 * sum(bool(_DATE.fullmatch(cell)) for cell in sample) > len(sample)

    @cached_property
    def classes(self) -> list[str]:
        """Its labels, if they are few and could be classes."""
        spellings = (self.categories(_FEW_CLASSES) or {}).values()
        labels = [cell for cell in spellings if self.is_given(cell)]
        if len(labels) < 2 or _has_fractions(parsed(labels, self.decimal)):
            return []
        beyond = islice(filter(self.is_given, self.cells), len(labels), None)
        return labels if any(beyond) else []

    @property
    def has_classes(self) -> bool:
        return bool(self.classes)

    def is_given(self, cell: str) -> bool:
        """Tell a cell with a value from one that is missing in a column of this kind."""
        return not (is_missing(cell) if self.numeric else is_blank(cell))


def _has_fractions(values: NDArray[np.float64]) -> bool:
    return bool((values[np.isfinite(values)] % 1).any())


def words_of(name: str) -> list[str]:
    """Split a name into its parts, as sentence and id for SentenceId."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)]


def has_known_names(cells: Sequence[str]) -> bool:
    """Tell whether a row reads as the header of a table of examples."""
    known = TEXTS | FIRSTS | LABELS
    names = map(words_of, cells)
    exact = any(n and n[0] in known and len(n) <= 1 + (len(n[-1]) == 1) for n in names)
    return exact and all(len(cell.split()) <= 4 for cell in cells)


def listed(columns: Iterable[Column]) -> str:
    names = [f"{column.name!r:.40}" for column in columns]
    if len(names) > 12:
        return f"{', '.join(names[:3])} ... {names[-1]} ({len(names):,} in all)"
    return ", ".join(names)
