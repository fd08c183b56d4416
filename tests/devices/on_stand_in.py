"""What a GPU would refuse or be slow at. `test_in_own_process.py` runs this file."""

import json

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence

import wlra_compress as wlra
from tests.models import Wired, assert_near, assert_same_statistics, examples, mlp
from wlra_compress.cli import device_checks, main
from wlra_compress.cli.check_device import LEAST_WIDTH
from wlra_compress.cli.device_checks import CheckResult, checks, run_check
from wlra_compress.layers.sites import convolution
from wlra_compress.quantization import feedback
from wlra_compress.quantization.feedback import Levels, round_with_feedback
from wlra_compress.quantization.weighting import Weighting

if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
    pytest.skip("this torch cannot add a device from Python", allow_module_level=True)

from tests.devices import stand_in
from tests.devices.stand_in import DEVICE

CPU = torch.device("cpu")


def test_it_refuses_what_cuda_and_mps_refuse():
    there = torch.ones(2, 2, device=DEVICE)
    with pytest.raises(RuntimeError, match="expected all tensors"):
        there + torch.ones(2, 2)
    with pytest.raises(RuntimeError, match="generator"):
        there.normal_(generator=torch.Generator())
    with stand_in.like_mps():
        with pytest.raises(TypeError, match="float64"):
            there.double()
        with pytest.raises(NotImplementedError):
            torch.linalg.eigh(there)


@pytest.mark.parametrize("name", checks())
def test_every_public_call_agrees_with_the_cpu(name):
    expected = run_check(checks()[name], CPU, LEAST_WIDTH)
    with stand_in.like_mps():
        found = run_check(checks()[name], DEVICE, LEAST_WIDTH)
    assert (found.failure, expected.failure) == ("", "")
    assert found.agrees_with(expected)


@pytest.mark.parametrize("name", ["approximate, auto", "approximate, varpro", "compress, entropy"])
def test_calls_that_use_float64_where_there_is_any(name):
    runs = (run_check(checks()[name], on, LEAST_WIDTH) for on in (DEVICE, CPU))
    assert CheckResult.agrees_with(*runs)


def test_the_command_names_what_fails(monkeypatch, capsys):
    def mixes(trial):
        return float((trial.inputs + trial.inputs.cpu()).sum())

    monkeypatch.setattr(device_checks, "checks", lambda: {"fold": checks()["fold"], "mixes": mixes})
    with pytest.raises(SystemExit) as exit:
        main(["check-device", stand_in.NAME, "--width", "24", "--json"])
    found = json.loads(capsys.readouterr().out)["checks"]
    assert (exit.value.code, found["fold"]["agrees"], found["mixes"]["agrees"]) == (1, True, False)
    assert "expected all tensors" in found["mixes"]["device"]["failure"]


@pytest.mark.parametrize("method", ["auto", "svd_w"])
def test_calibration_copies_few_patches_at_once(method, monkeypatch):
    model = nn.Sequential(nn.Conv2d(8, 8, 5), nn.ReLU(), nn.Conv2d(8, 8, 5), nn.Flatten())
    data = torch.randn(8, 8, 20, 20), torch.randint(9, (8,))
    expected = wlra.calibrate(model, data, method=method)
    monkeypatch.setattr(convolution, "PATCH_NUMBERS", most := 16 * 16 * 8 * 25)
    stand_in.largest.clear()
    found = wlra.calibrate(model.to(DEVICE), data, method=method, device="cpu")
    assert_same_statistics(found, expected, 1e-4)
    wlra.compress(model, data, method=method, rank=2)
    # One copy is the vector of noise for sampled labels.
    del stand_in.largest["_to_copy"]
    assert max(stand_in.largest.values()) <= most


def test_feedback_takes_few_launches_and_loses_little_by_it(monkeypatch):
    """It is rounded 8 entries at a time on each side, as a matrix of 4,096 is."""
    side = 500
    monkeypatch.setattr(feedback, "_STEPS", side // 7)
    matrix, mixing = torch.randn(side, side), torch.randn(2, side, side)
    covariances = mixing * 0.99 ** torch.arange(side) @ mixing.mT

    def loss(device):
        rows, columns = (Weighting.of(each.to(device)) for each in covariances)
        values, scales = matrix.to(device), torch.full((side, side), 0.4, device=device)
        stand_in.launches.clear()
        error = round_with_feedback(values, scales, Levels(8), rows, columns).cpu() - matrix
        return (covariances[0] @ error @ covariances[1] * error).sum()

    assert loss(CPU) * 1.2 > loss(DEVICE)
    # Launches grow with the diagonals of tiles, of which a side of 4,096 has 127, and this 15.
    assert stand_in.launches.total() * 127 / 15 < 30_000


def test_batch_norm_is_folded_under_tf32(monkeypatch):
    norm = nn.BatchNorm2d(16)
    norm.running_var.uniform_(0.5, 2)
    model = nn.Sequential(nn.Conv2d(3, 16, 3), norm, nn.ReLU(), nn.Conv2d(16, 4, 3)).eval()
    with stand_in.with_tf32():
        fast = wlra.for_inference(model.to(DEVICE), torch.randn(4, 3, 8, 8))
    assert not any(isinstance(module, nn.BatchNorm2d) for module in fast.modules())


@pytest.mark.parametrize("through_forward", [False, True])
def test_lengths_stay_on_the_cpu(through_forward):
    def wiring(self, x, lengths):
        packed = pack_padded_sequence(self.first(x), lengths, batch_first=True)
        return self.last(packed.data[: len(x)])

    model = Wired(wiring, first=nn.Linear(24, 24), last=nn.Linear(24, 4)).to(DEVICE)
    batch = {"x": torch.randn(16, 3, 24), "lengths": torch.full((16,), 3)}
    forward = (lambda m, b: m(b["x"].to(DEVICE), b["lengths"])) if through_forward else None
    assert wlra.compress(model, [batch] * 2, rank=4, forward=forward).report.shrink > 1


def test_a_loss_gets_the_teachers_output_on_the_students_device():
    teacher, student, devices = mlp(), mlp().to(DEVICE), set()

    def loss(mine, theirs):
        devices.add(theirs.device.type)
        return (mine - theirs).square().mean()

    wlra.finetune(student, examples()[0], teacher=teacher, loss=loss)
    assert devices == {stand_in.NAME}


def test_float64_targets_reach_mps_as_float32():
    model, data = mlp(), (examples()[0], torch.randn(96, 4, dtype=torch.float64))
    expected = wlra.evaluate(model, data).loss
    with stand_in.like_mps():
        assert wlra.evaluate(model.to(DEVICE), data).loss == pytest.approx(expected, 1e-5)
        assert wlra.compress(model, data, rank=4).report.shrink > 1


def test_a_compressed_head_fetches_its_inputs_under_a_device_map(tmp_path):
    pytest.importorskip("accelerate")
    from tests.hosts.families import batch, dense, hf, logits

    small = wlra.compress(dense("llama"), [batch()], bits=4, distill_epochs=0).model
    small.save_pretrained(tmp_path)
    places = {"model": f"{stand_in.NAME}:0", "lm_head": "cpu:0"}
    model = hf.AutoModelForCausalLM.from_pretrained(tmp_path, device_map=places)
    assert {p.device.type for p in model.lm_head.parameters()} == {"cpu"}
    assert_near(logits(model).cpu(), logits(small), 0.02)
