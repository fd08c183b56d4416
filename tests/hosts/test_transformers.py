"""A compressed model is saved, loaded and trained by transformers' own calls."""

import json
import subprocess
import sys

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.cli.test_hugging_face import save_tiny
from tests.hosts.families import CASES, SIZES, batch, dense, hf, logits, small
from tests.models import assert_near
from wlra_compress.calibration.running.modes import differentiable_eval
from wlra_compress.layers import stored_bytes
from wlra_compress.layers.compressed import compressed_layers

both_sizes = pytest.mark.parametrize("size", SIZES)


def python(program, folder):
    run = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


@pytest.mark.parametrize(("family", "size"), CASES)
def test_save_pretrained_opens_exactly_in_every_way(family, size, tmp_path):
    model = small(family, size)
    for folder, shard in ((tmp_path / "one", "1GB"), (tmp_path / "shards", "5KB")):
        model.save_pretrained(folder, max_shard_size=shard)
        loaded, info = type(model).from_pretrained(folder, output_loading_info=True)
        assert not any(info.values())
        loaded.tie_weights()
        loaded.save_pretrained(again := tmp_path / "again")
        for each in (loaded, wlra.load(folder), wlra.load(folder, dense(family)), wlra.load(again)):
            assert torch.equal(logits(each), logits(model))
            assert stored_bytes(each) == stored_bytes(model)
    assert not hasattr(model.config, "quantization_config")


def test_without_this_package_loading_fails_and_with_it_the_order_of_imports_is_free(tmp_path):
    for family, size in (("llama", "rank"), ("gpt2", "packed"), ("mixtral", "packed")):
        small(family, size).save_pretrained(tmp_path / family)
    wlra.to_torch(small("llama", "rank")).save_pretrained(tmp_path / "plain")
    dense("llama").config.save_pretrained(tmp_path / "beside")
    wlra.save(small("llama", "rank"), tmp_path / "beside")
    attempts = """
from transformers import AutoModelForCausalLM
for name in "llama gpt2 mixtral plain beside".split():
    try:
        AutoModelForCausalLM.from_pretrained(name)
        print("opens")
    except RuntimeError:
        print("fails")
"""
    with_ours = ["opens"] * 4 + ["fails"]
    assert (
        python(f"{attempts}import wlra_compress{attempts}", tmp_path) == ["fails"] * 5 + with_ours
    )
    assert python(f"import wlra_compress{attempts}", tmp_path) == with_ours
    assert torch.equal(logits(wlra.load(tmp_path / "beside")), logits(small("llama", "rank")))


@both_sizes
def test_another_head_dtype_or_device_map(size, tmp_path):
    model, ids = small("gpt2", size), batch()["input_ids"]
    model.save_pretrained(tmp_path)
    body = hf.AutoModel.from_pretrained(tmp_path, device_map="cpu")
    assert torch.equal(body(ids)[0], model.transformer(ids)[0])
    body.save_pretrained(tmp_path / "body")
    classifier = hf.AutoModelForSequenceClassification.from_pretrained(tmp_path / "body")
    assert torch.equal(classifier.transformer(ids)[0], body(ids)[0])
    narrow = hf.AutoModelForCausalLM.from_pretrained(tmp_path, dtype=torch.bfloat16)
    assert {p.dtype for p in narrow.parameters()} == {torch.bfloat16}
    assert_near(logits(narrow.float()), logits(model), 0.03)


def test_a_part_that_was_compressed_alone_is_saved_too(tmp_path):
    model = dense("llama")
    wlra.compress(model.model.layers[0].mlp, rank=3, method="svd", inplace=True)
    model.save_pretrained(tmp_path)
    assert torch.equal(logits(type(model).from_pretrained(tmp_path)), logits(model))


@pytest.mark.parametrize(("family", "size"), CASES)
def test_a_plain_copy_opens_again(family, size, tmp_path):
    plain = wlra.to_torch(small(family, size))
    wlra.save(plain, tmp_path / "ours")
    plain.save_pretrained(tmp_path / "theirs")
    for loaded in (wlra.load(tmp_path / "ours"), type(plain).from_pretrained(tmp_path / "theirs")):
        assert_near(logits(loaded), logits(plain), 1e-6)


def test_a_plain_copy_whose_new_biases_would_be_dropped_is_refused(tmp_path):
    model = wlra.compress(dense("llama"), [batch()], bits=4, distill_epochs=0).model
    with pytest.raises(wlra.Error, match=r"bias.*has no place"):
        wlra.to_torch(model).save_pretrained(tmp_path)
    assert not any(tmp_path.iterdir())


