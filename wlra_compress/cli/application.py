"""The application, and how a function becomes one of its commands."""

import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from wlra_compress.cli import options
from wlra_compress.cli.outcome import Outcome
from wlra_compress.errors import OutputChangeWarning
from wlra_compress.options import flattened
from wlra_compress.text import printable
from wlra_compress.version import __version__

if TYPE_CHECKING:
    from wlra_compress.tasks.readers.models import Source
    from wlra_compress.tasks.settings import Settings

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def add_command(job: Callable[..., Outcome | None]) -> None:
    """Add a command that prints what `job` returns, as text or with --json."""

    @wraps(job, assigned=("__name__", "__doc__"))
    def respond(printing: options.Printing, **given: Any) -> None:
        given = {k: v.expanduser() if isinstance(v, Path) else v for k, v in given.items()}
        # What the user's own model prints must not end up in the JSON.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            # The report has this one.
            warnings.simplefilter("ignore", OutputChangeWarning)
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {printable(text)}")
            try:
                outcome = job(**given)
            except KeyboardInterrupt as stop:
                print("\nStopped.", *getattr(stop, "__notes__", ()))
                raise
        if outcome is not None:
            print(outcome.to_json() if printing.as_json else outcome)
            if outcome.failed:
                raise typer.Exit(1)

    printing = Parameter("printing", Parameter.KEYWORD_ONLY, annotation=options.Printing)
    respond.__signature__ = Signature([*signature(job).parameters.values(), printing])  # type: ignore[attr-defined]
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
    debug: bool = options.DEBUG,
) -> None:
    """Make trained PyTorch models smaller by weighted low-rank approximation.

    To see it work, with no download: wlra run demo
    """


def source_and_settings(context: typer.Context) -> tuple["Source", "Settings"]:
    """Gather the command's parameters that name the model, and those that are settings."""
    from wlra_compress.tasks.readers.models import Source
    from wlra_compress.tasks.settings import Settings

    given: dict[str, Any] = {key: v for key, v in context.params.items() if v not in (None, ())}
    source = Source(given["model"], given.get("factory"), given.get("length"))
    return source, Settings.checked({k: v for k, v in given.items() if k in Settings.model_fields})
