import json
import random
import sys
from pathlib import Path

import pytest
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers, processors

from wlra_compress import load
from wlra_compress.tasks.opening import open_task
from wlra_compress.tasks.readers.models import NamedModel
from wlra_compress.tasks.settings import Settings

SPECIAL = {f"{name}_token": f"[{name}]" for name in ("pad", "eos", "unk", "mask")}
WORDS = [f"w{number}" for number in range(36)]
TOKENS = {"vocab_size": 40, "pad_token_id": 0, "eos_token_id": 1, "bos_token_id": 1}
CONFIGS = {
    "GPT2": {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 16},
    "Bert": {
        "hidden_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "intermediate_size": 32,
        "max_position_embeddings": 16,
        "initializer_range": 0.5,
    },
    "T5": {
        "d_model": 16,
        "d_kv": 8,
        "d_ff": 32,
        "num_layers": 1,
        "num_heads": 2,
        "decoder_start_token_id": 0,
    },
}


def save_tiny(architecture, tokenizer=True):
    """Save a random model in the folder "tiny", and return it."""
    kind = getattr(transformers, architecture)
    sizes = CONFIGS[kind.config_class.__name__.removesuffix("Config")]
    model = kind(kind.config_class(**TOKENS, **sizes)).eval()
    model.save_pretrained("tiny")
    if tokenizer:
        vocabulary = {word: number for number, word in enumerate([*SPECIAL.values(), *WORDS])}
        words = Tokenizer(models.WordLevel(vocabulary, "[unk]"))
        words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
        fast = transformers.PreTrainedTokenizerFast(tokenizer_object=words, **SPECIAL)
        fast.save_pretrained("tiny")
    return model


