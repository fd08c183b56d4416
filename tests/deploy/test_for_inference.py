import copy

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import TiedModel, Wired, assert_near, examples, mlp, snapshot, tokens
from wlra_compress import kernels
from wlra_compress.deploy.torch.kernels import KERNELS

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


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("size", [{"bits": 4}, {"bits": 3}, {"bits": 2, "rank": 12}])
def test_each_kernel_computes_the_layer_at_awkward_sizes(name, size):
    small, inputs = rounded(**size), torch.randn(33, 24)
    fast = wlra.for_inference(small, inputs, kernels=name, tolerance=0.1)
    assert {k for layer in fast.inference_report.layers for k in layer.kernels} == {name}
    exact = copy.deepcopy(small).double()
    for shaped in (inputs, inputs[0], inputs.view(3, 11, 24), inputs[:0]):
        assert_near(fast(shaped), exact(shaped.double()), 0.05 if name == "int8" else 0.02)


def test_the_copy_is_frozen_and_the_model_is_untouched(tmp_path):
    small = rounded().train()
    before = snapshot(small), torch.get_rng_state().tolist()
    fast = wlra.for_inference(small)
    assert (snapshot(small), torch.get_rng_state().tolist()) == before
    assert not any(module.training for module in fast.modules())
    assert not fast(torch.randn(2, 24)).requires_grad
    for use in (lambda: wlra.save(fast, tmp_path), lambda: wlra.for_inference(fast)):
        with pytest.raises(wlra.Error, match="Use the model that it was made from"):
            use()
    assert not list(tmp_path.iterdir())


def test_the_copy_still_shows_its_weights_to_the_model():
    small = rounded()
    fast = wlra.for_inference(small)
    assert torch.equal(fast.fc1.weight, small.fc1.to_dense())
    assert torch.equal(fast.fc1.bias, small.fc1.bias)


def test_the_report_gives_the_memory_of_the_kernels():
    small = rounded((512, 512))
    reports = [
        wlra.for_inference(small, torch.randn(8, 512), kernels=k, tolerance=0.1).inference_report
        for k in ("float", "int8 twice")
    ]
    for report, each in zip(reports, (4, 1), strict=True):
        assert report.bytes_after - report.bytes_before == pytest.approx(each * 2**18, rel=0.05)
    assert "int8 twice" in str(reports[1])


def test_a_kernel_that_torch_lacks_gives_the_plain_form_and_the_reason(monkeypatch):
    monkeypatch.delattr(torch, "_make_per_channel_quantized_tensor")
    small, inputs = rounded(), torch.randn(8, 24)
    fast = wlra.for_inference(small, inputs, kernels=["int8 twice"])
    assert_near(fast(inputs), small(inputs))
    assert "no int8 twice: module 'torch' has no attribute" in str(fast.inference_report)


def test_outliers_in_the_example_rule_out_rounding_the_inputs_once():
    model = mlp(64, 64, 4)
    model.fc1.weight.data[:, 0] = 0
    small = wlra.compress(model, method="svd", bits=8).model
    inputs = torch.randn(40, 64).index_fill(1, torch.tensor(0), 60)
    once, twice = (
        wlra.for_inference(small, inputs, kernels=k, tolerance=0.08) for k in ("int8", "int8 twice")
    )
    assert "no int8: it changes the outputs" in once.inference_report.layers[0].note
    assert twice.inference_report.layers[0].kernels == ("int8 twice",)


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


@pytest.mark.parametrize("size", [None, {"keep_flops": 0.6}, {"bits": 4, "distill_epochs": 0}])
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


@pytest.mark.parametrize("name", [None, *(name for name in KERNELS if name != "int8")])
@pytest.mark.parametrize("path", dict.fromkeys([kernels.paths()[0], "torch"]))
def test_examples_do_not_affect_each_other(path, name):
    small, inputs = rounded(), torch.randn(8, 24)
    with kernels.using(path):
        fast = wlra.for_inference(small, inputs, kernels=name)
        before = fast(inputs)
        inputs[0], inputs[1, 3] = 1e4 * inputs[0], torch.nan
        assert torch.equal(fast(inputs)[2:], before[2:]) and fast(inputs)[1].isnan().all()


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_view_that_is_not_aligned(name, dtype):
    small, view = rounded((64, 64)).to(dtype), torch.randn(1, 65).to(dtype)[:, 1:]
    fast = wlra.for_inference(small, torch.randn(8, 64).to(dtype), kernels=name, tolerance=0.1)
    assert torch.equal(fast(view), fast(view.clone()))


@pytest.mark.parametrize(
    ("count", "rows", "name"),
    [(16, None, "int4 weights"), (17, None, "float16"), (17, 1, "int4 weights")],
)
def test_torchs_kernel_for_few_rows_is_used_only_for_few(count, rows, name, monkeypatch):
    monkeypatch.delitem(KERNELS, "int8 twice")
    with kernels.using("torch"):
        fast = wlra.for_inference(rounded((4096, 32)), torch.randn(count, 4096), rows=rows)
    assert fast.inference_report.layers[0].kernels == (name,)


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


def test_an_unknown_kernel_is_refused():
    with pytest.raises(wlra.Error, match="Did you mean 'int8'"):
        wlra.for_inference(rounded(), kernels=["int9"])


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda():
    small, inputs = rounded().cuda(), torch.randn(5, 24).cuda()
    assert_near(wlra.for_inference(small, inputs)(inputs), small(inputs), 0.05)


def test_a_spelled_out_gelu_becomes_one_operator():
    activations, x = pytest.importorskip("transformers.activations"), 3 * torch.randn(4, 50)
    for name in ("gelu_new", "gelu_fast", "gelu_accurate"):
        model = nn.Sequential(activations.ACT2FN[name])
        fast = wlra.for_inference(model)
        assert type(fast[0]) is nn.GELU
        assert_near(fast(x), model(x), 1e-6)
