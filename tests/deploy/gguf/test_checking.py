"""No tensor of a template reaches the new file unless it has the model's values."""

import copy
import math

import pytest
import torch
import transformers

import wlra_compress as wlra
from tests.deploy.gguf.templates import prepared, write_template
from tests.deploy.gguf.test_gguf_job import compress, data_of
from tests.pipeline.streaming.stored import SIZES, saved
from wlra_compress.pipeline.streaming.sweeps import Sweeps

NORM = "blk.1.ffn_norm.weight"


class AcceptedError(Exception):
    """The template passed, and calibration was about to begin."""


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    """Write a model's template with a `change`. Return why it is refused, or "" if it is not."""

    def accept(_):
        raise AcceptedError

    def check(model, change=lambda tensors: tensors):
        write_template(model, tmp_path / "f16.gguf", change=change)
        with pytest.raises((wlra.Error, AcceptedError)) as caught:
            compress(tmp_path, shrink=1.1)
        return str(caught.value)

    monkeypatch.setattr(Sweeps, "forward", accept)
    return check


def nudged(name):
    """Move the last entry of a float32 tensor by the least step."""

    def change(tensors):
        entries = (tensor := tensors[name].clone()).view(-1)
        entries[-1] = entries[-1].nextafter(torch.tensor(math.inf))
        return tensors | {name: tensor}

    return change


def renamed(tensors):
    return {name.replace("ffn_norm", "unknown"): tensor for name, tensor in tensors.items()}


def without(name):
    return lambda tensors: {key: tensor for key, tensor in tensors.items() if key != name}


def test_norms_routers_and_unknown_tensors_must_be_the_models(tmp_path, refusal):
    model, _ = prepared(tmp_path, "mixtral")
    for name in (NORM, "output_norm.weight", "blk.0.ffn_gate_inp.weight"):
        assert repr(name) in refusal(model, nudged(name))
    assert refusal(model, renamed) == ""
    assert "'blk.1.unknown.weight'" in refusal(model, lambda t: renamed(nudged(NORM)(t)))
    assert "'extra'" in refusal(model, lambda t: t | {"extra": torch.randn(4, 32)})
    other = "blk.1.attn_norm.weight"
    assert "_norm" in refusal(model, lambda t: t | {NORM: t[other], other: t[NORM]})


def test_a_fine_tune_may_not_lose_its_head_a_bias_or_new_tokens(tmp_path, refusal):
    model, _ = prepared(tmp_path, attention_bias=True)
    assert "lm_head" in refusal(model, without("output.weight"))
    assert "lm_head" in refusal(model, lambda t: t | {"output.weight": t["token_embd.weight"]})
    assert "q_proj.bias" in refusal(model, without("blk.0.attn_q.bias"))
    (base := copy.deepcopy(model)).resize_token_embeddings(290)
    assert "other weights" in refusal(base)


def test_norms_that_the_converter_shifts_by_one_are_checked_too(tmp_path, refusal):
    model = transformers.GemmaForCausalLM(transformers.GemmaConfig(head_dim=16, **SIZES))
    model.save_pretrained(tmp_path / "in")
    base = copy.deepcopy(model)

    def shifted(tensors):
        return {name: tensor + ("norm" in name) for name, tensor in tensors.items()}

    assert refusal(base, shifted) == ""
    for step in (1e-6, 1):
        model.model.norm.weight.data.fill_(step)
        model.save_pretrained(tmp_path / "in")
        assert "norm.weight" in refusal(base, shifted)


def test_rotary_factors_come_from_the_model(tmp_path):
    scaling = {"factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
    rope = scaling | {"rope_type": "llama3", "original_max_position_embeddings": 32}
    model = saved(tmp_path / "in", num_hidden_layers=2, rope_parameters=rope | {"rope_theta": 1e4})
    write_template(model, template := tmp_path / "f16.gguf")
    with pytest.raises(wlra.Error, match=r"no 'rope_freqs\.weight'"):
        compress(tmp_path, shrink=1)
    write_template(model, template, change=lambda t: t | {"rope_freqs.weight": torch.ones(8)})
    compress(tmp_path, max_bytes="1MB")
    factors = data_of(tmp_path / "out.gguf", "rope_freqs.weight")
    # Short waves stay as they are, and long ones are stretched by the whole factor.
    assert factors[0] == pytest.approx(1) and factors[2:] == pytest.approx(8)