def edit_config(**changes):
    path = Path("tiny/config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.fixture(autouse=True)
def lines(wlra):
    rng = random.Random(0)
    lines = [" ".join(rng.choices(WORDS, k=rng.randint(2, 20))) for _ in range(40)]
    Path("lines.txt").write_text("\n".join(lines))
    for name, labels in (("classes", ["0", "label_1", "1.0", "1"] * 10), ("targets", lines[::-1])):
        rows = map("\t".join, zip(["label", *labels], ["text", *lines], strict=True))
        Path(f"{name}.tsv").write_text("\n".join(rows))
    return lines


def token_ids(text):
    return torch.tensor([4 + WORDS.index(word) for word in text.split()])


@pytest.mark.parametrize(
    ("architecture", "data", "metric"),
    [
        ("GPT2LMHeadModel", "lines.txt", "perplexity"),
        ("BertForSequenceClassification", "classes.tsv", "accuracy"),
        ("BertForSequenceClassification", "lines.txt", "agreement"),
        ("BertForTokenClassification", "lines.txt", "agreement"),
        ("BertForQuestionAnswering", "lines.txt", "agreement"),
        ("BertForMaskedLM", "lines.txt", "perplexity"),
        ("BertModel", "lines.txt", "fidelity"),
        ("T5ForConditionalGeneration", "targets.tsv", "perplexity"),
        ("T5ForConditionalGeneration", "lines.txt", "agreement"),
    ],
)
def test_each_kind_of_model_shrinks_and_comes_back(wlra, architecture, data, metric):
    save_tiny(architecture)
    flags = f"--data {data} --length 12 --examples 12"
    result = wlra.json(f"compress tiny {flags} --keep 0.5 --tune-epochs 1 --out small")
    dense, small = result["scores"]
    assert (result["metric"], type(load("small")).__name__) == (metric, architecture)
    assert small["parameters"] < dense["parameters"]
    assert wlra.json("inspect small")["architecture"] == architecture
    assert transformers.AutoTokenizer.from_pretrained("small").encode("w0 w5") == [4, 9]

    original = "--original tiny" if metric in ("agreement", "fidelity") else ""
    score = wlra.json(f"evaluate small {flags} {original}")["scores"][-1]
    assert score["quality"] == pytest.approx(small["tuned"])


def test_perplexity_is_that_of_whole_windows(wlra, lines):
    model, tokens = save_tiny("GPT2LMHeadModel"), token_ids(" ".join(lines))
    windows = tokens[: len(tokens) // 16 * 16].view(-1, 16)
    expected = model(windows, labels=windows).loss.exp().item()
    score = wlra.json("evaluate tiny --data lines.txt --all")["scores"][0]
    assert score["quality"] == pytest.approx(expected, rel=1e-5)


@torch.no_grad()
def test_fidelity_is_that_of_one_unpadded_line_at_a_time(wlra, lines):
    dense = save_tiny("BertModel")
    score = wlra.json("compress tiny --data lines.txt --max-drop 0.2 --out small")["scores"][1]
    expected, actual = (
        torch.cat([model(token_ids(line)[None, :16])[0][0] for line in lines[32:]])
        for model in (dense, load("small"))
    )
    lost = ((actual - expected).square().sum() / expected.var(0).sum() / len(expected)).item()
    assert 0 < lost < 1
    assert score["quality"] == pytest.approx(1 - lost, rel=1e-3)


def test_the_report_has_one_measure_of_change_and_the_whole_test_split(wlra):
    save_tiny("BertModel")
    wlra.capsys.readouterr()
    _, text, aside = wlra.run("compress tiny --data lines.txt --rank 4 --examples 3 --out small")
    fidelity = json.loads(Path("small/report.json").read_text())["scores"][1]["quality"]
    assert "of the top places in rankings agree on 8 examples" in text.splitlines()[0]
    assert f"Change in output: {(1 - fidelity) ** 0.5:.1%}" in text
    assert "fidelity" not in text.lower() and "held-out" not in text
    assert "Measured on 8 examples" in text
    assert max(map(len, text.splitlines())) <= 100
    assert "\r" not in aside


def test_splits_share_no_line():
    save_tiny("BertModel")
    Path("words.txt").write_text("\n".join(WORDS))
    task = open_task(NamedModel("tiny"), Settings(dataset="words.txt", max_drop=0.1))
    seen = {
        split: sorted(torch.cat([b["input_ids"][:, 0] for b in task.batches(split)]).tolist())
        for split in ("calibration", "tuning", "validation", "test")
    }
    assert seen["calibration"] == seen["tuning"]
    assert seen["tuning"] + seen["validation"] + seen["test"] == list(range(4, 40))


def test_a_sweep_of_unlabelled_text_leaves_out_methods_that_need_labels(wlra):
    save_tiny("BertModel")
    scores = wlra.json("sweep tiny --data lines.txt --rank 4")["scores"]
    assert [score["method"] for score in scores] == ["dense", "auto", "whiten", "svd"]


def test_no_code_that_a_model_names_is_run(wlra):
    save_tiny("GPT2LMHeadModel")
    Path("tiny/trap.py").write_text("open('sprung', 'w')")
    edit_config(attn_implementation="trap", _attn_implementation="trap")
    edit_config(auto_map={"AutoConfig": "trap.Config", "AutoModelForCausalLM": "trap.Model"})
    assert wlra.json("evaluate tiny --data lines.txt")["metric"] == "perplexity"
    edit_config(architectures=["Model"])
    assert "does not come with transformers" in wlra.refusal("evaluate tiny --data lines.txt")
    edit_config(model_type="trap")
    assert "come with transformers" in wlra.refusal("evaluate tiny --data lines.txt")
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compress tiny --data lines.txt --rank 2 --method kfac", "needs labels"),
        ("compress tiny --data lines.txt --rank 2 --length 17", "from 2 to 16 tokens"),
        ("compress tiny --data lines.txt --rank 2 --out tiny", "would replace the input"),
        ("compress tiny --data targets.tsv --rank 2", "Line 2 of targets.tsv has the label"),
        ("compress tiny --data lines.txt --rank 2 --normalize 0 2", "is text"),
        ("compress tiny --data word.txt --rank 2", "too few"),
        ("compress tiny --data absent.txt --rank 2", "Could not read absent.txt"),
        ("compress tiny --data digits --rank 2", "pass a text file"),
        ("evaluate tiny --data lines.txt", "--original"),
    ],
)
def test_refusals_come_first(wlra, no_long_work, line, message):
    save_tiny("BertForSequenceClassification")
    Path("word.txt").write_text("w1")
    assert message in wlra.refusal(line)


def test_incomplete_models_and_installs_are_refused(wlra, monkeypatch):
    line = "compress tiny --data lines.txt --rank 2"
    save_tiny("BertModel", tokenizer=False)
    assert "tokenizer.save_pretrained" in wlra.refusal(line)
    edit_config(architectures=["BertForSequenceClassification"])
    assert "no weights for classifier.bias" in wlra.refusal(line)
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert 'pip install ".[hf]"' in wlra.refusal(line)


