"""The choice of a path, the cache of compiled code, and the instruction sets of others."""

import subprocess
import sys

import llvmlite.binding as llvm
import pytest
import torch

import wlra_compress as wlra
from tests.models import mlp
from tests.processes import ROOT
from wlra_compress import kernels
from wlra_compress.kernels import compiler, library
from wlra_compress.kernels.targets import TARGETS

SMALL = "pictures.quantize"


def test_the_default_is_the_fastest_and_using_puts_it_back():
    with kernels.using("torch"):
        assert not library.is_on()
    assert kernels.current_path() == kernels.paths()[0] != "torch"


def test_a_path_that_cannot_run_is_refused_at_every_call():
    small = wlra.compress(mlp(), method="svd", bits=4).model
    with kernels.using("torch"):
        library.state.choose("avx1024")
        for _ in range(2):
            with pytest.raises(wlra.Error, match=r"WLRA_KERNEL='avx1024' .* one of: .*torch"):
                small(torch.randn(1, 24))


def test_cached_code_runs_without_numba_on_the_path_that_is_set(monkeypatch):
    with kernels.using("portable"):
        assert library.state.functions["products.multiply"]
    monkeypatch.setenv("WLRA_KERNEL", " PORTABLE")
    program = """
import sys, torch
from tests.kernels.cases import kernels, random_matrix, values
from wlra_compress.kernels.calls import KernelWeights
matrix, x = random_matrix(40, 70, 3), torch.randn(5, 70)
assert torch.allclose(KernelWeights([[matrix]]).multiply(x), x @ values(matrix).float().T, 0, 1e-3)
assert kernels.current_path() == "portable" and "numba" not in sys.modules
"""
    child = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True)
    assert (child.returncode, child.stderr) == (0, b"")


def test_it_compiles_once_and_again_if_the_file_is_damaged(monkeypatch, tmp_path, capsys):
    def compiles():
        assert library.Functions("portable")[SMALL]
        return f"compiling {SMALL}" in capsys.readouterr().err

    monkeypatch.setattr(library, "_cache_folder", lambda: tmp_path / "new")
    assert [compiles(), compiles()] == [True, False]
    (file,) = (tmp_path / "new").iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert [compiles(), compiles()] == [True, False]
    # Nothing can be written below a file.
    monkeypatch.setattr(library, "_cache_folder", lambda: file / "below")
    assert [compiles(), compiles()] == [True, True]


@pytest.mark.parametrize(
    ("path", "triple", "instruction"),
    [
        ("neon", "aarch64-unknown-linux-gnu", "sdot"),
        ("avxvnni", "x86_64-unknown-linux-gnu", "vpdpbusd"),
    ],
)
def test_the_product_compiles_for_other_processors(path, triple, instruction):
    llvm.initialize_all_targets(), llvm.initialize_all_asmprinters()
    machine = library.machine(path, triple)
    module = compiler.optimized("products.multiply", TARGETS[path], machine)
    assert instruction in machine.emit_assembly(module)
