"""The examples in recipes/ run as a user would run them."""

import os
import re
import runpy
import subprocess
import sys

import pytest

from tests.processes import ROOT


def final_accuracy(printed):
    return float(re.findall(r"([\d.]+)%", printed)[-1])


@pytest.mark.parametrize(
    "path", sorted((ROOT / "recipes").glob("*.py")), ids=lambda path: path.name
)
def test_a_recipe_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [path.name])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    if "accuracy" in printed:
        assert final_accuracy(printed) > 90


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_the_training_loop_runs_under_torchrun(tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    run = subprocess.run(
        [*torchrun, *loopback, ROOT / "recipes" / "training_loop.py", tmp_path],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("accuracy") == 1
    assert final_accuracy(run.stdout) > 90
