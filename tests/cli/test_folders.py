"""A command's folder opens wherever its source did, and no file of it changes unnoticed."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch
import transformers

from tests.cli.test_hugging_face import CONFIGS, lines, save_tiny  # noqa: F401
from wlra_compress import Error, compress, load, save
from wlra_compress.tasks.opening import open_task
from wlra_compress.tasks.readers.models import NamedModel
from wlra_compress.tasks.settings import Settings

COMPRESS = "compress tiny --data lines.txt --distill-epochs 0 --out out"
IDS = torch.arange(4, 12)[None]


@pytest.mark.parametrize("size", ["--shrink 3", "--keep 0.5"])
@pytest.mark.parametrize("kind", ["GPT2LMHeadModel", "BertForMaskedLM"])
def test_from_pretrained_and_pipeline_open_it(wlra, kind, size):
    model = save_tiny(kind)
    wlra.text(f"{COMPRESS} {size}")
    loaded, info = type(model).from_pretrained("out", output_loading_info=True)
    assert not any(info.values())
    assert torch.equal(loaded(IDS).logits, load("out")(IDS).logits)
    if kind == "BertForMaskedLM":
        assert len(transformers.pipeline("fill-mask", "out")("w1 [mask] w2")) == 5

    with torch.no_grad():
        next(p for p in loaded.parameters() if p.ndim == 1).add_(1)
    save(loaded, "out")
    assert torch.equal(type(model).from_pretrained("out")(IDS).logits, loaded(IDS).logits)
    loaded.save_pretrained("out", max_shard_size="2KB")
    assert not Path("out/manifest.json").exists()
    assert torch.equal(load("out")(IDS).logits, loaded(IDS).logits)


def test_a_sentence_encoder_keeps_its_modules_and_is_judged_by_its_embeddings(wlra, lines):  # noqa: F811
    from sentence_transformers import SentenceTransformer, models

    save_tiny("BertModel")
    parts = [models.Transformer("tiny"), models.Pooling(16, "cls"), models.Dense(16, 6)]
    dense = SentenceTransformer(modules=parts, device="cpu")
    dense.save("tiny", create_model_card=False)
    assert "judged by its embeddings: Pooling, Dense" in wlra.text(f"{COMPRESS} --bits 4")
    found, wanted = (
        model.encode(lines, convert_to_tensor=True) for model in (SentenceTransformer("out"), dense)
    )
    scores = wlra.json("evaluate out --data lines.txt --original tiny --all --no-latency")["scores"]
    change = float(((found - wanted).square().mean() / wanted.var(0).mean()).sqrt())
    assert change > 0
    assert scores[1]["quality"] == pytest.approx(1 - change**2, rel=1e-3)

    features = dict(dense.tokenize(lines))
    whole = compress(
        dense, [features], bits=4, forward=lambda m, b: m(dict(b))["sentence_embedding"]
    ).model
    whole.save("whole", create_model_card=False)
    assert (SentenceTransformer("whole").encode(lines) == whole.encode(lines)).all()

    # What only the earlier model had goes with it.
    Path("tiny/modules.json").unlink()
    wlra.text(f"{COMPRESS} --bits 4")
    assert not list(Path("out").glob("*_Dense/*")) and not Path("out/modules.json").exists()


def test_a_changed_or_missing_file_is_named(wlra):
    save_tiny("GPT2LMHeadModel")
    wlra.text(f"{COMPRESS} --bits 4")
    for name in ("manifest", "config", "preprocessing", "tokenizer_config"):
        text = (path := Path(f"out/{name}.json")).read_text()
        changed = {"parameters": 1} if name == "manifest" else {"length": 5}
        path.write_text(json.dumps(json.loads(text) | changed))
        with pytest.raises(Error, match=f"{name}.json has changed"):
            load("out")
        path.write_text(text)
    weights = (path := Path("out/model.safetensors")).read_bytes()
    path.write_bytes(weights[:-1] + bytes([weights[-1] ^ 1]))
    for opener in (load, transformers.GPT2LMHeadModel.from_pretrained):
        with pytest.raises(Error, match="checksum"):
            opener("out")
    path.write_bytes(weights)
    Path("out/preprocessing.json").unlink()
    assert "preprocessing.json is missing" in wlra.refusal("evaluate out --data lines.txt")


def test_the_configuration_of_another_model_is_not_replaced(wlra):
    save_tiny("GPT2LMHeadModel").config.save_pretrained("out")
    assert "config.json is not ours" in wlra.refusal(f"{COMPRESS} --bits 4")


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (f"{COMPRESS} --bits 4", "report.txt"),
        (f"{COMPRESS} --bits 4 --stream", "tokenizer.json"),
        ("sweep tiny --data lines.txt --out out", "sweep.csv"),
        ("approximate absent.csv --rank 1 --out out", "left.csv"),
        ("run digits --out out", "dense/preprocessing.json"),
    ],
)
def test_a_file_of_the_user_is_not_replaced(wlra, line, name, monkeypatch, no_long_work):
    monkeypatch.setitem(CONFIGS["GPT2"], "n_layer", 2)
    save_tiny("GPT2LMHeadModel")
    (path := Path("out", name)).parent.mkdir(parents=True)
    path.write_text("mine")
    assert f"{name} is not ours" in wlra.refusal(line)
    assert path.read_text() == "mine"


@pytest.mark.parametrize(
    ("line", "names"),
    [
        ("sweep {} --rank 2 --method svd", ["sweep.csv", "sweep.html", "sweep.png"]),
        ("approximate matrix.csv --rank 1", ["left.csv", "right.csv"]),
    ],
)
def test_results_replace_only_what_the_command_wrote(wlra, mlp, line, names):
    Path("matrix.csv").write_text("1,2,3\n2,4,7\n3,5,9\n")
    line, paths = f"{line.format(mlp)} --out out", [Path("out", name) for name in names]
    Path("out").mkdir()
    for path in paths:
        path.write_text("mine")
    assert "is not ours" in wlra.refusal(line)
    for path in paths:
        assert path.read_text() == "mine"
        path.unlink()
    wlra.text(line)
    paths[0].unlink()
    wlra.text(line)
    paths[0].write_text("edited")
    assert f"{names[0]} is not ours" in wlra.refusal(line)


def test_no_file_of_the_source_is_an_output(wlra):
    save_tiny("GPT2LMHeadModel")
    Path("link.onnx").symlink_to("tiny/model.safetensors")
    for line in (
        "export tiny --out link.onnx",
        "predict tiny --out tiny/config.json",
        "gguf tiny --template lines.txt --shrink 2 --out tiny/model.safetensors",
        "compress tiny --bits 4 --stream --out tiny",
    ):
        assert "would replace the input tiny" in wlra.refusal(f"{line} --data lines.txt")


def test_inspect_checks_the_shards_of_save_pretrained(wlra):
    model = compress(save_tiny("GPT2LMHeadModel"), rank=2, method="svd").model
    model.save_pretrained("out", max_shard_size="2KB")
    wlra.text("inspect out")
    shard = max(Path("out").glob("*.safetensors"))
    shard.write_bytes(shard.read_bytes()[:-4] + b"1234")
    assert f"{shard.name} has changed" in wlra.refusal("inspect out")
    shard.unlink()
    assert f"{shard.name} is missing" in wlra.refusal("inspect out")


ASKED, ANSWERED = {"role": "user", "content": "w1 w2"}, {"role": "assistant", "content": "w3"}
CHATS = {
    "messages": {"id": "a", "messages": [ASKED, ANSWERED]},
    "parts": {"messages": [t | {"content": [{"text": t["content"]}]} for t in (ASKED, ANSWERED)]},
    "conversations": {
        "conversations": [{"from": "human", "value": "w1 w2"}, {"from": "gpt", "value": "w3"}]
    },
    "instruction": {"instruction": "w1", "input": "w2", "output": "w3"},
    "speakers": {
        "chat": [{"speaker": "user", "message": "w1 w2"}, {"speaker": "model", "message": "w3"}]
    },
    "half": {"prompt": [ASKED], "completion": "w3"},
    "preference": {"prompt": "w1 w2", "chosen": [ASKED, ANSWERED]},
    "pair": {"input": "w1 w2", "output": "w3"},
    "completion": {"prompt": [ASKED], "completion": [ANSWERED]},
}


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet"])
@pytest.mark.parametrize("layout", CHATS)
def test_chats_go_through_the_template(layout, suffix):
    save_tiny("GPT2LMHeadModel")
    tokenizer, frame = transformers.AutoTokenizer.from_pretrained("tiny"), [CHATS[layout]] * 12
    if suffix == "jsonl":
        Path("chats.jsonl").write_text("\n".join(map(json.dumps, frame)))
    else:
        getattr(pd.DataFrame(frame), f"to_{suffix}")(f"chats.{suffix}", index=False)
    marks = "{{ 'w30' if m.role == 'user' else 'w31' }}"
    turns = f"{{% for m in messages %}}{marks} {{{{ m.content }}}} {{% endfor %}}"
    for template, wanted in ((None, "w1 w2 w3 w1 w2"), (turns, "w30 w1 w2 w31 w3")):
        tokenizer.chat_template = template
        tokenizer.save_pretrained("tiny")
        task = open_task(NamedModel("tiny", length=5), Settings(dataset=f"chats.{suffix}"))
        assert tokenizer.decode(task.batches("all")[0]["input_ids"][0]) == wanted
        assert ("has no chat template" in task.notes[0]) == (template is None)


@pytest.mark.parametrize("turns", [["w1 w2", "w3 w4"], [{"role": "user", "said": "w1 w2 w3"}]])
def test_other_lists_are_not_taken_for_text(wlra, turns):
    save_tiny("GPT2LMHeadModel")
    Path("chats.jsonl").write_text("\n".join([json.dumps({"messages": turns})] * 12))
    assert "holds lists" in wlra.refusal("compress tiny --data chats.jsonl --bits 4 --out out")
