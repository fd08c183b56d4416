"""Times contenders in turns, so that a busy spell on the machine hits them alike."""

import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch


def timed(work: Callable[[], object], device: torch.device | str = "cpu") -> float:
    """Return the seconds that one call takes, with what it queues on `device`."""
    _wait_for(device)
    start = time.perf_counter()
    work()
    _wait_for(device)
    return time.perf_counter() - start


def medians(
    contenders: Mapping[str, Callable[[], object]],
    rounds: int = 5,
    device: torch.device | str = "cpu",
    pause: float = 0,
) -> dict[str, float]:
    """Return each contender's median seconds over `rounds` turns, after one turn to warm up.

    A `pause` before each call lets the idle threads of the last library stop spinning.
    """

    def turn(work: Callable[[], object]) -> float:
        if pause:
            time.sleep(pause)
        return timed(work, device)

    turns = [{name: turn(work) for name, work in contenders.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(times[name] for times in turns[1:]) for name in contenders}


def repeated(work: Callable[[], object], calls: int) -> Callable[[], object]:
    """Return work that takes long enough to time."""
    return lambda: [work() for _ in range(calls)]


def peak_bytes() -> int:
    """Return the peak resident memory of this process, on Linux."""
    # getrusage would count what the parent process held when it started this one.
    return resident_bytes()["VmHWM"]


def resident_bytes(process: int | str = "self") -> dict[str, int]:
    """Return the sizes in Linux's status of a process, such as VmRSS and RssAnon."""
    sizes = re.findall(r"(\w+):\s+(\d+) kB", Path(f"/proc/{process}/status").read_text())
    return {name: int(size) * 1024 for name, size in sizes}


def _wait_for(device: torch.device | str) -> None:
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize(device)