def test_each_window_begins_with_the_token_that_the_tokenizer_adds(lines):
    save_tiny("GPT2LMHeadModel")
    tokenizer = transformers.AutoTokenizer.from_pretrained("tiny", bos_token="[mask]")
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing(
        "[mask] $A", special_tokens=[("[mask]", 3)]
    )
    tokenizer.save_pretrained("tiny")
    task = open_task(NamedModel("tiny"), Settings(dataset="lines.txt"))
    windows = torch.cat([batch["input_ids"] for batch in task.batches("all")])
    assert windows[:, 0].tolist() == [3] * len(windows)
    assert torch.equal(windows[:, 1:].flatten(), token_ids(" ".join(lines))[: 15 * len(windows)])


@pytest.mark.parametrize(
    ("stored", "flag", "working"),
    [
        (torch.bfloat16, "auto", torch.float32),
        (torch.bfloat16, "bfloat16", torch.bfloat16),
        (torch.float32, "bfloat16", torch.bfloat16),
    ],
)
def test_the_saved_model_has_the_originals_dtype(wlra, stored, flag, working, monkeypatch):
    monkeypatch.setattr("wlra_compress.lowrank.precision.has_fast_bfloat16", lambda _: False)
    dense = save_tiny("GPT2LMHeadModel").to(stored)
    dense.save_pretrained("tiny")
    assert (
        open_task(NamedModel("tiny"), Settings(dataset="lines.txt", dtype=flag)).model.dtype
        == working
    )
    flags = f"--data lines.txt --dtype {flag}"
    before, after = wlra.json(f"compress tiny {flags} --shrink 2 --distill-epochs 1 --out small")[
        "scores"
    ]
    assert {parameter.dtype for parameter in load("small").parameters()} == {stored}
    assert before["bytes"] == sum(parameter.nbytes for parameter in dense.parameters())
    assert 0.45 < after["bytes"] / before["bytes"] <= 0.5
    load("small").save_pretrained("tiny")
    for name in ("small", "tiny"):
        (score,) = wlra.json(f"evaluate {name} {flags} --no-latency")["scores"]
        assert score["bytes"] == after["bytes"]
        assert score["quality"] == pytest.approx(after["quality"], rel=1e-6)


def test_a_sorted_table_is_split_with_every_class_on_both_sides():
    save_tiny("BertForSequenceClassification")
    rows = [f"{word} w1,{number >= 5}" for number, word in enumerate(WORDS[:10])]
    Path("sorted.csv").write_text("\n".join(["review,sentiment", *rows]))
    task = open_task(NamedModel("tiny"), Settings(dataset="sorted.csv"))
    for split, count in (("test", 1), ("calibration", 4)):
        labels = torch.cat([batch["labels"] for batch in task.batches(split)])
        assert labels.bincount().tolist() == [count, count]


def test_a_folder_remembers_its_columns_and_class_names(wlra, lines):
    save_tiny("BertForSequenceClassification")
    rows = [f"{line},{line},{'spam' if n % 2 else 'ham'}" for n, line in enumerate(lines)]
    Path("mail.csv").write_text("\n".join(["title,body,label", *rows]))
    assert "--text-columns title" in wlra.refusal("compress tiny --data mail.csv --rank 2")
    text = wlra.text("compress tiny --data mail.csv --text-columns body --rank 2 --out small")
    assert "Text: 'body'. Label: 'label'.\nLeft out: 'title' (neither" in text
    assert "Classes: ham = 0, spam = 1" in text
    Path("spam.csv").write_text("\n".join(["title,body,label", *rows[1::2]]))
    assert "Classes: spam = 1" in wlra.text("evaluate small --data spam.csv --no-latency")


@pytest.mark.parametrize("route", ["--stream", "--no-stream"])
def test_a_causal_model_needs_no_data_and_others_are_told_what_to_pass(wlra, monkeypatch, route):
    monkeypatch.setitem(CONFIGS, "GPT2", CONFIGS["GPT2"] | {"n_layer": 2})
    save_tiny("GPT2LMHeadModel")
    line = f"compress tiny --bits 8 --distill-epochs 0 --examples 4 --out small {route}"
    report = wlra.json(line)["report"]
    assert report["held_out"] == 8 and 0 < report["own_divergence"] == report["divergence"]
    assert Path("small/tokenizer.json").exists()
    report = wlra.json(line, "--data", "lines.txt")["report"]
    assert 0 < report["own_divergence"] != report["divergence"]
    assert "from 2 to 16 tokens" in wlra.refusal(line, "--length", 17)
    monkeypatch.setitem(CONFIGS, "Bert", CONFIGS["Bert"] | {"num_hidden_layers": 2})
    save_tiny("BertForSequenceClassification")
    assert "A thousand texts" in wlra.refusal(line)
