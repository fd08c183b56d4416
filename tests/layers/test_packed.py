"""Packed layers compute with what they store, keep nothing dense, and go where others go."""

import copy
from itertools import count

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import wlra_compress as wlra
from tests.models import TiedModel, Wired, assert_near, batched, examples, tokens, trained_mlp
from wlra_compress.kernels import plain
from wlra_compress.layers import stored_bytes

IMAGES = torch.randn(40, 3, 5, 5, generator=torch.Generator().manual_seed(0))


def convolutional():
    return nn.Sequential(nn.Conv2d(3, 12, 3, padding=1), nn.Flatten(), nn.Linear(300, 4))


CASES = {
    "rounded": (convolutional, IMAGES, {"bits": 3}),
    "factors": (convolutional, IMAGES, {"rank": 3, "bits": 5, "targets": "*"}),
    "tied": (TiedModel, tokens(), {"bits": 4}),
    "tied factors": (lambda: TiedModel(400), tokens(), {"shrink": 20}),
    "bands": (TiedModel, tokens(), {"shrink": 12}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    torch.manual_seed(0)
    build, inputs, size = CASES[request.param]
    small = wlra.compress(build().eval(), inputs, distill_epochs=0, **size).model
    assert (request.param == "bands") == hasattr(next(small.children()), "bands")
    return small, inputs


def test_the_output_is_that_of_the_unpacked_weights(case, monkeypatch):
    monkeypatch.setattr(plain, "_TILE", 500)
    small, inputs = case
    converted = wlra.to_torch(small)
    assert all(type(part).__module__.startswith("torch") for part in list(converted.modules())[1:])
    assert_near(small(inputs), converted.double()(inputs.double() if inputs.ndim > 2 else inputs))
    if isinstance(converted, TiedModel):
        assert converted.head.weight is converted.table.weight
        assert_near(small.head.weight, converted.table.weight)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_a_copy_in_another_dtype_stays_packed_and_tied(case, dtype):
    small, inputs = case
    twin = copy.deepcopy(small).to(dtype)
    output = twin(inputs.to(dtype) if inputs.is_floating_point() else inputs)
    assert output.dtype == dtype
    assert_near(output, small(inputs), 0.03)
    torch.testing.assert_close(
        dict(twin.named_buffers()), dict(small.named_buffers()), rtol=0, atol=0
    )
    assert stored_bytes(twin.float().to("meta")) == stored_bytes(small)


def test_autocast(case):
    small, inputs = case
    with torch.autocast("cpu"):
        output = small(inputs)
    assert torch.autograd.grad(output.sum(), list(small.parameters()))[0].dtype == torch.float32
    assert_near(output, small(inputs), 0.03)


def test_compile_and_export(case):
    small, inputs = case
    torch.compiler.reset()
    assert_near(torch.compile(small, fullgraph=True, backend="aot_eager")(inputs), small(inputs))
    program = torch.export.export(small, (inputs,), dynamic_shapes=({0: torch.export.Dim("n")},))
    assert_near(program.module()(inputs[:7]), small(inputs[:7]))


class Largest(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.numbers = max(self.numbers, result.numel())
        return result


@pytest.mark.parametrize("size", [{"bits": 8}, {"shrink": 12}])
def test_a_table_is_never_unpacked_at_once_nor_kept(size, monkeypatch):
    monkeypatch.setattr(plain, "_TILE", 2000)
    small, saved = wlra.compress(TiedModel(), tokens(), distill_epochs=0, **size).model, []
    keeping = torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t)
    with torch.no_grad(), Largest() as largest:
        small(tokens(1, 2))
    with keeping:
        small(tokens(1, 2))
    assert max(largest.numbers, *(t.numel() for t in saved)) < 1100 * 32 / 10


def test_tokens_that_calibration_never_saw_stay_usable():
    model = Wired(
        lambda m, x: m.out(m.table(x)), table=nn.Embedding(4000, 32, 0), out=nn.Linear(32, 32)
    )
    small = wlra.compress(model, tokens(256), shrink=8, distill_epochs=1).model
    seen, unseen = torch.arange(1, 50), torch.arange(300, 4000)
    errors = [
        (small.table(ids) - model.table(ids)).norm() / model.table(ids).norm()
        for ids in (seen, unseen)
    ]
    assert 2 * errors[0] < errors[1] < 0.4
    with pytest.raises(IndexError):
        small(torch.tensor([4000]))


def test_a_model_that_is_only_a_table_of_more_rows_than_two_bytes_count(tmp_path):
    for rows in (40_000, 70_000):
        model = nn.Sequential(nn.Embedding(rows, 16))
        model[0].weight.data[::2] /= 30
        small = wlra.compress(model, tokens(), shrink=8, distill_epochs=0).model
        assert small[0].bands.places.shape == (rows, 2 if rows < 2**16 else 3)
        assert_near(small(torch.arange(rows)), model[0].weight, 0.35)
    with pytest.raises(wlra.Error, match="shrink="):
        wlra.compress(model, tokens(), keep=0.5)


@pytest.mark.parametrize("taught", [False, True])
@pytest.mark.parametrize("epochs", [2, 60])
def test_finetune_improves_a_packed_model_at_the_same_size(taught, epochs):
    model, data = trained_mlp()
    small = wlra.compress(model, data, shrink=16, distill_epochs=0).model
    inputs, labels = examples(512)
    aim = model(inputs).softmax(1).detach() if taught else labels
    before, size = F.cross_entropy(small(inputs), aim), stored_bytes(small)
    codes = [buffer.clone() for buffer in small.buffers() if buffer.dtype == torch.uint8]

    def soft(output, teacher):
        return F.cross_entropy(output, teacher.softmax(1))

    fed = inputs.split(128) if taught else batched(inputs, labels, 128)
    wlra.finetune(
        small, fed, epochs=epochs, teacher=model if taught else None, loss=soft if taught else None
    )
    assert F.cross_entropy(small(inputs), aim) < before
    assert stored_bytes(small) == size
    after = [buffer for buffer in small.buffers() if buffer.dtype == torch.uint8]
    assert epochs > 2 or all(map(torch.equal, codes, after))


def test_a_long_finetune_moves_coarse_codes():
    model, data = trained_mlp()
    small = wlra.compress(model, bits=1, method="svd").model
    before, codes = wlra.evaluate(small, data).loss, small.fc1.matrix.codes.clone()
    wlra.finetune(small, data, epochs=60)
    assert wlra.evaluate(small, data).loss < before / 3
    assert not torch.equal(small.fc1.matrix.codes, codes)


def test_a_finetune_that_does_not_help_is_undone_with_a_warning():
    model, data = trained_mlp()
    small = wlra.compress(model, data, bits=4, distill_epochs=0).model
    before = copy.deepcopy(small.state_dict())
    calls = count()
    with pytest.warns(UserWarning, match="undone"):
        wlra.finetune(small, data, loss=lambda output, y: F.cross_entropy(output, y) + next(calls))
    torch.testing.assert_close(small.state_dict(), before, rtol=0, atol=0)


def test_a_failed_or_frozen_finetune_leaves_packed_weights_alone():
    model, data = trained_mlp()
    small = wlra.compress(model, data, bits=2, distill_epochs=0).model
    before = copy.deepcopy(small.state_dict())
    with pytest.raises(wlra.Error, match="failed"):
        wlra.finetune(small, [*data, examples(width=5)])
    torch.testing.assert_close(small.state_dict(), before, rtol=0, atol=0)
    small.fc1.requires_grad_(False)
    wlra.finetune(small, data)
    same = [
        torch.equal(small.state_dict()[f"{n}.matrix.scale"], before[f"{n}.matrix.scale"])
        for n in ("fc1", "fc2")
    ]
    assert same == [True, False]
