"""Files with a key-value cache generate in plain onnxruntime, by Optimum's names."""

import numpy as np
import pytest
import torch

import wlra_compress as wlra
from tests.models import assert_near, mlp
from tests.test_model_families import whisper as tiny_whisper

onnxruntime = pytest.importorskip("onnxruntime")
transformers = pytest.importorskip("transformers")

IDS = torch.arange(3, 39).view(3, 12)


def runner(path):
    session = onnxruntime.InferenceSession(path)
    taken, given = (
        [v.name for v in values] for values in (session.get_inputs(), session.get_outputs())
    )

    def run(**inputs):
        outputs = session.run(None, {name: np.asarray(inputs[name]) for name in taken})
        names = (name.replace("present", "past_key_values") for name in given)
        return dict(zip(names, map(torch.tensor, outputs), strict=True))

    return run


def exported(model, path, example):
    small = wlra.compress(model.eval(), method="svd", bits=4).model
    return small, wlra.export_onnx(small, example, path, cache=True, int8_activations=False)


def test_a_causal_model_goes_on_from_a_padded_prompt(tmp_path):
    config = transformers.LlamaConfig(
        vocab_size=64,
        hidden_size=32,
        intermediate_size=32,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        initializer_range=0.3,
    )
    example = {"input_ids": IDS[:1, :6], "labels": IDS[:1, :6]}
    small, export = exported(
        transformers.LlamaForCausalLM(config), tmp_path / "model.onnx", example
    )
    past = [f"past_key_values.{layer}.{name}" for layer in (0, 1) for name in ("key", "value")]
    assert [*export.inputs] == ["input_ids", "attention_mask", "position_ids", *past]
    assert export.inputs[past[0]] == ["batch_size", 2, "past_sequence_length", 8]
    assert export.outputs == ["logits", *(n.replace("past_key_values", "present") for n in past)]

    mask = (torch.arange(12) >= torch.tensor([[0], [3], [5]])).long()
    positions, run = (mask.cumsum(1) - 1).clamp(min=0), runner(export.path)
    expected = small(IDS, attention_mask=mask, position_ids=positions).logits
    state = dict.fromkeys(past, torch.zeros(3, 2, 0, 8))
    for start, end in (0, 8), (8, 9), (9, 12):
        tokens = {"input_ids": IDS[:, start:end], "position_ids": positions[:, start:end]}
        state = run(**tokens, **state, attention_mask=mask[:, :end])
        assert_near(state["logits"][:, -1], expected[:, end - 1], 1e-4)


def test_a_decoder_gets_8_bits_whatever_precision_it_has_saved(tmp_path):
    config = transformers.GPT2Config(vocab_size=64, n_embd=32, n_layer=1, n_head=2, n_positions=16)
    model, ids = transformers.GPT2LMHeadModel(config).eval(), torch.randint(64, (8, 12))
    small = wlra.compress(model, method="svd", bits=4, exact_inputs=True).model
    export = wlra.export_onnx(small, {"input_ids": ids}, tmp_path / "model.onnx", cache=True)
    assert export.int8_activations and 0 < export.difference <= 0.05


def t5():
    sizes = {"d_model": 32, "d_kv": 8, "d_ff": 32, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(vocab_size=64, decoder_start_token_id=0, **sizes)
    mask = (torch.arange(12) < torch.tensor([[12], [3], [7]])).long()
    return transformers.T5ForConditionalGeneration(config), {
        "input_ids": IDS,
        "attention_mask": mask,
    }


def whisper():
    return tiny_whisper(), {"input_features": torch.randn(3, 8, 20)}


@pytest.mark.parametrize("build", [t5, whisper])
def test_an_encoder_decoder_is_two_files_that_run_as_optimum_runs_them(build, tmp_path):
    (model, source), target = build(), IDS[:, 2:9] + 5
    example = {name: tensor[:1] for name, tensor in (source | {"labels": target}).items()}
    small, export = exported(model, tmp_path / "model.onnx", example)
    names = ["encoder_model.onnx", "decoder_model_merged.onnx"]
    assert [each.path.name for each in (*export.earlier, export)] == names
    assert {file.name for file in tmp_path.iterdir()} == set(names)
    past = [name for name in export.inputs if name.startswith("past")]
    assert [name.split(".", 2)[2] for name in past[:4]] == [
        f"{side}coder.{kind}" for side in ("de", "en") for kind in ("key", "value")
    ]
    assert export.outputs == ["logits", *(n.replace("past_key_values", "present") for n in past)]

    encode, decode = (runner(tmp_path / name) for name in names)
    expected = small(**source, decoder_input_ids=target).logits
    # Optimum takes the size of a head to be the width over the heads. This T5's is 8.
    state = {name: torch.zeros(3, 2, 0, 16) for name in past}
    state["encoder_hidden_states"] = encode(**source)["last_hidden_state"]
    state["encoder_attention_mask"] = source.get("attention_mask")
    for start, end in (0, 3), (3, 4), (4, 7):
        outputs = decode(**state, input_ids=target[:, start:end], use_cache_branch=[start > 0])
        assert_near(outputs["logits"], expected[:, start:end], 1e-4)
        state |= {n: t for n, t in outputs.items() if not (start and "encoder" in n)}


def test_a_model_that_does_not_generate_has_no_cache(tmp_path):
    with pytest.raises(wlra.Error, match="that generates"):
        wlra.export_onnx(mlp(), torch.randn(2, 24), tmp_path / "m.onnx", cache=True)
    assert not [*tmp_path.iterdir()]
