import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import wlra_compress as wlra
from tests.models import (
    Wired,
    assert_near,
    assert_same_statistics,
    batched,
    examples,
    mlp,
    residual_net,
    snapshot,
)
from wlra_compress.calibration.moments import Moments
from wlra_compress.calibration.running import tensor_cache
from wlra_compress.calibration.sampled_labels import HEDGE, LARGEST_LEAD
from wlra_compress.distributed import Communicator


def test_kronecker_factors_match_the_oracle():
    model, (inputs, labels) = mlp(300, 270, 4), examples(50, 300)
    stats = wlra.calibrate(model, batched(inputs, labels, 16), method="kfac")["fc1"]
    hidden = model.double().fc1(inputs.double())
    loss = F.cross_entropy(model.fc2(hidden.relu()), labels, reduction="sum")
    (gradients,) = torch.autograd.grad(loss, hidden)
    assert_near(stats.input_mean, inputs.double().mean(0))
    assert_near(stats.input_covariance, inputs.double().T.cov(correction=0))
    assert_near(stats.gradient_covariance, gradients.T @ gradients / 50)


def test_weighted_moments_survive_a_large_mean():
    rows, paired, weights = torch.randn(200, 5) + 100, torch.randn(200, 3), torch.rand(200)
    weights[:60] = 0
    moments = Moments(5, rows, paired=3)
    for part in zip(rows.split(30), weights.split(30), paired.split(30), strict=True):
        moments.add(*part)
    moments.finish_(Communicator(False))
    both = torch.cat([rows, paired], 1).double().T.cov(correction=0, aweights=weights.double())
    assert_near(moments.scatter, both[:5, :5])
    assert_near(moments.cross, both[5:, :5], 1e-4)


@pytest.mark.parametrize(
    ("logits", "width", "tolerance"), [(False, 4, 0.03), (True, 2, 1e-4), (True, 6, 0.2)]
)
def test_sampled_gradients_have_the_covariance_of_sampled_labels(logits, width, tolerance):
    layer = nn.Linear(3, width)
    model = Wired(lambda m, x: {"logits" if logits else "value": m.a(x)}, a=layer)
    inputs = torch.rand(20_000, 3) - 0.5
    stats = wlra.calibrate(model, inputs, targets="a", batch_size=5000)
    p = layer(inputs).softmax(1)
    expected = p.mean(0).diag() - p.T @ p / len(p) if logits else torch.eye(width)
    assert_near(stats["a"].gradient_covariance, expected, tolerance)
    assert_near(stats["a"].gradient_covariance.trace(), expected.trace(), 1e-4)


def test_a_bare_output_without_labels_is_hedged_between_logits_and_values():
    stats = wlra.calibrate(mlp(24, 2), torch.randn(20_000, 24), targets="fc1", batch_size=5000)
    expected = torch.tensor([[1, -HEDGE], [-HEDGE, 1]])
    assert_near(stats["fc1"].gradient_covariance, expected, 0.03)


def test_class_labels_mark_logits_and_sure_examples_still_count():
    model, (inputs, labels) = mlp(24, 2), examples(classes=2)
    model.fc1.bias.data[0] += 1000
    doubt = torch.tensor(LARGEST_LEAD).sigmoid() * torch.tensor(-LARGEST_LEAD).sigmoid()
    for fed in (labels, 1 - labels):
        stats = wlra.calibrate(model, (inputs, fed), targets="fc1")
        assert_near(stats["fc1"].gradient_covariance, doubt * torch.tensor([[1, -1], [-1, 1]]))


def test_sampled_gradients_depend_on_the_seed_and_not_on_order_or_batch_size():
    model, inputs = mlp(), examples()[0]
    stats = wlra.calibrate(model, inputs.split(50))
    assert_same_statistics(wlra.calibrate(model, inputs.flip(0).split(7)), stats)
    other = wlra.calibrate(model, inputs.split(50), seed=1)
    assert not torch.equal(other["fc1"].gradient_covariance, stats["fc1"].gradient_covariance)


@pytest.mark.parametrize(
    "form",
    [
        lambda x, y: TensorDataset(x, y),
        lambda x, y: DataLoader(TensorDataset(x, y), 10, shuffle=True),
        lambda x, y: (batch for batch in batched(x, y)),
        lambda x, y: (x, y),
        lambda x, y: (x.numpy(), y.numpy()),
        lambda x, y: [(x.numpy(), y.numpy().astype(np.uint8)[:, None])],
        lambda x, y: [((x,), y), (x[:0], y[:0])],
        lambda x, y: [{"input": x, "labels": y}],
        lambda x, y: [({"input": x}, y)],
    ],
)
def test_every_form_of_data_gives_the_same_statistics(form):
    model, data = mlp(), examples()
    expected = wlra.calibrate(model, batched(*data), method="svd_w")
    assert_same_statistics(wlra.calibrate(model, form(*data), method="svd_w"), expected)


