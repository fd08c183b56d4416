"""The `wlra` command, with one file for each of its commands.

Those files import what needs torch inside their functions, so that help does not wait for it.
"""

import atexit
import gc
import sys
from collections.abc import Sequence

from typer.main import get_command

from wlra_compress.cli import (
    approximate,
    check_device,
    complete,
    compress,
    evaluate,
    export,
    gguf,
    inspect,
    predict,
    run,
    sweep,
)
from wlra_compress.cli.application import add_command, app
from wlra_compress.errors import Error
from wlra_compress.text import printable

_MAX_MESSAGE = 1500

add_command(run.run)
add_command(compress.compress)
add_command(predict.predict)
add_command(sweep.sweep)
add_command(evaluate.evaluate)
add_command(export.export)
add_command(gguf.gguf)
add_command(approximate.approximate)
add_command(complete.complete)
add_command(inspect.inspect)
add_command(check_device.check_device)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit. A failure is a short message, unless --debug is given."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # Python's last garbage collection would spend most of a second on torch's own objects.
    atexit.register(gc.freeze)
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
        text = _in_flags(failure, arguments)
    else:
        text = f"{type(failure).__name__}: {text.rstrip('.')}. Add --debug to see where."
    text = printable(" ".join(text.split()))
    if len(text) > _MAX_MESSAGE:
        # The cause is at the start and the fix at the end.
        return f"{text[: _MAX_MESSAGE // 2]} ... {text[-_MAX_MESSAGE // 2 :]}"
    return text


def _in_flags(error: Error, arguments: Sequence[str]) -> str:
    """Spell the options that `error` names as the command in `arguments` takes them."""
    commands = get_command(app).commands  # type: ignore[attr-defined]
    command = next((word for word in arguments if word in commands), "")
    flags = {flag for p in commands[command].params for flag in p.opts} if command else set()

    def spell(name: str, value: str | None) -> str:
        flag = f"--{name.replace('_', '-')}"
        if command == "run" and value:
            return f"--set {name}={value}"
        if flag not in flags:
            return name if value is None else f"{name}={value}"
        if value in (None, "", "True", "False"):
            return f"--no-{flag[2:]}" if value == "False" else flag
        return f"{flag} {value}"

    # The key that a message begins with is the faulty one, and may stand in a recipe's file.
    return error.spelled(spell).removeprefix("--set ")
