"""Text files as people save them: any byte-order mark, any line ending."""

import codecs
from pathlib import Path

from wlra_compress.errors import Error, wrap_errors

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def read_text(path: Path, max_bytes: int) -> str:
    """Return the content of `path` with "\\n" line endings. An unmarked file must be UTF-8."""
    with wrap_errors(f"Could not read {path}", "Check the path."), path.open("rb") as file:
        content = file.read(max_bytes + 1)
    if len(content) > max_bytes:
        raise Error(f"{path} is over the limit of {max_bytes:,} bytes. Pass a shorter file.")
    encoding = next((name for marks, name in _MARKS.items() if content.startswith(marks)), "utf-8")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as cause:
        line = content.count(b"\n", 0, cause.start) + 1
        raise Error(
            f"Line {line} of {path} is not {encoding.upper()} text. Save the file as UTF-8."
        ) from cause
    if "\0" in text:
        raise Error(f"{path} holds zero bytes, so it is not UTF-8 text. Save the file as UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
