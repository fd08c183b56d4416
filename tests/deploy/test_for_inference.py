import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import TiedModel, Wired, assert_near, examples, mlp, snapshot, tokens
from wlra_compress import kernels
from wlra_compress.kernels.sharing import address

IMAGES = torch.randn(24, 3, 12, 12, generator=torch.Generator().manual_seed(0))


def rounded(widths=(24, 70, 300, 5), **size):
    model = mlp(*widths)
    return wlra.compress(model, method="svd", targets="*", **size or {"bits": 4}).model


def with_trained_norms(model, inputs):
    for norm in model.modules():
        if isinstance(norm, nn.modules.batchnorm._BatchNorm):
            nn.init.normal_(norm.weight), nn.init.normal_(norm.bias)
    model.train()(inputs)
    return model.eval()


@torch.no_grad()
def test_an_example_lowers_the_inputs_and_the_copy_can_be_saved(tmp_path):
    small, inputs = rounded(), torch.randn(33, 24)
    fast = wlra.for_inference(small, inputs)
    assert fast.inference_report.input_bits == {"fc1": 8, "fc2": 8, "fc3": 8}
    assert "8 bits in 3" in str(fast.inference_report) and small.fc1.input_bits == 24
    assert_near(fast(inputs), small(inputs), 0.02)
    wlra.save(fast, tmp_path)
    assert torch.equal(wlra.load(tmp_path, mlp(24, 70, 300, 5))(inputs), fast(inputs))
    assert torch.equal(wlra.for_inference(fast)(inputs), fast(inputs))
    assert torch.equal(wlra.for_inference(fast, tolerance=0)(inputs), small(inputs))


@torch.no_grad()
def test_it_shares_the_packed_weights_and_outlives_any_change_to_the_original():
    small, inputs = rounded(), torch.randn(9, 24)
    fast = wlra.for_inference(small)
    expected = fast(inputs)
    assert torch.equal(small(inputs), expected)
    assert address(small.fc1.matrix.codes) == address(fast.fc1.matrix.codes)
    for tensor in small.state_dict().values():
        tensor.zero_()
    assert torch.equal(fast(inputs), expected)


def test_the_copy_is_frozen_and_the_model_is_untouched():
    small = rounded().train()
    before = snapshot(small), torch.get_rng_state().tolist()
    fast = wlra.for_inference(small)
    assert (snapshot(small), torch.get_rng_state().tolist()) == before
    assert not any(module.training for module in fast.modules())
    assert not fast(torch.randn(2, 24)).requires_grad


@pytest.mark.parametrize("path", dict.fromkeys([kernels.paths()[0], "torch"]))
@pytest.mark.parametrize("example", [None, torch.randn(2, 24), torch.zeros(100, 24)])
def test_no_precision_is_lowered_without_enough_real_inputs(path, example):
    small, inputs = rounded(), torch.randn(9, 24)
    with kernels.using(path):
        fast = wlra.for_inference(small, example, tolerance=1)
        assert_near(fast(inputs), small(inputs))
    assert "All inputs stay exact" in str(fast.inference_report)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_tied_table_in_bands(dtype):
    small = wlra.compress(TiedModel(4000), tokens(), shrink=10, distill_epochs=0).model.to(dtype)
    assert small.table.kind == "banded_embedding"
    fast, ids = wlra.for_inference(small, tokens(4)), torch.arange(4000).view(40, 100)
    assert fast(ids).dtype == dtype
    assert_near(fast(ids), small(ids), 0.06)


@pytest.mark.parametrize("method", ["auto", "svd_w"])
def test_factors_that_were_not_rounded_stay_exact(method):
    inputs, labels = examples()
    small = wlra.compress(mlp(), (inputs, labels), rank=4, method=method).model
    assert_near(wlra.for_inference(small, inputs)(inputs), small(inputs))


