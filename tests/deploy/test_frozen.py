"""The copy from `for_inference`, where the compiled kernel runs it."""

import copy
import gc
import pickle

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.kernels.cases import COMPILED, needs_kernel
from tests.models import TiedModel, assert_near, mlp, tokens
from wlra_compress import kernels
from wlra_compress.deploy.torch import frozen
from wlra_compress.kernels.sharing import address
from wlra_compress.layers import stored_bytes

pytestmark = needs_kernel


@pytest.fixture(autouse=True)
def _patches_for_small_convolutions(monkeypatch):
    monkeypatch.setattr(frozen, "_LEAST_CHANNELS", dict.fromkeys(COMPILED, 8))


def quantized(model, **size):
    return wlra.compress(model.eval(), method="svd", targets="*", **size or {"bits": 4}).model


def labels(fast):
    return [layer.kernels[0] for layer in fast.inference_report.layers]


def images():
    norm = nn.BatchNorm2d(24)
    nn.init.normal_(norm.weight), nn.init.normal_(norm.bias), nn.init.normal_(norm.running_mean)
    layers = nn.Conv2d(8, 24, 3, padding=1), norm, nn.Conv2d(24, 24, 3, groups=2)
    model = nn.Sequential(*layers, nn.ConvTranspose2d(24, 20, 2), nn.Conv2d(20, 30, 3, 2))
    return quantized(model, bits=5, rank=8), torch.randn(3, 8, 9, 9)


CASES = {
    "mlp": lambda: (quantized(mlp(70, 130, 40)), torch.randn(9, 70)),
    "images": images,
    "bands": lambda: (
        wlra.compress(TiedModel(), tokens(), shrink=12, distill_epochs=0).model,
        tokens(8),
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    torch.manual_seed(0)
    return CASES[request.param]()


@pytest.mark.parametrize("path", COMPILED)
@pytest.mark.parametrize(
    ("name", "bound"), [("packed int8", 0.03), ("packed int16", 2e-4), ("packed", 3e-6)]
)
def test_each_precision_and_its_twin(case, path, name, bound):
    small, inputs = case
    with kernels.using(path):
        fast = wlra.for_inference(small, inputs, kernels=name)
        found = fast(inputs)
    assert name in labels(fast)
    assert_near(found, small(inputs), bound)
    with kernels.using("torch"):
        assert_near(fast(inputs), found, max(3e-6, bound / 10))


def test_a_layer_gets_more_bits_where_the_example_needs_them():
    model = mlp(64, 64, 32)
    model.fc1.weight.data[:, :32] = 0
    small, inputs = quantized(model, bits=8), torch.randn(40, 64)
    assert labels(wlra.for_inference(small, inputs)) == ["packed int8"] * 2
    inputs[:, :32] *= 12
    fast = wlra.for_inference(small, inputs)
    assert labels(fast) == ["packed int16", "packed int8"]
    assert "no packed int8: it changes the outputs by" in str(fast.inference_report)
    assert labels(wlra.for_inference(small, inputs, tolerance=0)) == ["packed"] * 2


def test_it_holds_the_packed_weights_once_and_shares_them(case):
    small, inputs = case
    report = wlra.for_inference(small, inputs).inference_report
    assert report.bytes_before == stored_bytes(small)
    assert report.bytes_after == pytest.approx(report.bytes_before, rel=0.06)
    packed = (b for name, b in small.named_buffers() if name.endswith(("codes", "scale", "places")))
    assert report.bytes_shared == sum(buffer.nbytes for buffer in packed)


def test_running_either_model_does_not_end_the_sharing():
    small, inputs = CASES["mlp"]()
    fast = wlra.for_inference(small)
    small(inputs).sum().backward(), fast(inputs)
    assert address(small.fc1.matrix.codes) == address(fast.fc1.steps[0].weights.tensors[0])


@torch.no_grad()
def test_it_outlives_any_change_to_the_original():
    small, inputs = CASES["mlp"]()
    fast = wlra.for_inference(small)
    expected = fast(inputs)
    for tensor in small.state_dict().values():
        tensor.zero_()
    fast.fc1.bias.data = torch.zeros(130)
    del small
    gc.collect()
    assert torch.equal(fast(inputs), expected)


def test_copies_and_conversions(case):
    small, inputs = case
    fast = wlra.for_inference(small, inputs)
    expected, copies = fast(inputs), [copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))]
    assert torch.equal(wlra.to_torch(fast)(inputs), expected)
    del fast
    gc.collect()
    assert all(torch.equal(each.share_memory()(inputs), expected) for each in copies)
    for each, dtype in zip(copies, (torch.float64, torch.bfloat16), strict=True):
        found = each.to(dtype)(inputs.to(dtype) if inputs.is_floating_point() else inputs)
        assert found.dtype == dtype
        assert_near(found, expected, 0.04)


def test_compile_and_export(case):
    small, inputs = case
    fast = wlra.for_inference(small, inputs)
    torch.compiler.reset()
    compiled = torch.compile(fast, fullgraph=True, backend="aot_eager")
    for batch in (inputs, inputs[:2]):
        assert_near(compiled(batch), fast(batch), 3e-3)
    program = torch.export.export(fast, (inputs,))
    assert not any("wlra" in str(node.target) for node in program.graph.nodes)
    assert_near(program.module()(inputs), fast(inputs), 3e-3)


def test_gradients_reach_the_input():
    small, inputs = quantized(mlp(70, 30)), torch.randn(4, 70, requires_grad=True)
    models = wlra.for_inference(small), small
    assert_near(*(torch.autograd.grad(model(inputs).sum(), inputs)[0] for model in models))


def test_a_transposed_convolution_takes_an_output_size():
    small, x = quantized(nn.Sequential(nn.ConvTranspose2d(8, 9, 3, 2))), torch.randn(1, 8, 4, 4)
    found, expected = (m[0](x, output_size=(10, 10)) for m in (wlra.for_inference(small), small))
    assert_near(found, expected)


def test_a_convolution_with_few_channels_stays_packed_and_exact():
    small = quantized(nn.Sequential(nn.Conv2d(16, 4, 3), nn.Conv2d(4, 16, 3)))
    fast = wlra.for_inference(small, x := torch.randn(2, 16, 9, 9))
    assert labels(fast) == ["packed", "packed int8"]
    assert "too few channels" in fast.inference_report.layers[0].note
    assert_near(fast[0](x), small[0](x))
