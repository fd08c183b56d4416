"""The application, and how a function becomes one of its commands."""

import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome
from wlra_compress.errors import OutputChangeWarning
from wlra_compress.options import flattened
from wlra_compress.text import printable
from wlra_compress.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def add_command(command: Callable[..., Outcome | None]) -> None:
    """Add a command that prints what `command` returns, as text or with --json."""

    @wraps(command, assigned=("__name__", "__doc__"))
    def respond(printing: options.OutputFlags, **given: Any) -> None:
        given = {k: v.expanduser() if isinstance(v, Path) else v for k, v in given.items()}
        # What the user's own model prints must not end up in the JSON.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            # The report already gives this warning.
            warnings.simplefilter("ignore", OutputChangeWarning)
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {printable(text)}")
            try:
                outcome = command(**given)
            except KeyboardInterrupt as stop:
                print("\nStopped.", *getattr(stop, "__notes__", ()))
                raise
        if outcome is not None:
            print(outcome.to_json() if printing.as_json else outcome)
            if outcome.failed:
                raise typer.Exit(1)

    printing = Parameter("printing", Parameter.KEYWORD_ONLY, annotation=options.OutputFlags)
    respond.__signature__ = Signature([*signature(command).parameters.values(), printing])  # type: ignore[attr-defined]
    app.command()(flattened(respond))


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def wlra(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    debug: options.DebugFlag = False,
) -> None:
    """Make trained PyTorch models smaller by weighted low-rank approximation.

    To see it work, with no download: wlra run demo
    """
