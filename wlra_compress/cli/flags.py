"""Rewrites the library's messages, which name Python arguments, for someone who types flags."""

import re
from collections.abc import Sequence

from typer.main import get_command

from wlra_compress.cli.commands import app

_SIZES = re.compile(r"(exactly one of |also join |Got: )[a-z_, ]+(?![a-z_=])")


def in_flags(message: str, arguments: Sequence[str]) -> str:
    """Turn keep=0.25 into --keep 0.25, for each flag of the command in `arguments`."""
    commands = get_command(app).commands  # type: ignore[attr-defined]
    name = next((word for word in arguments if word in commands), None)
    if name is None:
        return message
    if name == "run":
        # A recipe has keys, which --set changes.
        return re.sub(r"\b(as in|or|[Pp]ass|with) (?=[a-z_]+=[^ .])", r"\1 --set ", message)
    options = (flag for parameter in commands[name].params for flag in parameter.opts)
    flags = {flag[2:].replace("-", "_"): flag for flag in options if flag.startswith("--")}

    def assignment(match: re.Match[str]) -> str:
        if (flag := flags.get(match[1])) is None:
            return match[0]
        if match[2] in ("True", "False"):
            return flag if match[2] == "True" else f"--no-{flag[2:]}"
        return f"{flag} " if match[2] is None else flag

    def named(match: re.Match[str]) -> str:
        return flags.get(match[0], match[0])

    message = _SIZES.sub(lambda sizes: re.sub(r"\b[a-z_]+\b", named, sizes[0]), message)
    message = re.sub(
        r"(?<![\w./'-])([a-z_]+)=(True|False|(?=[ ;,]|\.(?!\d)|$))?", assignment, message
    )
    return re.sub(r"(?<![\w./'-])[a-z]+_[a-z_]+(?![\w'/=]|\.\w)", named, message)
