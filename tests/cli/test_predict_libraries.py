"""`predict` gives each row what the model's own library gives for that row alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from PIL import Image
from sentence_transformers import CrossEncoder, SentenceTransformer
from sentence_transformers.sentence_transformer import modules
from tokenizers import pre_tokenizers

from tests.cli.test_hugging_face import edit_config, lines, save_tiny  # noqa: F401
from wlra_compress import Error, predict
from wlra_compress.tasks.opening import open_task
from wlra_compress.tasks.readers.models import NamedModel
from wlra_compress.tasks.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:.*texts are cut")
TEXTS = ["w1 w2 w3 w4 w5 w6 w7 w8 w9", "w6", "W7 w8", "w9 w10", "w11 w12 w13"]
PAIRS = list(zip(TEXTS, reversed(TEXTS), strict=True))


def edit_tokenizer(**changes):
    path = Path("tiny/tokenizer_config.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@torch.no_grad()
def calibration_outputs():
    """Return what the commands compute for `TEXTS`, in the batches that they make."""
    Path("texts.txt").write_text("\n".join(TEXTS))
    task = open_task(NamedModel("tiny"), Settings(dataset="texts.txt"))
    outputs = (task.model(**batch) for batch in task.batches("all"))
    return torch.cat([next(iter(output.values())) for output in outputs]).numpy()


def test_a_sentence_encoder_gets_its_prompt_length_case_and_dimensions(wlra):
    save_tiny("BertModel")
    edit_tokenizer(padding_side="left")
    pooling = modules.Pooling(16, "mean", include_prompt=False)
    parts = [modules.Transformer("tiny"), pooling, modules.Dense(16, 8), modules.Normalize()]
    prompt = {"prompts": {"query": "w30 w31 "}, "default_prompt_name": "query"}
    encoder = SentenceTransformer(modules=parts, device="cpu", truncate_dim=5, **prompt)
    encoder.save("tiny", create_model_card=False)
    Path("tiny/sentence_bert_config.json").write_text('{"max_seq_length":8,"do_lower_case":true}')
    wanted = SentenceTransformer("tiny").encode(TEXTS, batch_size=1)
    assert predict("tiny", TEXTS)["embedding"] == pytest.approx(wanted, abs=1e-5)
    assert calibration_outputs() == pytest.approx(wanted, abs=1e-5)

    wlra.text("compress tiny --data lines.txt --bits 8 --distill-epochs 0 --length 4 --out out")
    assert predict("out", TEXTS)["embedding"] == pytest.approx(wanted, abs=0.03)
    assert transformers.AutoTokenizer.from_pretrained("out").padding_side == "left"


@pytest.mark.parametrize(
    ("tokenizer", "config"),
    [
        ({"padding_side": "left"}, {}),
        ({"pad_token": None}, {"pad_token_id": None}),
        ({}, {"pad_token_id": None}),
        ({}, {"pad_token_id": 1}),
    ],
)
def test_padding_changes_no_answer_and_no_calibration(tokenizer, config):
    save_tiny("GPT2ForSequenceClassification")
    edit_tokenizer(**tokenizer), edit_config(**config)
    alone = transformers.pipeline("text-classification", "tiny", function_to_apply="none")
    rows = (sorted(alone(text, top_k=None), key=lambda each: each["label"]) for text in TEXTS)
    wanted = np.array([[each["score"] for each in row] for row in rows])
    assert predict("tiny", TEXTS, raw=True)["output"] == pytest.approx(wanted, abs=1e-5)
    assert calibration_outputs() == pytest.approx(wanted, abs=1e-5)


def test_a_single_score_gets_the_activation_of_its_library():
    model = save_tiny("BertForSequenceClassification")
    model.config.num_labels = 1
    type(model)(model.config).save_pretrained("tiny")
    for problem in ("regression", None):
        edit_config(problem_type=problem)
        wanted = [
            row["score"] for row in transformers.pipeline("text-classification", "tiny")(TEXTS)
        ]
        assert predict("tiny", TEXTS)["prediction"] == pytest.approx(wanted, abs=1e-5)

    edit_config(sentence_transformers={"activation_fn": "torch.nn.modules.activation.Tanh"})
    wanted = CrossEncoder("tiny").predict(PAIRS)
    assert predict("tiny", PAIRS)["prediction"] == pytest.approx(wanted, abs=1e-5)

    prompt = {"prompts": {"query": "w30 "}, "default_prompt_name": "query"}
    reranker = CrossEncoder("tiny", activation_fn=torch.nn.Softplus(), max_length=7, **prompt)
    reranker.save("tiny", create_model_card=False)
    assert predict("tiny", PAIRS)["prediction"] == pytest.approx(reranker.predict(PAIRS), abs=1e-5)
    with pytest.raises(Error, match="pairs of texts"):
        predict("tiny", TEXTS)


def test_the_spaces_around_a_text_reach_the_tokenizer():
    save_tiny("BertForSequenceClassification")
    tokenizer = transformers.AutoTokenizer.from_pretrained("tiny")
    tokenizer.backend_tokenizer.pre_tokenizer = pre_tokenizers.Split(" ", "isolated")
    tokenizer.save_pretrained("tiny")
    texts = [" w1 w2", "w1 w2"]
    wanted = predict("tiny", texts, raw=True)["output"]
    assert wanted[0] != pytest.approx(wanted[1], abs=1e-3)
    for data in (pd.DataFrame({"text": texts}), [{"text": text} for text in texts]):
        assert predict("tiny", data, raw=True)["output"] == pytest.approx(wanted)


def test_generation_follows_the_folders_configuration():
    model = save_tiny("GPT2LMHeadModel")
    model.generation_config.update(num_beams=3, max_new_tokens=3, no_repeat_ngram_size=1)
    model.save_pretrained("tiny")
    tokenizer = transformers.AutoTokenizer.from_pretrained("tiny")
    written = model.generate(**tokenizer(TEXTS[0], return_tensors="pt"))[0, 9:]
    wanted = tokenizer.decode(written, skip_special_tokens=True)
    assert predict("tiny", TEXTS[:2])["prediction"][0] == wanted


def test_pictures_keep_the_size_and_the_labels_that_their_library_gives():
    sizes = {"embedding_size": 8, "hidden_sizes": [8], "depths": [1], "num_labels": 3}
    config = transformers.ResNetConfig(problem_type="multi_label_classification", **sizes)
    transformers.ResNetForImageClassification(config).save_pretrained("tiny")
    uncropped = {"size": {"shortest_edge": 16}, "do_center_crop": False}
    transformers.CLIPImageProcessor(**uncropped).save_pretrained("tiny")
    draw = np.random.default_rng(0)
    shapes = [(20, 60, 3), (20, 60, 3), (50, 24, 3)]
    pictures = [Image.fromarray(draw.integers(256, size=each, dtype=np.uint8)) for each in shapes]
    answers = predict("tiny", pictures)
    for place, row in enumerate(transformers.pipeline("image-classification", "tiny")(pictures)):
        found = [answers[f"probability_{each['label']}"][place] for each in row]
        assert found == pytest.approx([each["score"] for each in row], abs=1e-5)
