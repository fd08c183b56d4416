"""Runs a function in real processes that form a gloo group on loopback."""

import importlib
import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

ROOT = Path(__file__).resolve().parents[1]


def run_processes(function, count, folder, timeout=180):
    """Call the module-level `function(rank, count, folder)` in `count` processes.

    Returns what each call returned, or None for a process that exited on purpose.
    """
    module = function.__module__
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    if sys.platform == "darwin":
        environment["GLOO_SOCKET_IFNAME"] = "lo0"
    command = [sys.executable, "-m", __name__, module, function.__name__, str(folder), str(count)]
    children = [
        subprocess.Popen([*command, str(rank)], cwd=ROOT, env=environment) for rank in range(count)
    ]
    try:
        codes = [child.wait(timeout) for child in children]
    finally:
        for child in children:
            child.kill()
    assert codes == [0] * count
    files = [Path(folder) / f"returned-{rank}.pt" for rank in range(count)]
    return [torch.load(file, weights_only=True) if file.exists() else None for file in files]


if __name__ == "__main__":
    module, name, folder, count, rank = sys.argv[1:]
    function = getattr(importlib.import_module(module), name)
    dist.init_process_group(
        "gloo",
        init_method=(Path(folder) / "rendezvous").as_uri(),
        rank=int(rank),
        world_size=int(count),
        timeout=timedelta(seconds=120),
    )
    returned = function(int(rank), int(count), Path(folder))
    torch.save(returned, Path(folder) / f"returned-{rank}.pt")
    # A group that has lost a member cannot shut down in good order.
    os._exit(0)
