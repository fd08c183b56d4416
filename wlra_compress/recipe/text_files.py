"""Text files as people save them: any byte-order mark, any line ending."""

import codecs
import gzip
import re
from pathlib import Path

from wlra_compress.errors import Error, wrap_errors

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_SAMPLE = 4096


def read_text(path: Path, max_bytes: int) -> str:
    """Return the content of `path` with "\\n" line endings. An unmarked file must be UTF-8."""
    content = _content(path, max_bytes)
    return _decoded(content, _marked(content) or "utf-8", path, "Save the file as UTF-8.")


def read_data_text(path: Path, max_bytes: int, encoding: str | None) -> tuple[str, list[str]]:
    """Read a data file in its `encoding`, or in the likely one. Any guess comes as a note."""
    content, notes = _content(path, max_bytes), []
    if not (encoding := encoding or _marked(content)):
        encoding = _likely(content)
        if encoding != "utf-8":
            notes.append(f"It is not UTF-8, and is read as {encoding}.")
    fix = "Save the file as UTF-8, or name its encoding, as in `encoding=shift_jis`."
    return _decoded(content, encoding, path, fix), notes


def _content(path: Path, max_bytes: int) -> bytes:
    with wrap_errors(f"Could not read {path}", "Check the path."), path.open("rb") as file:
        packed = file.peek(2).startswith(b"\x1f\x8b")
        content = (gzip.GzipFile(fileobj=file) if packed else file).read(max_bytes + 1)
    if len(content) > max_bytes:
        raise Error(f"{path} is over the limit of {max_bytes:,} bytes. Pass a shorter file.")
    return content


def _marked(content: bytes) -> str | None:
    return next((name for marks, name in _MARKS.items() if content.startswith(marks)), None)


def _likely(content: bytes) -> str:
    even, odd = (content[start:_SAMPLE:2] for start in (0, 1))
    if max(even.count(0), odd.count(0)) > len(even) / 2 > 4 * min(even.count(0), odd.count(0)):
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    text = content.decode("utf-8", "surrogateescape")
    # Western text has its accents one by one, and other alphabets have whole words of high bytes.
    is_western = not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}", content)
    has_utf8 = re.search("[\x80-\udc7f\udd00-\U0010ffff]", text)
    return "cp1252" if is_western and not text.isascii() and not has_utf8 else "utf-8"


def _decoded(content: bytes, encoding: str, path: Path, fix: str) -> str:
    try:
        text = content.decode(encoding)
    except LookupError as cause:
        raise Error(f"`encoding={encoding!r}` is unknown. Try utf-8, cp1252 or gbk.") from cause
    except UnicodeDecodeError as cause:
        line = content.count(b"\n", 0, cause.start) + 1
        raise Error(f"Line {line} of {path} is not {encoding.upper()} text. {fix}") from cause
    if "\0" in text:
        raise Error(f"{path} holds zero bytes, so it is not UTF-8 text. {fix}")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def with_plain_spaces(text: str) -> str:
    """Replace no-break spaces, and drop the invisible marks that copying leaves behind."""
    return re.sub("[\u200b\ufeff]", "", re.sub("[\u00a0\u202f\u2007]", " ", text))
