"""Opening text files, gzipped or not, within a limit on their size."""

import codecs
import gzip
import io
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TextIO

from wlra_compress.errors import Error, wrap_errors

# The little-endian mark of UTF-32 starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPACES = dict.fromkeys("\u00a0\u202f\u2007", " ") | dict.fromkeys("\u200b\ufeff", "")
_NAME_IT = "Save the file as UTF-8, or name its encoding, as in `encoding=cp1252`."


@contextmanager
def open_text(
    path: Path, max_bytes: int, encoding: str | None = None, fix: str = _NAME_IT
) -> Iterator[TextIO]:
    """Open `path` in its `encoding`, or in that of its byte-order mark, or as UTF-8."""
    with wrap_errors(f"Could not read {path}", "Check the path."), path.open("rb") as raw:
        source: IO[bytes] = raw if raw.seekable() else io.BytesIO(raw.read(max_bytes + 1))
        is_packed = source.read(2) == b"\x1f\x8b"
        source.seek(0)
        content = gzip.GzipFile(fileobj=source) if is_packed else source
        start = content.read(4)
        content.seek(max_bytes)
        if content.read(1):
            raise Error(f"{path} is over the limit of {max_bytes:,} bytes. Pass a shorter file.")
        content.seek(0)
        name = encoding or _MARKS.get(start[:4]) or _MARKS.get(start[:2], "utf-8-sig")
        with wrap_errors(f"`encoding={name!r}` is unknown", "Try utf-8, cp1252 or gbk."):
            file = io.TextIOWrapper(content, name)
        unreadable = f"{path} is not {name.removesuffix('-sig').upper()} text"
        try:
            if "\0" in file.read(4096):
                raise Error(f"{unreadable}: it holds zero bytes. {fix}")
            file.seek(0)
            yield file
        except UnicodeDecodeError as cause:
            near = cause.object[max(0, cause.start - 20) : cause.end + 20]
            raise Error(f"{unreadable} near {near.decode(name, 'replace')!r}. {fix}") from cause


def read_text(path: Path, max_bytes: int) -> str:
    """Return the content of a file of settings, with "\\n" line endings."""
    with open_text(path, max_bytes, fix="Save the file as UTF-8.") as file:
        return file.read()


def with_plain_spaces(text: str) -> str:
    """Replace no-break spaces, and drop the invisible marks that copying leaves behind."""
    for odd, usual in _SPACES.items():
        text = text.replace(odd, usual)
    return text


def plain(text: str) -> str:
    """Compose accents, make spaces plain, and strip those at the ends."""
    if not text.isascii():
        text = with_plain_spaces(unicodedata.normalize("NFC", text))
    return text.strip()
