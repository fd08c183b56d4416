"""What a CPU, the meta device and stand-ins can show of the work on other devices."""

import copy
from types import SimpleNamespace

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import METHODS, assert_near, examples, mlp
from wlra_compress.calibration.memory import cgroup_headrooms
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.change import divergence
from wlra_compress.calibration.running.losses import Loss
from wlra_compress.calibration.running.modes import calibration_mode, seeded
from wlra_compress.calibration.sampled_labels import sampled_gradients
from wlra_compress.distributed import wire_device
from wlra_compress.lowrank.solvers import SOLVERS
from wlra_compress.training.scaling import LossScale


@pytest.mark.parametrize(
    ("backends", "local", "expected"),
    [
        ("cpu:gloo,cuda:gloo", "cuda:1", "cpu"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cpu"),
        ("cuda:nccl", "cuda:1", "cuda:1"),
        ("cuda:nccl", "cpu", "cuda"),
        ("xpu:xccl", "xpu:2", "xpu:2"),
    ],
)
def test_messages_travel_on_a_device_that_the_group_has(backends, local, expected):
    assert wire_device(backends, torch.device(local)) == torch.device(expected)


def test_a_fused_rnn_calibrates_in_train_mode_without_dropout():
    rnn, x = nn.LSTM(4, 4, 2, dropout=0.5).eval(), torch.randn(3, 2, 4)
    expected = rnn(x)[0]
    with calibration_mode(rnn):
        assert rnn.training and torch.allclose(rnn(x)[0], expected)
    assert (rnn.training, rnn.dropout) == (False, 0.5)


def test_labels_masks_and_noise_follow_an_output_on_another_device():
    ids = torch.randint(5, (3, 4))
    batch = Batch((), {"input_ids": ids, "attention_mask": torch.ones(3, 4)}, ids)
    output = {"logits": torch.randn(3, 4, 5, device="meta", requires_grad=True)}
    assert sampled_gradients(output, batch, 0, {})[1][0].is_meta
    assert divergence(output, {"logits": torch.randn(3, 4, 5)}, batch).is_meta
    assert Loss().mean(output, batch).is_meta
    assert Loss(lambda out, y: (out["logits"].sum(-1) * y).mean(1)).mean(output, batch).is_meta


@pytest.mark.parametrize("size", [{"rank": 4}, {"shrink": 4, "distill_epochs": 1}])
@pytest.mark.parametrize("method", METHODS)
def test_another_default_device_changes_no_model(method, size):
    model, (x, y) = mlp(), examples()

    def outputs():
        small = wlra.compress(model, (x, y), method=method, **size).model
        wlra.finetune(small, (x, y), batch_size=32)
        return small(x)

    with torch.device("meta"):
        found = outputs()
    assert torch.equal(found, outputs())


@pytest.mark.parametrize("method", SOLVERS)
def test_another_default_device_changes_no_fit(method):
    shape = (40, 30) if method == "varpro" else (400, 300)
    A, W = torch.randn(shape), torch.rand(shape) + 0.1
    with torch.device("meta"):
        found = wlra.approximate(A, W, 2, method=method).to_dense()
    assert torch.equal(found, wlra.approximate(A, W, 2, method=method).to_dense())


def test_an_accelerators_random_state_is_seeded_and_given_back(monkeypatch):
    states = ["own"]
    backend = SimpleNamespace(
        get_rng_state=lambda _: states[-1], set_rng_state=lambda state, _: states.append(state)
    )
    generator = torch.Generator
    monkeypatch.setattr(torch, "get_device_module", lambda device: backend)
    monkeypatch.setattr(torch, "Generator", lambda device: generator())
    with seeded(7, torch.device("mps", 0)):
        assert torch.equal(states[-1], generator().manual_seed(7).get_state())
    assert states[-1] == "own"


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"memory.max": "max", "memory.current": "5"}, None),
        ("0::/", {"memory.max": "100", "memory.current": "120"}, 0),
        ("0::/hidden", {"memory.max": "100", "memory.current": "30"}, 70),
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": "100",
                "job/memory.current": "60",
                "job/memory.stat": "anon 45\ninactive_file 10\nactive_file 5\n",
            },
            55,
        ),
        (
            "5:cpu:/other\n4:memory,hugetlb:/job",
            {
                "memory/memory.limit_in_bytes": str(2**63 - 4096),
                "memory/job/memory.limit_in_bytes": "100",
                "memory/job/memory.usage_in_bytes": "60",
                "memory/job/memory.stat": "total_inactive_file 20\n",
            },
            60,
        ),
    ],
)
def test_the_tightest_control_group_limits_memory(membership, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(cgroup_headrooms(tmp_path), default=None) == expected


@pytest.mark.parametrize("size", [{"rank": 4}, {"bits": 4}, {"bits": 4, "trainable": True}])
def test_a_replica_of_data_parallel_runs(size):
    """It has its weights as plain attributes. Making real ones takes two GPUs."""

    def replica(module):
        twin = module._replicate_for_data_parallel()
        twin._modules.update({name: replica(child) for name, child in module.named_children()})
        for name, parameter in module._parameters.items():
            setattr(twin, name, None if parameter is None else parameter * 1)
        return twin

    x = examples()[0]
    small = wlra.compress(mlp(), x, distill_epochs=0, **size).model
    twin = replica(small)
    assert not list(twin.parameters())
    assert_near(twin(x), small(x))
    assert twin.fc1.weight.dtype == torch.float32
    twin(x).sum().backward()
    assert all(parameter.grad is not None for parameter in small.parameters())


def test_float16_gradients_are_scaled_and_an_overflow_is_repeated():
    model, x = mlp(), examples()[0]
    (oracle := copy.deepcopy(model).double())(x.double()).square().mean().backward()
    for weight in (1e-6, 10):
        model.zero_grad()
        with torch.autocast("cpu", torch.float16):
            scale, tensors = LossScale(model), list(model.parameters())
            scale.backward(lambda w=weight: model(x).float().square().mean() * w, tensors)
        assert_near(model.fc1.weight.grad, oracle.fc1.weight.grad * weight, 0.02)
