"""Averages and casts give the right model, or are refused before they reach the packed codes."""

import copy
import io
import pickle
from contextlib import suppress

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import wlra_compress as wlra
from tests.models import assert_near, mlp

TOKENS = torch.arange(256) ** 2 % 1100
SIZES = {
    "bands": {"shrink": 8},
    "entropy": {"shrink": 8, "entropy": True},
    "trainable": {"shrink": 8, "entropy": True, "trainable": True},
}


@pytest.fixture(scope="module", params=SIZES)
def small(request):
    model = nn.Sequential(nn.Embedding(1100, 16), mlp(16, 32, 4))
    return wlra.compress(model, TOKENS, distill_epochs=0, **SIZES[request.param]).model


def integers(model):
    return [t.tolist() for t in model.state_dict().values() if not t.is_floating_point()]


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("options", [{}, {"multi_avg_fn": get_ema_multi_avg_fn(0.9999)}])
def test_torch_averages_a_model_with_its_buffers(small, options):
    average = AveragedModel(pickle.loads(pickle.dumps(small)), use_buffers=True, **options)
    for _ in range(3):
        average.update_parameters(small)
    assert integers(average.module) == integers(small)
    assert_near(average(TOKENS), small(TOKENS))


@pytest.mark.parametrize(
    "update",
    [
        lambda old, new: old.copy_(0.9999 * old + 0.0001 * new),
        lambda old, new: old.data.copy_((0.9999 * old + 0.0001 * new).to(old.dtype)),
        lambda old, new: old.__setitem__(..., 0.9999 * old.float() + 0.0001 * new.float()),
        lambda old, new: old.mul_(0.9999).add_(new, alpha=0.0001),
        lambda old, new: old.lerp_(new, 0.5),
    ],
)
def test_an_average_over_the_state_dict_leaves_the_codes(small, update):
    average = copy.deepcopy(small)
    with suppress(wlra.Error):
        for pair in zip(average.state_dict().values(), small.state_dict().values(), strict=True):
            update(*pair)
    assert integers(average) == integers(small)
    assert_near(average(TOKENS), small(TOKENS))


def test_checkpoints_average_only_if_their_codes_are_equal(small):
    model, state = copy.deepcopy(small), small.state_dict()
    model.load_state_dict({key: (tensor + tensor) / 2 for key, tensor in state.items()})
    assert integers(model) == integers(small)
    saved = through_a_file(state)
    assert {type(tensor) for tensor in saved.values()} == {torch.Tensor}
    other = {key: t ^ 17 if key.endswith("codes") else t for key, t in saved.items()}
    with pytest.raises(wlra.Error, match="no average of equal codes"):
        model.load_state_dict({key: t / 2 + other[key] / 2 for key, t in saved.items()})
    key = next(key for key in state if key.endswith("codes"))
    with pytest.raises(wlra.Error, match="no average of equal codes"):
        model.get_buffer(key).copy_(0.999 * state[key] + 0.001 * other[key])
    assert integers(model) == integers(small)
    model.load_state_dict(other)
    assert integers(model) != integers(small)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_type_casts_as_to_does(small, dtype):
    cast, expected = copy.deepcopy(small).type(dtype), copy.deepcopy(small).to(dtype)
    assert [t.dtype for t in cast.buffers()] == [t.dtype for t in small.buffers()]
    assert torch.equal(cast(TOKENS), expected(TOKENS))


def test_a_model_on_the_meta_device_takes_a_state_dict(small):
    model = copy.deepcopy(small).to("meta").to_empty(device="cpu")
    model.load_state_dict(small.state_dict())
    assert torch.equal(model(TOKENS), small(TOKENS))


def test_a_model_is_saved_after_an_average_has_rounded_its_scales(small, tmp_path):
    model = copy.deepcopy(small)
    for key, scales in model.state_dict().items():
        if key.endswith("scale"):
            scales.view(torch.int16).flatten()[::3] += 1
    wlra.save(model, tmp_path)
    loaded = wlra.load(tmp_path, nn.Sequential(nn.Embedding(1100, 16), mlp(16, 32, 4)))
    assert_near(loaded(TOKENS), small(TOKENS), 0.05)


def test_a_copy_that_was_made_in_inference_mode_is_tuned(small):
    with torch.inference_mode():
        model = copy.deepcopy(small)
    wlra.finetune(model, [(TOKENS, TOKENS % 4)], epochs=2)
    assert not any(buffer.is_inference() for buffer in model.buffers())
