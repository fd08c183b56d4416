"""`wlra check-device`: run every public call on a device, beside the CPU."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.cli.jobs.device_checks import DeviceTrial, checks
from wlra_compress.cli.jobs.outcome import Outcome
from wlra_compress.errors import Error, SlowKernelWarning, quoted, wrap_errors
from wlra_compress.progress import track
from wlra_compress.text import table

LEAST_WIDTH = 24
_WORSE, _NOISE = 1.5, 0.01
"""Quantization magnifies differences in the last digit, so errors are compared, and not outputs."""


@dataclass(frozen=True)
class Run:
    error: float
    seconds: float
    failure: str = ""

    def agrees_with(self, reference: "Run") -> bool:
        return self.error <= _WORSE * reference.error + _NOISE


def run_check(check: Callable[[DeviceTrial], float], device: torch.device, width: int) -> Run:
    with TemporaryDirectory() as folder, seeded(0, device), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", SlowKernelWarning)
        trial, start = DeviceTrial(device, width, Path(folder)), time.perf_counter()
        try:
            return Run(check(trial), time.perf_counter() - start)
        except Exception as failure:
            return Run(float("nan"), 0, quoted(failure))


def check_device(name: str, width: int) -> Outcome:
    with wrap_errors(f"The device {name!r} cannot be used", "Try cuda, cuda:1 or mps."):
        device = torch.zeros(1, device=name).device
    if width < LEAST_WIDTH or width % 2:
        raise Error(f"`width={width}` is not valid. Pass an even number, {LEAST_WIDTH} or more.")
    rows, data, problems = [], {}, []
    for label, check in track(checks().items(), "Checking", show=True):
        # The first run on a device loads and compiles its kernels.
        run_check(check, device, LEAST_WIDTH)
        cpu, found = (run_check(check, each, width) for each in (torch.device("cpu"), device))
        if not (agrees := found.agrees_with(cpu)):
            problems.append(f"{label}: {found.failure or cpu.failure or 'its error is too large'}")
        speed = f"{cpu.seconds / found.seconds:.2f}x" if found.seconds else ""
        errors = f"{cpu.error:.3g}", f"{found.error:.3g}"
        rows.append([label, "ok" if agrees else "FAILED", *errors, f"{cpu.seconds:.2f}", speed])
        data[label] = {"agrees": agrees, "cpu": asdict(cpu), "device": asdict(found)}
    verdict = f"{len(rows) - len(problems)} of {len(rows)} checks on {device} agree with the CPU."
    header = ["call", "result", "CPU error", "its error", "CPU seconds", "its speed"]
    facts = {"device": str(device), "torch": torch.__version__, "checks": data}
    return Outcome([verdict, table(header, rows)], facts, problems, failed=bool(problems))