@pytest.mark.parametrize("size", [None, {"keep_flops": 0.6}])
def test_batch_norm_is_folded_where_one_layer_alone_feeds_it(size):
    def forward(m, x):
        x = m.stem(x)
        branch = m.conv(x)
        return m.head((m.shared(branch) + branch).mean((2, 3)))

    stem = nn.Sequential(nn.Conv2d(3, 32, 3, bias=False), nn.BatchNorm2d(32), nn.ReLU())
    parts = {"conv": nn.Conv2d(32, 32, 3), "shared": nn.BatchNorm2d(32), "head": nn.Linear(32, 4)}
    model = with_trained_norms(Wired(forward, stem=stem, **parts), IMAGES)
    small = wlra.compress(model, IMAGES, ignore="head", **size).model if size else model
    fast = wlra.for_inference(small, IMAGES, tolerance=0)
    assert (type(fast.stem[1]), type(fast.shared)) == (nn.Identity, nn.BatchNorm2d)
    assert "1 of 2 BatchNorm layers are folded" in str(fast.inference_report)
    assert_near(fast(IMAGES), small(IMAGES))


@pytest.mark.parametrize(("shape", "folds"), [((20, 6), True), ((20, 6, 6), False)])
def test_a_norm_after_a_linear_layer_is_folded_only_over_its_features(shape, folds):
    inputs = torch.randn(shape)
    model = with_trained_norms(nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6)), inputs)
    fast = wlra.for_inference(model, inputs)
    assert isinstance(fast[1], nn.Identity) == folds
    assert_near(fast(inputs), model(inputs))


def test_channels_last_is_off_for_a_model_that_views_its_maps():
    model = Wired(lambda m, x: m.conv(x).view(len(x), -1), conv=nn.Conv2d(3, 8, 3))
    fast = wlra.for_inference(model, IMAGES)
    assert "does not work with it" in str(fast.inference_report)
    assert_near(fast(IMAGES), model(IMAGES))


def test_no_clock_is_read(monkeypatch):
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Flatten(), nn.Linear(800, 20))
    small = wlra.compress(model, method="svd", bits=4, targets="2").model
    monkeypatch.delattr("time.perf_counter")
    first, second = (wlra.for_inference(small, IMAGES) for _ in range(2))
    assert torch.equal(first(IMAGES), second(IMAGES))
    assert "Channels last is on" in str(first.inference_report)


@pytest.mark.parametrize("path", dict.fromkeys([kernels.paths()[0], "torch"]))
@pytest.mark.parametrize("beside", [lambda y: y + 290, lambda y: torch.cat([640 * y.sign(), y], 1)])
def test_each_output_counts_by_its_own_spread(path, beside):
    inner, inputs = rounded((24, 8)), torch.randn(40, 24)
    weight = 0.99 * inner.fc1.to_dense().detach()
    # The layer changes little, and what is left of it after the subtraction changes much.
    model = Wired(lambda m, x: beside(m.inner(x) - x @ weight.T), inner=inner)
    with kernels.using(path):
        fast = wlra.for_inference(model, inputs)
        found, expected = fast(inputs)[:, -8:], model(inputs)[:, -8:]
    assert ((found - expected).std(0) / expected.std(0)).max() < 0.05
    assert fast.inference_report.difference <= 0.05


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", dict.fromkeys([kernels.paths()[0], "torch"]))
def test_the_copy_is_traced(path):
    small, inputs = rounded(), torch.randn(9, 24)
    with kernels.using(path):
        traced = torch.jit.trace(wlra.for_inference(small, inputs), inputs[:2])
        assert_near(traced(inputs), small(inputs), 0.02)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda():
    small, inputs = rounded().cuda(), torch.randn(5, 24).cuda()
    assert_near(wlra.for_inference(small, inputs)(inputs), small(inputs), 0.05)


def test_a_spelled_out_gelu_becomes_one_operator():
    pytest.importorskip("transformers.modeling_utils")
    activations, x = pytest.importorskip("transformers.activations"), 3 * torch.randn(4, 50)
    for name in ("gelu_new", "gelu_fast", "gelu_accurate"):
        model = nn.Sequential(activations.ACT2FN[name])
        fast = wlra.for_inference(model)
        assert type(fast[0]) is nn.GELU
        assert_near(fast(x), model(x), 1e-6)