@pytest.mark.parametrize("failure", [None, RuntimeError, KeyboardInterrupt])
def test_the_model_ends_as_it_began(failure):
    model = nn.Sequential(nn.Linear(24, 9), nn.BatchNorm1d(9), nn.Dropout(), nn.Linear(9, 4))
    inputs, labels = examples()
    model(inputs).sum().backward()
    model[0].bias.requires_grad_(False)
    model[3].eval()
    before = snapshot(model)

    def data():
        yield from batched(inputs, labels)
        if failure:
            raise failure

    if failure:
        with pytest.raises(wlra.Error if failure is RuntimeError else failure):
            wlra.calibrate(model, data())
        assert snapshot(model) == before
    else:
        stats = wlra.calibrate(model, data())
        assert snapshot(model) == before
        assert_same_statistics(stats, wlra.calibrate(model.eval(), data()), 0)
    assert torch.backends.mha.get_fastpath_enabled()


@pytest.mark.parametrize("method", ["auto", "svd_w"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, "autocast"])
def test_statistics_are_float32_in_half_precision(method, dtype):
    model, (inputs, labels) = mlp(), examples()
    inputs = inputs.bfloat16().float()
    expected = wlra.calibrate(model, batched(inputs, labels), method=method)["fc1"]
    if dtype != "autocast":
        model, inputs = model.to(dtype), inputs.to(dtype)
    with torch.autocast("cpu", enabled=dtype == "autocast"):
        stats = wlra.calibrate(model, batched(inputs, labels), method=method)["fc1"]
    for key, tensor in stats.tensors.items():
        assert tensor.dtype == torch.float32
        assert_near(tensor, expected.tensors[key], 0.15)


@pytest.mark.parametrize("wrap", [nn.DataParallel, lambda m: torch.compile(m, backend="eager")])
def test_wrappers_leave_no_prefix(wrap):
    model, data = mlp(), batched(*examples())
    wrapped = wrap(model)
    wrapped(data[0][0])
    assert_same_statistics(wlra.calibrate(wrapped, data), wlra.calibrate(model, data))


def test_compiled_blocks_are_seen_under_their_plain_names():
    model, data = residual_net(), batched(*examples())
    expected = wlra.calibrate(model, data)
    model[0] = torch.compile(model[0], backend="eager")
    model(data[0][0])
    assert_same_statistics(wlra.calibrate(model, data), expected)


def test_each_method_gathers_only_what_it_uses():
    model, data = mlp(), batched(*examples())
    whiten = wlra.calibrate(model, data, method="whiten")
    assert set(whiten["fc1"].tensors) == {"input_mean", "input_covariance"}
    assert set(wlra.calibrate(model, data, method="svd_w")["fc1"].tensors) == {"fisher"}
    with pytest.raises(wlra.Error, match="method='svd_w'"):
        _ = whiten["fc1"].fisher
    with pytest.raises(wlra.Error, match="Did you mean 'fc2'"):
        whiten["fc22"]


def test_shared_covariances_stay_shared_in_a_file_and_on_another_device(tmp_path):
    model = residual_net()
    stats = wlra.calibrate(model, batched(*examples()), device="cpu")
    stats.save(tmp_path / "stats.safetensors")
    loaded = wlra.Statistics.load(tmp_path / "stats.safetensors")
    assert_same_statistics(loaded, stats, 0)
    assert (loaded.trace, loaded.examples) == (stats.trace, 96)
    for each in (stats, loaded, loaded.to("meta")):
        assert each["0.gate"].input_covariance is each["0.up"].input_covariance
    reports = [wlra.compress(model, each, keep=0.5).report for each in (stats, loaded)]
    assert reports[0] == reports[1]
    (tmp_path / "stats.safetensors").write_bytes(b"not statistics")
    with pytest.raises(wlra.Error, match=r"stats\.safetensors"):
        wlra.Statistics.load(tmp_path / "stats.safetensors")


def test_nan_is_reported_with_its_layer_and_batch():
    inputs, labels = examples()
    inputs[35, 3] = torch.nan
    with pytest.raises(wlra.Error, match=r"'fc1' saw NaN .* batch 2\."):
        wlra.calibrate(mlp(), batched(inputs, labels))


def test_a_cache_gives_back_from_disk_what_it_took_and_leaves_no_file(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(tensor_cache, "MEMORY_BYTES", 100)
    dtypes = torch.float32, torch.bfloat16, torch.bool, torch.int64
    items = [{"x": torch.randn(4, 5).to(d).T, "rest": (torch.tensor(2.0), 7)} for d in dtypes]
    items.append([torch.empty(0, 3), torch.eye(3)[:1, 2], torch.eye(3).to_sparse()])
    items += [torch.randn(9, dtype=torch.complex128), torch.randn(2, 3, 40).permute(1, 2, 0)]
    kept = tensor_cache.TensorCache()
    for item in items:
        kept.append(item)
    for _ in range(2):
        torch.testing.assert_close(list(kept), items, rtol=0, atol=0)
    assert list(kept)[-1].stride() == items[-1].stride() and not list(tmp_path.iterdir())


def test_examples_get_their_own_noise_whichever_input_comes_first():
    model = Wired(lambda m, kind, x: m.net(x + kind[:, None]), net=mlp())
    parts = [("kind", torch.zeros(96).long()), ("x", examples()[0])]
    first, second = (wlra.calibrate(model, [dict(order)]) for order in (parts, parts[::-1]))
    assert_same_statistics(first, second, 0)


def test_a_list_of_single_examples_is_refused():
    with pytest.raises(wlra.Error, match="an example and no batch"):
        wlra.calibrate(mlp(), list(zip(*examples(), strict=True)))
