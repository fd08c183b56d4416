"""`wlra check-device`: run every public call on a device, beside the CPU."""

from dataclasses import asdict
from typing import Annotated

from typer import Argument, Option

from wlra_compress.cli.outcome import Outcome
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.text import table

LEAST_WIDTH = 24


def check_device(
    name: Annotated[str, Argument(metavar="DEVICE", help="cuda, cuda:1, mps or another.")],
    width: Annotated[
        int, Option(metavar="N", help="That of the random models and matrices.")
    ] = 512,
) -> Outcome:
    """Check and time every public call on a device, against the CPU.

    \b
    wlra check-device cuda
    """
    import torch

    from wlra_compress.cli.device_checks import checks, run_check
    from wlra_compress.progress import track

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
