"""`wlra export --out FOLDER` writes the layout of the Hub's ONNX models.

scripts/check_runtimes.py opens such folders in the libraries themselves.
"""

import json
import shutil
from pathlib import Path

import pytest
import transformers

from tests.cli.test_hugging_face import lines, save_tiny  # noqa: F401
from tests.cli.test_speech import save_whisper
from wlra_compress import load
from wlra_compress.files import files_under
from wlra_compress.hosts.transformers.onnx_folder import onnx_folder

onnxruntime = pytest.importorskip("onnxruntime")


def test_a_folder_has_the_sources_own_tokenizer_and_a_plain_config(wlra):
    save_tiny("BertModel")
    own = Path("tiny/tokenizer_config.json")
    own.write_text(json.dumps(json.loads(own.read_text())))
    wlra.text("compress tiny --data lines.txt --bits 8 --distill-epochs 0 --out small")
    assert wlra.json("export small --out web/")["path"] == "web/onnx/model.onnx"
    assert Path("web/tokenizer_config.json").read_bytes() == own.read_bytes()
    config = json.loads(Path("web/config.json").read_text())
    assert config["model_type"] == "bert" and "quantization_config" not in config

    batch = transformers.AutoTokenizer.from_pretrained("web")(["w1 w2 w3", "w4"], padding=True)
    session = onnxruntime.InferenceSession("web/onnx/model.onnx")
    (found,) = session.run(["last_hidden_state"], dict(batch))
    expected = load("small")(**batch.convert_to_tensors("pt")).last_hidden_state.detach()
    assert found[0] == pytest.approx(expected[0].numpy(), abs=0.05)


def test_a_folder_has_a_cache_and_replaces_only_an_earlier_export(wlra):
    save_tiny("GPT2LMHeadModel")
    assert "past_key_values.0.key" in wlra.json("export tiny --out web")["inputs"]
    shutil.copytree("tiny", "other")
    assert "config.json is not ours to replace" in wlra.refusal("export tiny --out other")
    Path("web/README.md").write_text("Mine.")
    save_whisper()
    wlra.text("export tiny --out web")
    assert files_under(Path("web/onnx")) == ["decoder_model_merged.onnx", "encoder_model.onnx"]
    assert {"README.md", "processor_config.json"} < {*files_under(Path("web"))}
    assert transformers.GenerationConfig.from_pretrained("web").no_timestamps_token_id == 28


def test_a_model_of_unknown_origin_warns_of_the_missing_tokenizer(wlra):
    model, folder = save_tiny("BertModel"), Path("web")
    with pytest.warns(UserWarning, match="no tokenizer"), onnx_folder(folder, model, ""):
        pass
