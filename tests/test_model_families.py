"""Tiny random models of real families shrink, run and reload, with no code for any of them."""

import pytest
import torch
import torchvision
from torch import nn

import wlra_compress as wlra
from tests.models import (
    assert_near,
    assert_same_statistics,
    fisher_one_at_a_time,
    layer_report,
    planted,
)
from wlra_compress.calibration.running.outputs import prediction
from wlra_compress.layers import LowRankLinear
from wlra_compress.layers.surgery.inventory import owner_of
from wlra_compress.storage.checkpoint import describe

hf = pytest.importorskip("transformers")

VOCABULARY = 50
TOKENS = {"vocab_size": VOCABULARY, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
BERT = {
    "hidden_size": 32,
    "intermediate_size": 48,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
}
WHISPER = {
    f"{side}_{key}": value
    for side in ("encoder", "decoder")
    for key, value in {"layers": 1, "attention_heads": 2, "ffn_dim": 48}.items()
}


def text(labels=None):
    ids = torch.randint(3, VOCABULARY, (12, 8))
    mask = (torch.arange(8) < torch.randint(3, 9, (12, 1))).long()
    batch = {"input_ids": ids * mask, "attention_mask": mask}
    if labels == "tokens":
        batch["labels"] = ids.masked_fill(mask == 0, -100)
    if labels == "classes":
        batch["labels"] = torch.randint(2, (12,))
    return batch


def gpt2():
    return hf.GPT2LMHeadModel(
        hf.GPT2Config(n_embd=32, n_layer=2, n_head=2, n_positions=32, **TOKENS)
    )


def t5():
    sizes = {"d_model": 32, "d_ff": 48, "d_kv": 16, "num_heads": 2, "num_layers": 2}
    return hf.T5ForConditionalGeneration(hf.T5Config(decoder_start_token_id=0, **sizes, **TOKENS))


def whisper():
    config = hf.WhisperConfig(
        d_model=32,
        num_mel_bins=8,
        max_source_positions=10,
        max_target_positions=16,
        decoder_start_token_id=1,
        begin_suppress_tokens=None,
        **WHISPER,
        **TOKENS,
    )
    return hf.WhisperForConditionalGeneration(config)


FAMILIES = {
    "bert": (
        lambda: hf.BertForSequenceClassification(hf.BertConfig(**BERT, **TOKENS)),
        lambda: text("classes"),
    ),
    "bert without a head": (lambda: hf.BertModel(hf.BertConfig(**BERT, **TOKENS)), text),
    "gpt2": (gpt2, lambda: text("tokens")),
    "llama": (
        lambda: hf.LlamaForCausalLM(hf.LlamaConfig(**BERT, **TOKENS)),
        lambda: text("tokens"),
    ),
    "t5": (t5, lambda: text("tokens")),
    "whisper": (
        whisper,
        lambda: {"input_features": torch.randn(12, 8, 20), "labels": text("tokens")["labels"]},
    ),
    "encoder": (
        lambda: nn.TransformerEncoder(nn.TransformerEncoderLayer(32, 2, 48, batch_first=True), 2),
        lambda: {"src": torch.randn(12, 8, 32)},
    ),
    "resnet": (
        lambda: torchvision.models.resnet18(num_classes=5),
        lambda: {"x": torch.randn(6, 3, 32, 32)},
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_shrinks_runs_and_reloads(family, tmp_path):
    build, data = FAMILIES[family]
    model, batch = build().eval(), data()
    # The later stages of ResNet only add time.
    ignore = ["layer3", "layer4"] if family == "resnet" else None
    result = wlra.compress(model, [batch, data()], keep=0.4, ignore=ignore)
    assert 0.35 < result.report.kept <= 0.4
    assert not any("not refitted" in layer.note for layer in result.report.layers)
    wlra.save(result.model, tmp_path)
    output = prediction(result.model(**batch))
    assert output.isfinite().all()
    assert torch.equal(prediction(wlra.load(tmp_path, build())(**batch)), output)
    assert_near(prediction(wlra.to_torch(result.model)(**batch)), output)
    if not isinstance(model, hf.PreTrainedModel):
        return
    loaded = wlra.load(tmp_path)
    assert torch.equal(prediction(loaded(**batch)), output)
    if model.can_generate():
        prompt = {key: value[:1] for key, value in batch.items() if key != "labels"}
        first, second = (m.generate(**prompt, max_new_tokens=4) for m in (result.model, loaded))
        assert torch.equal(first, second)
        assert layer_report(result, list(result.report.layers)[-1].name).rank is None


@pytest.mark.parametrize("family", [*(f for f in FAMILIES if f != "resnet"), "masked"])
def test_each_family_meets_a_byte_budget_and_reloads(family, tmp_path):
    masked = (lambda: hf.BertForMaskedLM(hf.BertConfig(**BERT, **TOKENS)), lambda: text("tokens"))
    build, data = FAMILIES.get(family, masked)
    model, batch = build().eval(), data()
    shrink = {"encoder": 1.5, "whisper": 6}.get(family, 4)
    result = wlra.compress(model, [batch, data()], shrink=shrink, distill_epochs=1)
    wlra.save(result.model, tmp_path)
    saved = describe(tmp_path)["tensor_bytes"]
    assert saved == result.report.bytes_after <= result.report.bytes_before / shrink
    output = prediction(result.model(**batch))
    assert_near(output, prediction(model(**batch)), 0.15)
    assert torch.equal(prediction(wlra.load(tmp_path, build())(**batch)), output)
    assert_near(prediction(wlra.to_torch(result.model)(**batch)), output)
    if not isinstance(model, hf.PreTrainedModel):
        return
    loaded = wlra.load(tmp_path)
    assert torch.equal(prediction(loaded(**batch)), output)
    assert loaded.get_input_embeddings().bits
    if model.can_generate():
        assert loaded.get_output_embeddings().bits
        prompt = {key: value[:1] for key, value in batch.items() if key != "labels"}
        first, second = (m.generate(**prompt, max_new_tokens=4) for m in (result.model, loaded))
        assert torch.equal(first, second)


def wav2vec2():
    front = {"conv_dim": (16, 16), "conv_kernel": (6, 3), "conv_stride": (4, 2)}
    places = {"num_conv_pos_embeddings": 4, "num_conv_pos_embedding_groups": 4}
    return hf.Wav2Vec2ForCTC(hf.Wav2Vec2Config(**front, **places, **BERT, **TOKENS))


UNUSUAL = {
    "falcon": lambda: hf.FalconForCausalLM(hf.FalconConfig(**BERT, **TOKENS)),
    "mamba": lambda: hf.MambaForCausalLM(
        hf.MambaConfig(hidden_size=32, num_hidden_layers=2, time_step_rank=16, **TOKENS)
    ),
    "mixtral": lambda: hf.MixtralForCausalLM(
        hf.MixtralConfig(num_key_value_heads=2, num_local_experts=4, **BERT, **TOKENS)
    ),
    "bart": lambda: hf.BartForConditionalGeneration(
        hf.BartConfig(d_model=32, max_position_embeddings=64, **WHISPER, **TOKENS)
    ),
    "wav2vec2": wav2vec2,
}


@pytest.mark.parametrize("size", [{"keep": 0.5}, {"shrink": 4, "distill_epochs": 1}])
@pytest.mark.parametrize("family", UNUSUAL)
def test_a_family_with_unusual_layers_shrinks_and_reloads(family, size, tmp_path):
    model = planted(UNUSUAL[family]())
    batch = {"input_values": torch.randn(12, 90)} if family == "wav2vec2" else text()
    result = wlra.compress(model, [batch], **size)
    assert result.report.shrink >= size.get("shrink", 1.05 if family == "mixtral" else 1.3)
    output = prediction(result.model(**batch))
    counted = batch.get("attention_mask", torch.ones(output.shape[:2])).bool()
    assert_near(output[counted], prediction(model(**batch))[counted], 0.1)
    listed = {layer.name for layer in result.report.layers}
    weights = dict(model.named_parameters(remove_duplicate=False))
    shown = {p for name, p in weights.items() if listed & {name, f"{name}_0", owner_of(name)}}
    assert shown >= {p for p in weights.values() if p.ndim > 1 and p.numel() >= 1024}
    if "shrink" in size:
        large = (layer for layer in result.report.layers if layer.parameters_before > 1000)
        assert all(layer.bits or "the budget" in layer.note for layer in large)
    wlra.save(result.model, tmp_path)
    for loaded in (wlra.load(tmp_path), wlra.load(tmp_path, UNUSUAL[family]())):
        assert torch.equal(prediction(loaded(**batch)), output)
    if model.can_generate():
        prompt = batch["input_ids"][:1, :3]
        first, second = (m.generate(prompt, max_new_tokens=3) for m in (result.model, loaded))
        assert torch.equal(first, second)


@pytest.mark.parametrize("family", ["bert", "gpt2", "t5"])
def test_the_models_own_loss_gives_the_fisher_of_unpadded_examples(family):
    build, data = FAMILIES[family]
    model, batch = build(), data()

    def losses(twin):
        for index, length in enumerate(batch["attention_mask"].sum(1)):
            example = {key: value[[index]] for key, value in batch.items()}
            yield twin(**{k: v[:, :length] if v.ndim == 2 else v for k, v in example.items()}).loss

    expected, stats = (
        fisher_one_at_a_time(model, losses),
        wlra.calibrate(model, [batch], method="svd_w"),
    )
    assert len(stats) >= 8
    for name in stats:
        assert_near(stats[name].fisher, expected[name], 1e-4)


@pytest.mark.parametrize("method", ["auto", "kfac", "whiten"])
@pytest.mark.parametrize("family", ["gpt2", "t5"])
def test_padding_counts_for_nothing(family, method):
    model, batch = FAMILIES[family][0](), text("tokens")
    fill = {"input_ids": 7, "attention_mask": 0, "labels": -100}
    longer = {
        key: nn.functional.pad(value, (0, 5), value=fill[key]) for key, value in batch.items()
    }
    stats = [wlra.calibrate(model, [each], method=method) for each in (batch, longer)]
    assert_same_statistics(*stats, 1e-4)


def test_conv1d_is_transposed_correctly():
    model, batch = gpt2().eval(), text()
    layer = model.transformer.h[0].mlp.c_fc
    layer.weight.data = torch.randn(32, 3) @ torch.randn(3, 128) / 30
    small = wlra.compress(model, [batch], rank={"transformer.h.0.mlp.c_fc": 3}).model
    assert small.transformer.h[0].mlp.c_fc.left.shape == (128, 3)
    assert_near(small.transformer.h[0].mlp.c_fc.weight.clone(), layer.weight, 1e-4)
    assert_near(small(**batch).logits, model(**batch).logits, 1e-4)


def test_a_tied_head_is_skipped_and_stays_tied(tmp_path):
    result = wlra.compress(gpt2(), [text()], rank=4, targets="*")
    assert "tied" in layer_report(result, "lm_head").note
    assert layer_report(result, "lm_head").multiply_adds_after == 8 * 32 * VOCABULARY
    wlra.save(result.model, tmp_path)
    for model in (result.model, wlra.load(tmp_path), wlra.load(tmp_path, gpt2())):
        assert model.lm_head.weight is model.transformer.wte.weight


def test_t5_reads_a_dtype_and_no_dense_matrix_is_built(monkeypatch):
    batch = text("tokens")
    small = wlra.compress(t5().eval(), [batch], rank=4).model
    torch.compiler.reset()
    compiled = torch.compile(small.encoder.block[0].layer[1], fullgraph=True, backend="eager")
    hidden = torch.randn(2, 3, 32)
    assert_near(compiled(hidden), small.encoder.block[0].layer[1](hidden))
    monkeypatch.setattr(LowRankLinear, "to_dense", None)
    assert small(**batch).loss.isfinite()


def test_a_half_precision_model_reloads_bit_for_bit(tmp_path):
    build, batch = FAMILIES["llama"][0], text()
    small = wlra.compress(build().bfloat16().eval(), [batch], keep=0.5).model
    wlra.save(small, tmp_path)
    for loaded in (wlra.load(tmp_path), wlra.load(tmp_path, build())):
        assert torch.equal(loaded(**batch).logits, small(**batch).logits)


def test_a_language_model_is_scored_on_its_next_tokens():
    model, batch = gpt2().eval(), text("tokens")
    wlra.finetune(model, [batch], epochs=30, lr=0.01)
    halves = [
        {key: value[part] for key, value in batch.items()} for part in (slice(3), slice(3, None))
    ]
    output, following = model(**batch), batch["labels"][:, 1:]
    right = (output.logits[:, :-1].argmax(2) == following).sum() / (following != -100).sum()
    result = wlra.evaluate(model, halves)
    assert result.perplexity == pytest.approx(output.loss.exp().item(), rel=1e-4)
    assert result.accuracy == pytest.approx(right.item())


def test_record_with_gradient_checkpointing():
    model, ids = FAMILIES["llama"][0](), torch.randint(3, VOCABULARY, (6, 8))
    batch = {"input_ids": ids, "labels": ids}
    model.gradient_checkpointing_enable()
    with wlra.record(model, method="svd_w") as stats:
        model(**batch, use_cache=False).loss.backward()
    assert_same_statistics(stats, wlra.calibrate(model, [batch], method="svd_w"), 1e-4)


def test_a_causal_model_is_calibrated_where_it_predicts_a_label():
    model, ids = gpt2(), text()["input_ids"]
    batch = {"input_ids": ids, "labels": ids.masked_fill(torch.arange(8) != 5, -100)}
    first, second = (
        wlra.calibrate(model, [batch], method=method)["transformer.h.1.mlp.c_fc"].input_mean
        for method in ("whiten", "kfac")
    )
    assert_near(first, second)


def test_padding_is_no_candidate_for_an_answer():
    model, batch = hf.BertForQuestionAnswering(hf.BertConfig(**BERT, **TOKENS)), text()
    other = batch | {"input_ids": batch["input_ids"].masked_fill(batch["attention_mask"] == 0, 9)}
    assert_same_statistics(*(wlra.calibrate(model, [each]) for each in (batch, other)), 1e-4)


def test_a_multi_label_model_is_distilled_label_by_label():
    config = hf.BertConfig(problem_type="multi_label_classification", **BERT, **TOKENS)
    student, teacher = (hf.BertForSequenceClassification(config) for _ in range(2))
    teacher.classifier.bias.data += 3
    assert wlra.finetune(student, [text()], teacher=teacher)[0] > 8


def test_an_infinite_value_in_a_configuration_survives(tmp_path):
    model = gpt2()
    model.config.limits = [0.0, float("inf")]
    wlra.save(model, tmp_path)
    assert wlra.load(tmp_path).config.limits == [0.0, float("inf")]
