"""One column of a table, and what its name and its cells say of it."""

import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, filterfalse, islice
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from wlra_compress.tasks.tabular.cells import (
    CellReader,
    is_blank,
    is_missing,
    is_number,
    key,
    parsed,
    value,
)
from wlra_compress.tasks.text_files import plain

Cells: TypeAlias = NDArray[np.bytes_ | np.object_]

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
_SAMPLE, _SHORT = 500, 32
_BOUND = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?\+")


def packed(cells: Sequence[str]) -> Cells:
    """Store short ASCII cells, such as numbers, as bytes. A `str` takes some 60 bytes more."""
    if (longest := max(map(len, cells))) <= _SHORT and "".join(cells).isascii():
        return np.array(cells, f"S{longest or 1}")
    return np.array(list(map(sys.intern, cells)), object)


def _unpacked(cells: Cells) -> list[str]:
    return cells.tolist() if cells.dtype == object else list(map(bytes.decode, cells.tolist()))


def _plain(cells: Cells) -> list[str]:
    return list(map(plain if cells.dtype == object else str.strip, _unpacked(cells)))


@dataclass(frozen=True, eq=False)
class Column:
    """A name and its cells. It caches little, so a table takes about the memory of its file."""

    name: str
    parts: Sequence[Cells]
    typed: bool = False
    """Whether the file stored numbers here, and not their text."""
    decimal: str = "."

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(map(_plain, self.parts))

    def cell(self, row: int) -> str:
        for part in self.parts:
            if row < len(part):
                break
            row -= len(part)
        return _plain(part[[row]])[0]

    def as_written(self) -> list[str]:
        """Return its cells with their own spaces and accents, which reading makes plain."""
        return list(chain.from_iterable(map(_unpacked, self.parts)))

    def values(self, read: CellReader = value) -> NDArray[np.float64]:
        """Return NaN for each missing cell, and an infinity for text."""
        return np.concatenate([self._values_of(part, read) for part in self.parts])

    def _values_of(self, part: Cells, read: CellReader) -> NDArray[np.float64]:
        if self.decimal == "." and part.dtype != object and b"_" not in part.tobytes():
            with suppress(ValueError):
                return part.astype(float)
        return parsed(_plain(part), self.decimal, read)

    def sample(self) -> list[str]:
        """Return evenly spaced cells that are not missing, or else the first such."""
        step = 1 + 2 * (len(self) // (2 * _SAMPLE))
        spaced = chain.from_iterable(_plain(part[::step]) for part in self.parts)
        first = islice(filterfalse(is_missing, self), _SAMPLE)
        return list(filterfalse(is_missing, spaced)) or list(first)

    def with_marks(self, most: int) -> list[str]:
        """Return the first short cells that hold a point or a comma."""
        parts = (p for p in self.parts if p.dtype == object or re.search(b"[.,]", p.tobytes()))
        cells = chain.from_iterable(map(_plain, parts))
        return list(islice((c for c in cells if ("." in c or "," in c) and len(c) < 40), most))

    def categories(self, most: int) -> dict[str | float, str] | None:
        """Return the commonest spelling of each category by its key, or None if over `most`."""
        counts, spellings = Counter[str](), dict[str | float, str]()
        for part in self.parts:
            counts.update(_plain(part))
            if len(counts) > 20 * most:
                return None
        for cell, _ in counts.most_common():
            shown = "" if self.is_blank(cell) else cell
            spellings.setdefault(key(shown, self.decimal), shown)
        return spellings if len(spellings) - ("" in spellings) <= most else None

    def is_blank(self, cell: str) -> bool:
        """Tell a missing cell among words. Among codes such as EU and AS, NA is one of them."""
        return is_blank(cell) and not (cell == "NA" and self._has_codes)

    @cached_property
    def _has_codes(self) -> bool:
        sample = self.sample()
        return not self.numeric and all(re.fullmatch("[A-Z]{2,5}", cell) for cell in sample or [""])

    @cached_property
    def words(self) -> list[str]:
        return words_of(self.name)

    @cached_property
    def filled(self) -> list[str]:
        return list(filterfalse(is_missing, self))

    @cached_property
    def is_empty(self) -> bool:
        return is_blank(self.cell(0)) and all(map(is_blank, self))

    @cached_property
    def numeric(self) -> bool:
        """Whether most of its cells are numbers, and they are not categories beside words."""
        sample = self.sample()
        if 2 * int(np.isinf(parsed(sample, self.decimal)).sum()) >= len(sample):
            return False
        if len(set(sample)) > min(_FEW_CLASSES, len(self) / 2) or np.isfinite(self.values()).all():
            return True
        cells = list(set(self))
        pairs = zip(cells, parsed(cells, self.decimal), strict=True)
        words = {cell for cell, found in pairs if np.isinf(found)}
        if not words or len(cells) > _FEW_CLASSES:
            return True
        # One word among numbers is more likely a unit or a slip, unless it is a bound such as 3+.
        is_stray = sum(cell in words for cell in self) == 1 and not _BOUND.fullmatch(min(words))
        return is_stray and any(map(is_number, cells))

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
        if len(self) <= 3 or value(self.cell(0), self.decimal) not in (0, 1):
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
        is_sparse = 2 * sum(map(bool, self)) <= len(self)
        return 2 * min(long, has_letters) > len(sample) and not is_sparse

    @cached_property
    def has_dates(self) -> bool:
        sample = self.sample()
        return 2 * sum(bool(_DATE.fullmatch(cell)) for cell in sample) > len(sample)

    @property
    def has_units(self) -> bool:
        """Whether its cells are numbers beside one and the same unit."""
        units = {re.sub(r"[-+]?\d[\d.,]*", "0", cell, count=1) for cell in self.sample()}
        return len(units) == 1 and bool(re.fullmatch(r"[$€£¥] ?0|0 ?[^\d\s]{1,5}", units.pop()))

    @cached_property
    def classes(self) -> list[str]:
        """Its labels, if they are few and could be classes."""
        spellings = (self.categories(_FEW_CLASSES) or {}).values()
        labels = [cell for cell in spellings if self.is_given(cell)]
        if len(labels) < 2 or _has_fractions(parsed(labels, self.decimal)):
            return []
        beyond = islice(filter(self.is_given, self), len(labels), None)
        return labels if any(beyond) else []

    @property
    def has_classes(self) -> bool:
        return bool(self.classes)

    def is_given(self, cell: str) -> bool:
        """Tell a cell with a value from one that is missing in a column of this kind."""
        return not (is_missing(cell) if self.numeric else self.is_blank(cell))


def _has_fractions(values: NDArray[np.float64]) -> bool:
    return bool((values[np.isfinite(values)] % 1).any())


def words_of(name: str) -> list[str]:
    """Split a name into its parts, as sentence and id for SentenceId."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)]


def has_known_names(cells: Sequence[str]) -> bool:
    """Tell whether a row reads as the header of a table of examples."""
    known = TEXTS | FIRSTS | LABELS
    names = map(words_of, cells)
    exact = (n and n[0] in known and len(n) <= 1 + (len(n[-1]) == 1) for n in names)
    return all(cell.count(" ") < 4 for cell in cells) and any(exact)


def bare_name(name: str) -> str:
    return " ".join(name.replace("_", " ").casefold().split())


def listed(columns: Iterable[Column]) -> str:
    names = [f"{column.name!r:.40}" for column in columns]
    if len(names) > 12:
        return f"{', '.join(names[:3])} ... {names[-1]} ({len(names):,} in all)"
    return ", ".join(names)
