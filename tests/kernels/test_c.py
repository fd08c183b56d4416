"""Runs `driver.c` where Python cannot follow: under sanitizers, and on an emulated Arm."""

import shutil
import subprocess

import pytest

from tests.kernels.cases import COMPILED, needs_kernel
from tests.processes import ROOT

SOURCES = ROOT / "wlra_compress" / "kernels" / "csrc"
ARM_COMPILER, QEMU = "aarch64-linux-gnu-gcc", "qemu-aarch64"


def built(folder, compiler, *flags):
    files = [*sorted(SOURCES.glob("*.c")), ROOT / "tests" / "kernels" / "driver.c"]
    strict = "-std=gnu11", "-Wall", "-Wextra", "-Werror", f"-I{SOURCES}"
    command = [compiler, *strict, *flags, *files, "-lm", "-pthread", "-o", folder / "driver"]
    subprocess.run(command, check=True)
    return folder / "driver"


def paths_that_pass(*command):
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return tuple(run.stdout.split())


@needs_kernel
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_no_path_reads_or_writes_out_of_bounds(tmp_path):
    checks = "-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-DUNROLLED="
    assert paths_that_pass(built(tmp_path, "cc", *checks), "150") == COMPILED


@pytest.mark.skipif(
    not all(map(shutil.which, (ARM_COMPILER, QEMU))),
    reason="needs Debian's gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user",
)
def test_arm_with_and_without_dot_products(tmp_path):
    driver = built(tmp_path, ARM_COMPILER, "-O3", "-static")
    assert paths_that_pass(QEMU, "-cpu", "neoverse-n1", driver, "150") == ("neon", "portable")
    assert paths_that_pass(QEMU, "-cpu", "cortex-a53", driver, "10") == ("portable",)
