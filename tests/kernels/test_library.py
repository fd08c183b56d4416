"""The choice of a path, and life without the compiled library."""

import warnings

import pytest
import torch

import wlra_compress as wlra
from tests.kernels.cases import needs_kernel
from tests.models import assert_near, mlp
from wlra_compress import kernels
from wlra_compress.kernels import library


@pytest.fixture
def reopen(monkeypatch):
    def opened(setting="", **arguments):
        monkeypatch.setenv("WLRA_KERNEL", setting)
        for name, value in vars(library.open_library(**arguments)).items():
            monkeypatch.setattr(library.state, name, value)

    return opened


@pytest.fixture(scope="module")
def small():
    return wlra.compress(mlp(), method="svd", bits=4).model


@pytest.mark.parametrize("name", kernels.paths())
def test_the_setting_forces_a_path(reopen, name):
    reopen(f" {name.upper()}")
    assert kernels.current_path() == name
    assert library.is_on() == (name != "torch")


@needs_kernel
def test_the_default_is_the_fastest_and_using_puts_it_back(reopen):
    reopen()
    with kernels.using("torch"):
        assert not library.is_on()
    assert kernels.current_path() == kernels.paths()[0] != "torch"


def test_a_path_that_cannot_run_is_refused_at_every_call(reopen, small):
    reopen("avx1024")
    for _ in range(2):
        with pytest.raises(wlra.Error, match=r"WLRA_KERNEL='avx1024' .* Choose one of: .*torch"):
            small(torch.randn(1, 24))


@pytest.mark.parametrize(("content", "cause"), [(None, "not built"), (b"junk", "cannot be loaded")])
def test_without_the_library_the_first_slow_call_says_why(reopen, small, tmp_path, content, cause):
    x, file = torch.randn(5, 24), tmp_path / "library"
    expected = small(x)
    if content:
        file.write_bytes(content)
    reopen(file=file)
    with pytest.warns(wlra.SlowKernelWarning, match=f"{cause}.*Install a C compiler") as caught:
        assert_near(small(x), expected)
        assert_near(wlra.for_inference(small)(x), expected, 0.02)
    assert len(caught) == 1
    reopen("torch", file=file)
    with warnings.catch_warnings(action="error"):
        assert_near(small(x), expected)
