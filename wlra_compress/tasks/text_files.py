"""Text files as people save them: any byte-order mark, any line ending."""

import codecs
import gzip
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from wlra_compress.errors import Error, wrap_errors

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_SAMPLE, _PIECE = 4096, 2**18
_SPACES = dict.fromkeys("\u00a0\u202f\u2007", " ") | dict.fromkeys("\u200b\ufeff", "")
_UTF8_LETTER = rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}"


@dataclass(frozen=True)
class TextFile:
    """Text that stays in its bytes, since a `str` may take four times as many."""

    path: Path
    content: bytes
    encoding: str
    notes: list[str]

    def pieces(self) -> Iterator[str]:
        """Yield runs of whole lines, with "\\n" line endings."""
        with io.TextIOWrapper(io.BytesIO(self.content), self.encoding) as file:
            while piece := file.read(_PIECE) + file.readline():
                yield piece.lstrip("\ufeff")

    def start(self) -> str:
        return next(self.pieces(), "")

    def whole(self) -> str:
        return "".join(self.pieces())


def read_text(path: Path, max_bytes: int) -> str:
    """Return the content of `path` with "\\n" line endings. An unmarked file must be UTF-8."""
    content = _content(path, max_bytes)
    text = TextFile(path, content, _marked(content) or "utf-8", [])
    return _checked(text, "Save the file as UTF-8.").whole()


def read_data_text(path: Path, max_bytes: int, encoding: str | None) -> TextFile:
    """Read a data file in its `encoding`, or in the likely one. Any guess comes as a note."""
    content, notes = _content(path, max_bytes), []
    if not (encoding := encoding or _marked(content)):
        encoding = _likely(content)
        if encoding != "utf-8":
            notes.append(f"It is not UTF-8, and is read as {encoding}.")
    fix = "Save the file as UTF-8, or name its encoding, as in `encoding=shift_jis`."
    return _checked(TextFile(path, content, encoding, notes), fix)


def _content(path: Path, max_bytes: int) -> bytes:
    content = io.BytesIO()
    with wrap_errors(f"Could not read {path}", "Check the path."), path.open("rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        while content.write(source.read(_PIECE)):
            if content.tell() > max_bytes:
                raise Error(
                    f"{path} is over the limit of {max_bytes:,} bytes. Pass a shorter file."
                )
    return content.getvalue()


def _marked(content: bytes) -> str | None:
    return next((name for marks, name in _MARKS.items() if content.startswith(marks)), None)


def _likely(content: bytes) -> str:
    even, odd = (content[start:_SAMPLE:2] for start in (0, 1))
    if max(even.count(0), odd.count(0)) > len(even) / 2 > 4 * min(even.count(0), odd.count(0)):
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    if content.isascii() or re.search(_UTF8_LETTER, content):
        return "utf-8"
    # Western text has its accents one by one, and other alphabets have whole words of high bytes.
    return "utf-8" if re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}", content) else "cp1252"


def _checked(text: TextFile, fix: str) -> TextFile:
    path, name = text.path, text.encoding.upper()
    try:
        if any("\0" in piece for piece in text.pieces()):
            raise Error(f"{path} holds zero bytes, so it is not UTF-8 text. {fix}")
    except LookupError as cause:
        message = f"`encoding={text.encoding!r}` is unknown. Try utf-8, cp1252 or gbk."
        raise Error(message) from cause
    except UnicodeError as cause:
        raise Error(f"Line {_undecodable(text)} of {path} is not {name} text. {fix}") from cause
    return text


def _undecodable(text: TextFile) -> int:
    """Return the first line with a byte that the encoding lacks."""
    try:
        text.content.decode(text.encoding)
    except UnicodeDecodeError as cause:
        return text.content.count(b"\n", 0, cause.start) + 1
    return 1


def with_plain_spaces(text: str) -> str:
    """Replace no-break spaces, and drop the invisible marks that copying leaves behind."""
    for odd, usual in _SPACES.items():
        text = text.replace(odd, usual)
    return text


def plain(text: str) -> str:
    """Compose accents, and make spaces plain."""
    return text if text.isascii() else with_plain_spaces(unicodedata.normalize("NFC", text))
