"""Takes a measurement in a fresh process, whose peak memory is its own, and keeps the result."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

_SCRIPTS = Path(__file__).parents[1]
CHECKOUT = _SCRIPTS.parent


def in_process(
    module: str, arguments: Sequence[object], kept: Path, checkout: Path = CHECKOUT
) -> dict[str, Any]:
    """Run `module` on the package of `checkout`, unless its result is `kept` already."""
    if not (file := Path(f"{kept}.json")).exists():
        command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
        folders = checkout.absolute(), _SCRIPTS, os.environ.get("PYTHONPATH")
        paths = {"PYTHONPATH": os.pathsep.join(str(folder) for folder in folders if folder)}
        run = subprocess.run(command, env=os.environ | paths, stdout=subprocess.PIPE, check=True)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(run.stdout.splitlines()[-1])
    return json.loads(file.read_bytes())


def respond(measure: Callable[..., dict[str, Any]]) -> None:
    """Be the other end of `in_process`."""
    print(json.dumps(measure(*sys.argv[1:])))
