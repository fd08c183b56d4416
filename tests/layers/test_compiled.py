"""As loaded, quantized layers run on the compiled kernel, and give what torch alone gives."""

import copy
from functools import partialmethod

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import wlra_compress as wlra
from tests.kernels.cases import COMPILED
from tests.models import TiedModel, assert_near, mlp, tokens
from wlra_compress import kernels
from wlra_compress.kernels.calls import KernelWeights


def one(layer, *shape):
    return lambda: (nn.Sequential(layer()), torch.randn(shape))


CASES = {
    "matrices": (lambda: (mlp(70, 130, 9), torch.randn(3, 70)), {"bits": 3}),
    "factors": (lambda: (mlp(70, 130, 40), torch.randn(1, 2, 70)), {"bits": 5, "rank": 9}),
    "bands": (lambda: (TiedModel(), tokens(2, 2)), {"shrink": 12}),
    "conv1d": (one(lambda: nn.Conv1d(6, 20, 4, padding="same"), 6, 4), {"bits": 4}),
    "conv2d": (
        one(lambda: nn.Conv2d(9, 20, 3, 2, 1, 1, 1, True, "reflect"), 1, 9, 2, 2),
        {"bits": 7},
    ),
    "conv3d": (one(lambda: nn.Conv3d(5, 30, 2, 1, 1, 2), 1, 5, 1, 2, 2), {"bits": 6, "rank": 5}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    torch.manual_seed(0)
    build, size = CASES[request.param]
    model, inputs = build()
    data = {"data": tokens(), "distill_epochs": 0} if "shrink" in size else {"method": "svd"}
    small = wlra.compress(model.eval(), targets="*", exact_inputs=True, **data, **size).model
    for name, parameter in small.named_parameters():
        parameter.data *= 1.3 if name.endswith("gain") else 1
    return small, inputs


@pytest.fixture
def kernel_calls(monkeypatch):
    made = []

    def counted(weights, *arguments, run):
        made.append(run.__name__)
        return run(weights, *arguments)

    for run in (KernelWeights.multiply, KernelWeights.look_up):
        monkeypatch.setattr(KernelWeights, run.__name__, partialmethod(counted, run=run))
    return made


def in_float64(small, inputs):
    return copy.deepcopy(small).double(), inputs.double() if inputs.is_floating_point() else inputs


@pytest.mark.parametrize("path", COMPILED)
@torch.no_grad()
def test_the_kernel_gives_torchs_outputs_with_no_call(case, path, kernel_calls):
    small, inputs = case
    exact, wide = in_float64(small, inputs)
    expected = exact(wide)
    with kernels.using("torch"):
        assert_near(small(inputs), expected, 2e-6)
    assert not kernel_calls
    with kernels.using(path):
        found = small(inputs)
    assert_near(found, expected, 2e-6)
    assert found.is_contiguous()
    assert kernel_calls


@torch.no_grad()
def test_a_layer_is_one_call_with_its_factors_and_bands(kernel_calls):
    small = wlra.compress(TiedModel(), tokens(), shrink=12, distill_epochs=0).model
    kernel_calls.clear()
    small.head(small.table(tokens(1, 1)))
    assert kernel_calls == ["look_up", "multiply"]


def test_first_and_second_derivatives(case):
    def derivatives(model, inputs):
        inputs = inputs.clone().requires_grad_(inputs.is_floating_point())
        wanted = [t for t in (inputs, *model.parameters()) if t.requires_grad]
        first = torch.autograd.grad(model(inputs).square().mean(), wanted, create_graph=True)
        second = torch.autograd.grad(sum(each.square().sum() for each in first), wanted)
        return [torch.cat([each.flatten() for each in order]) for order in (first, second)]

    for found, expected in zip(derivatives(*case), derivatives(*in_float64(*case)), strict=True):
        assert_near(found, expected, 1e-4)


def test_buffers_may_be_rewritten_between_forward_and_backward_as_ddp_does():
    small, x = wlra.compress(mlp(), method="svd", bits=4).model, torch.randn(3, 24)
    expected, loss = torch.autograd.grad(small(x).sum(), small.fc1.bias), small(x).sum()
    for buffer in small.buffers():
        buffer.copy_(buffer.clone())
    assert torch.equal(*torch.autograd.grad(loss, small.fc1.bias), *expected)


@pytest.mark.filterwarnings("ignore")
@torch.no_grad()
def test_transforms_and_tracers_see_the_computation():
    small, (x, y) = wlra.compress(mlp(), method="svd", bits=4).model, torch.randn(2, 3, 24)
    assert_near(torch.vmap(small)(x), small(x))
    assert_near(torch.jit.trace(small, x)(y), small(y))
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(small.fc1(forward_ad.make_dual(x, y))).tangent
    assert_near(tangent, y @ small.fc1.to_dense().T)


@pytest.mark.parametrize("gradients", [False, True])
def test_a_compiled_graph_calls_the_kernel_and_an_export_does_not(gradients, kernel_calls):
    small, x = wlra.compress(mlp(), method="svd", bits=4, rank=6).model, torch.randn(5, 24)
    torch.compiler.reset()
    with torch.set_grad_enabled(gradients):
        expected = small(x)
        kernel_calls.clear()
        found = torch.compile(small, fullgraph=True, dynamic=True, backend="aot_eager")(x)
        assert "multiply" in kernel_calls
        for strict in (False, True):
            program = torch.export.export(small, (x,), strict=strict)
            assert not any("wlra" in str(node.target) for node in program.graph.nodes)
    assert_near(found, expected)
    if gradients:
        gain = small.fc1.right.gain
        assert_near(*(torch.autograd.grad(y.sum(), gain)[0] for y in (found, expected)))


@torch.no_grad()
def test_a_change_to_the_tensors_shows_at_once():
    small, other = (wlra.compress(mlp(), method="svd", bits=4).model for _ in range(2))
    x = torch.randn(2, 24)
    assert not torch.equal(small(x), other(x))
    small.share_memory().load_state_dict(other.state_dict())
    assert torch.equal(small(x), other(x))


@torch.no_grad()
def test_a_wrong_input_gets_torchs_own_error():
    small = wlra.compress(mlp(), method="svd", bits=4).model
    for wrong in (torch.randn(2, 25), torch.randn(2, 24).double(), torch.ones(2, 24).long()):
        with pytest.raises(RuntimeError, match=r"shapes cannot be multiplied|same dtype"):
            small(wrong)
