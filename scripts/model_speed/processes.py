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
        run = subprocess.run(
            command, env=environment_for(checkout), stdout=subprocess.PIPE, check=True
        )
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(run.stdout.splitlines()[-1])
    return json.loads(file.read_bytes())


def environment_for(checkout: Path) -> dict[str, str]:
    """Return the variables with which a process imports these scripts and that `checkout`."""
    folders = checkout.absolute(), _SCRIPTS, os.environ.get("PYTHONPATH")
    return os.environ | {"PYTHONPATH": os.pathsep.join(str(each) for each in folders if each)}


def respond(measure: Callable[..., dict[str, Any]]) -> None:
    """Be the other end of `in_process`."""
    print(json.dumps(measure(*sys.argv[1:])))
