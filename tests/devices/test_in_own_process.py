"""The stand-in device and Triton's interpreter change torch for good, so they get a process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.mark.parametrize("file", ["on_stand_in.py", "in_interpreter.py"])
def test_passes(file):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", HERE / file]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    run = subprocess.run(command, cwd=HERE.parents[1], env=environment, capture_output=True)
    if run.returncode == pytest.ExitCode.NO_TESTS_COLLECTED:
        pytest.skip(run.stdout.decode())
    assert run.returncode == 0, (run.stdout + run.stderr).decode()
