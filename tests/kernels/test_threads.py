import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.kernels.cases import random_matrix
from tests.processes import ROOT
from wlra_compress.kernels.calls import KernelWeights

START = """
import os, re, torch
def runtimes():
    return set(re.findall(r"/\\S*lib[gi]?omp\\S*", open("/proc/self/maps").read()))
def threads():
    return len(os.listdir("/proc/self/task"))
before = runtimes()
from tests.kernels.cases import random_matrix
from wlra_compress.kernels.calls import KernelWeights
torch.set_num_threads(1)
weights, x = KernelWeights([[random_matrix(2000, 512, 4)]]), torch.randn(1, 512)
expected = weights.multiply(x)
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's /proc")


def run(program):
    subprocess.run([sys.executable, "-c", START + program], cwd=ROOT, check=True, timeout=120)


@pytest.mark.parametrize("rows", [1, 40, 500])
def test_the_number_of_threads_changes_no_bit(path, rows):
    weights, x = KernelWeights([[random_matrix(700, 300, 5)]]), torch.randn(rows, 300)
    expected = weights.multiply(x)
    for threads in (2, 5):
        torch.set_num_threads(threads)
        assert torch.equal(weights.multiply(x), expected)


def test_calls_from_several_threads():
    torch.set_num_threads(2)
    weights = KernelWeights([[random_matrix(900, 64, 4), random_matrix(64, 500, 6)]])
    inputs = [torch.randn(1 + index % 9, 500) for index in range(200)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(weights.multiply, inputs))
    assert all(map(torch.equal, found, map(weights.multiply, inputs)))


@on_linux
def test_it_runs_on_torchs_own_threads():
    run("""
torch.set_num_threads(3)
alone = threads()
weights.multiply(x)
assert threads() == alone + 2
torch.ones(10**6).add_(1)
assert threads() == alone + 2 and runtimes() == before
""")


@on_linux
def test_a_child_computes_after_its_parent_has_used_threads():
    run("""
import signal
torch.set_num_threads(2)
weights.multiply(x)
if not (child := os.fork()):
    signal.alarm(60)
    os._exit(0 if torch.equal(weights.multiply(x), expected) else 1)
assert os.waitpid(child, 0)[1] == 0 and torch.equal(weights.multiply(x), expected)
""")
