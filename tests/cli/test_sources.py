"""A source folder is read as `from_pretrained` reads it, on every route."""

from pathlib import Path

import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from tests.cli.test_hugging_face import edit_config, lines, save_tiny  # noqa: F401
from wlra_compress import Error, compress_checkpoint, load, predict

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COMPRESS = "--data lines.txt --bits 8 --distill-epochs 0 --examples 4 --out out"
IDS = torch.arange(4, 12)[None]


def save_tuned(model, folder, **options):
    tuned = peft.get_peft_model(model, peft.LoraConfig(r=2, **options)).eval()
    for parameter in (each for each in tuned.parameters() if each.requires_grad):
        parameter.data += 0.1 * torch.randn_like(parameter)
    tuned.save_pretrained(folder)
    return tuned


def edit_weights(change, name="model.safetensors"):
    tensors = {key: t.clone() for key, t in load_file("tiny/model.safetensors").items()}
    save_file(change(tensors), f"tiny/{name}", {"format": "pt"})


@torch.no_grad()
def assert_out_is(model, **inputs):
    wanted, kind = model(IDS, **inputs).logits, getattr(transformers, model.config.architectures[0])
    for found in (load("out"), kind.from_pretrained("out")):
        assert (found(IDS, **inputs).logits - wanted).norm() < 0.05 * wanted.norm()


@pytest.mark.parametrize(
    ("folder", "options"),
    [
        ("tiny", {"target_modules": ["c_attn", "lm_head"]}),
        ("adapter", {"modules_to_save": ["lm_head"], "use_dora": True}),
    ],
)
def test_an_adapter_is_merged_or_refused(wlra, folder, options):
    base = type(save_tiny("GPT2LMHeadModel")).from_pretrained("tiny")
    tuned = save_tuned(base, folder, **options)
    wlra.text(f"compress {folder} {COMPRESS}")
    assert_out_is(tuned)
    assert "merge_and_unload" in wlra.refusal(f"compress {folder} {COMPRESS} --stream")


def test_an_adapter_may_bring_its_own_head_but_no_weight_is_random():
    save_tiny("BertModel")
    base = transformers.BertForSequenceClassification.from_pretrained("tiny", num_labels=3)
    wanted = save_tuned(base, "adapter", task_type="SEQ_CLS")(IDS[:, :2]).logits.detach()
    assert predict("adapter", ["w0 w1"], raw=True)["output"] == pytest.approx(wanted, abs=1e-5)
    edit_weights(lambda tensors: {k: t for k, t in tensors.items() if k != "pooler.dense.bias"})
    with pytest.raises(Error, match=r"no weights for bert\.pooler\.dense\.bias"):
        predict("adapter", ["w0 w1"])


def test_an_adapter_beside_a_compressed_model_is_applied(wlra):
    save_tiny("BertForSequenceClassification")
    wlra.text(f"compress tiny {COMPRESS}")
    wanted = save_tuned(load("out"), "out")(IDS[:, :2]).logits.detach()
    assert predict("out", ["w0 w1"], raw=True)["output"] == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("route", ["--stream", "--no-stream"])
def test_the_file_that_the_config_names_is_read_with_its_untied_head(wlra, route):
    kind = type(model := save_tiny("GPT2LMHeadModel"))
    model.config.n_layer = 2
    kind(model.config).save_pretrained("tiny")
    edit_weights(lambda t: t | {"lm_head.weight": torch.randn(40, 16)}, "tuned.safetensors")
    edit_config(transformers_weights="tuned.safetensors")
    wlra.text(f"compress tiny {COMPRESS} {route}")
    assert_out_is(kind.from_pretrained("tiny"))


def test_a_model_is_not_streamed_to_beside_another_models_adapter():
    kind = type(model := save_tiny("GPT2LMHeadModel"))
    model.config.n_layer = 2
    kind(model.config).save_pretrained("tiny")
    Path("out").mkdir()
    Path("out/adapter_config.json").write_text("{}")
    with pytest.raises(Error, match="would be applied to the new model"):
        compress_checkpoint("tiny", [{"input_ids": IDS}], "out", bits=8)