def test_a_folder_of_a_later_format_or_with_a_lost_shard_is_refused(tmp_path):
    small("llama", "packed").save_pretrained(tmp_path, max_shard_size="5KB")
    config = json.loads(text := (tmp_path / "config.json").read_text())
    config["quantization_config"]["format_version"] = 99
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(wlra.Error, match="Upgrade wlra_compress"):
        hf.AutoModelForCausalLM.from_pretrained(tmp_path)
    (tmp_path / "config.json").write_text(text)
    next(tmp_path.glob("model-00002*")).unlink()
    with pytest.raises(wlra.Error, match=r"model-00002.* is missing"):
        wlra.load(tmp_path)


def test_a_dense_table_is_resized_and_a_compressed_one_is_left_as_it_was():
    model, packed = small("gpt2", "rank"), small("gpt2", "packed")
    before = logits(model)
    model.resize_token_embeddings(60)
    assert_near(logits(model)[..., :50], before)
    assert model.lm_head.weight is model.transformer.wte.weight
    assert packed.resize_token_embeddings(50) is packed.transformer.wte
    for wish in ({"new_num_tokens": 60}, {"pad_to_multiple_of": 8}):
        with pytest.raises(TypeError, match="not an instance of"):
            packed.resize_token_embeddings(**wish)
    assert torch.equal(logits(packed), logits(small("gpt2", "packed")))


@pytest.mark.parametrize(("size", "latent"), [*((size, False) for size in SIZES), ("packed", True)])
def test_trainer_tunes_and_resumes(size, latent, tmp_path):
    small("gpt2", size).save_pretrained(tmp_path)
    rows = [{key: value[row] for key, value in batch().items()} for row in range(12)]

    def train(model, **resume):
        steps = {"max_steps": 4, "save_steps": 2, "per_device_train_batch_size": 4}
        options = hf.TrainingArguments(tmp_path / "run", learning_rate=1e-2, use_cpu=True, **steps)
        model = wlra.make_trainable(model) if latent else model
        (trainer := hf.Trainer(model, options, train_dataset=rows)).train(**resume)
        trainer.save_model(tmp_path / "last")
        return model

    whole = train(hf.AutoModelForCausalLM.from_pretrained(tmp_path))
    assert whole.eval()(**batch()).loss < small("gpt2", size)(**batch()).loss
    assert torch.equal(logits(wlra.load(tmp_path / "run/checkpoint-4")), logits(whole))
    resumed = train(small("gpt2", size), resume_from_checkpoint=str(tmp_path / "run/checkpoint-2"))
    assert_near(logits(resumed), logits(whole))
    assert_near(
        logits(last := wlra.load(tmp_path / "last")), logits(whole), 0.03 if latent else 1e-5
    )
    assert not any("latent" in key for key in last.state_dict())


def test_kernels_from_the_hub_are_off_while_gradients_are_taken(monkeypatch):
    pytest.importorskip("kernels")
    model, swaps = dense("llama"), []
    model._use_kernels = True
    monkeypatch.setattr(type(model), "set_use_kernels", lambda _, on, **__: swaps.append(on))
    with differentiable_eval(model.train()):
        swaps.clear()
        assert not (model.eval().use_kernels or swaps)
    assert swaps == [True]


def test_pipeline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ids = [{"input_ids": torch.randint(40, (8, 8))}]
    model = wlra.compress(save_tiny("GPT2LMHeadModel"), ids, shrink=3).model
    tokenizer = hf.AutoTokenizer.from_pretrained("tiny")
    for part in (model, tokenizer):
        part.save_pretrained("small")
    pipes = [hf.pipeline("text-generation", m, tokenizer=tokenizer) for m in (model, "small")]
    first, second = (pipe("w1 w2", max_new_tokens=4, do_sample=False) for pipe in pipes)
    assert first == second
    assert compressed_layers(pipes[1].model).keys() == compressed_layers(model).keys()


def test_a_library_that_saves_through_transformers(tmp_path, monkeypatch):
    library = pytest.importorskip("sentence_transformers")
    monkeypatch.chdir(tmp_path)
    save_tiny("BertModel")
    model = library.SentenceTransformer("tiny", device="cpu")
    small = wlra.compress(model, rank=3, method="svd").model
    small.save("small")
    loaded = library.SentenceTransformer("small", device="cpu")
    assert compressed_layers(loaded).keys() == compressed_layers(small).keys() != set()
    assert (loaded.encode(["w1 w2"]) == small.encode(["w1 w2"])).all()


def test_a_dense_model_saves_as_it_always_did(tmp_path):
    dense("llama").save_pretrained(tmp_path)
    assert "quantization_config" not in (tmp_path / "config.json").read_text()
    assert type(hf.AutoModel.from_pretrained(tmp_path).layers[0].mlp.up_proj) is nn.Linear
