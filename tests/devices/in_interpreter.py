"""The Triton kernels under TRITON_INTERPRET=1. `test_in_own_process.py` runs this file."""

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.kernels.cases import assert_triton_matches
from tests.models import assert_near
from wlra_compress.cli import device_checks, main
from wlra_compress.kernels import calls, gpu

pytest.importorskip("triton")


@pytest.fixture
def as_a_gpu(monkeypatch):
    """Give the names of the kernels that are launched, with the CPU in a GPU's place."""
    launched, launch = [], gpu._launch
    monkeypatch.setattr(gpu, "DEVICES", {"cpu"})
    monkeypatch.setattr(calls, "can_take", lambda input: False)
    monkeypatch.setattr(gpu, "_launch", lambda *args: (launched.append(args[0]), launch(*args)))
    yield launched
    gpu._passes.cache_clear()


@pytest.mark.parametrize("bits", range(1, 9))
def test_both_kernels_match_the_oracle(bits):
    assert_triton_matches(37, 70 if bits % 4 else 96, bits, "cpu", torch.float32, [1, 18, 65])


def small_model():
    model, x = nn.Sequential(nn.Linear(40, 33)), torch.randn(100, 40)
    return wlra.compress(model, x, bits=3, distill_epochs=0).model, x


SMALL, X = small_model()
PLAIN = wlra.to_torch(SMALL)


@pytest.mark.parametrize(("rows", "kernel"), [(2, "multiply"), (100, "unpack_rows")])
def test_a_layer_takes_one_launch_and_has_a_gradient(rows, kernel, as_a_gpu):
    inputs = [X[:rows].clone().requires_grad_() for _ in range(2)]
    SMALL(inputs[0])
    as_a_gpu.clear()
    # In place, as in ReLU(inplace=True).
    found, expected = SMALL(inputs[0]).relu_(), PLAIN(inputs[1]).relu_()
    assert as_a_gpu == [kernel]
    assert_near(found, expected)
    (found.square().sum() + expected.square().sum()).backward()
    assert_near(inputs[0].grad, inputs[1].grad)


def write_zeros(name, programs, tiling, tensors, *_):
    tensors[0].zero_()


def test_wrong_kernels_are_noticed_and_not_used(as_a_gpu, monkeypatch):
    monkeypatch.setattr(gpu, "_launch", write_zeros)
    with pytest.warns(wlra.SlowKernelWarning, match="wrong results"):
        assert_near(SMALL(X[:2]), PLAIN(X[:2]))


def test_the_check_of_a_device_fails_once_triton_has_fallen_back(as_a_gpu, monkeypatch, capsys):
    name = "packed layers, to_torch"
    check = device_checks.checks()[name]
    monkeypatch.setattr(device_checks, "checks", lambda: {name: check})
    found = device_checks.run_check(check, torch.device("cpu"), 24)
    assert (found.failure, "multiply" in as_a_gpu) == ("", True)
    assert found.error < 1e-4
    gpu._passes.cache_clear()
    monkeypatch.setattr(gpu, "_launch", write_zeros)
    with pytest.raises(SystemExit) as exit:
        main(["check-device", "cpu", "--width", "24"])
    assert exit.value.code == 1
    assert "without the Triton kernels" in "".join(capsys.readouterr())
