"""The `wlra` command."""

import sys
from collections.abc import Sequence

from wlra_compress.cli.commands import app
from wlra_compress.cli.flags import in_flags
from wlra_compress.errors import Error
from wlra_compress.tables import printable

_MAX_MESSAGE = 1500


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit. A failure is a short message, unless --debug is given."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        app(arguments, prog_name="wlra")
    except Exception as failure:
        if "--debug" in arguments:
            raise
        print(f"Error: {_message(failure, arguments)}", file=sys.stderr)
        sys.exit(1)


def _message(failure: Exception, arguments: Sequence[str]) -> str:
    text = str(failure)
    if isinstance(failure, Error):
        text = in_flags(text, arguments)
    else:
        text = f"{type(failure).__name__}: {text.rstrip('.')}. Add --debug to see where."
    text = printable(" ".join(text.split()))
    if len(text) > _MAX_MESSAGE:
        # The cause is at the start and the fix at the end.
        return f"{text[: _MAX_MESSAGE // 2]} ... {text[-_MAX_MESSAGE // 2 :]}"
    return text
