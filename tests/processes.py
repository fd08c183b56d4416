"""Runs a function in real processes that form a gloo group on loopback."""

import multiprocessing
import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

ROOT = Path(__file__).resolve().parents[1]

# Each child is forked from one server, which has done the slow imports and has computed nothing.
_CONTEXT = multiprocessing.get_context("forkserver" if sys.platform == "linux" else "spawn")
multiprocessing.set_forkserver_preload(["pytest", "torch", "torch._dynamo"])


def run_processes(function, count, folder, timeout=180):
    """Call the module-level `function(rank, count, folder)` in `count` processes.

    Returns what each call returned, or None for a process that exited on purpose.
    """
    calls = [(function, rank, count, Path(folder)) for rank in range(count)]
    children = [_CONTEXT.Process(target=_run, args=call) for call in calls]
    for child in children:
        child.start()
    try:
        for child in children:
            child.join(timeout)
        codes = [child.exitcode for child in children]
    finally:
        for child in children:
            child.kill()
    assert codes == [0] * count
    files = [Path(folder) / f"returned-{rank}.pt" for rank in range(count)]
    return [torch.load(file, weights_only=True) if file.exists() else None for file in files]


def _run(function, rank, count, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo",
        init_method=(folder / "rendezvous").as_uri(),
        rank=rank,
        world_size=count,
        timeout=timedelta(seconds=120),
    )
    torch.save(function(rank, count, folder), folder / f"returned-{rank}.pt")
    # A group that has lost a member cannot shut down in good order.
    os._exit(0)
