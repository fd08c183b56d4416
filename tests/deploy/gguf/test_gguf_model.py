"""A GGUF file alone gives the model that it was converted from, or is refused."""

import pytest
import torch

import wlra_compress as wlra
from tests.deploy.gguf.templates import prepared, with_weights_of, write_template
from tests.pipeline.streaming.stored import batches
from wlra_compress.deploy.gguf.model import GgufModel
from wlra_compress.deploy.gguf.template import Template

LLAMA_3 = {"rope_type": "llama3", "rope_theta": 1e4, "original_max_position_embeddings": 32}
LLAMA_3 |= {"factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}


@torch.no_grad()
def test_llama_3s_rotary_factors_are_applied(tmp_path):
    model, path = prepared(tmp_path, rope_parameters=LLAMA_3, dtype=torch.float16)
    factors = 1e4 ** -(torch.arange(8) / 8) / model.model.rotary_emb.inv_freq
    write_template(model, path, change=lambda tensors: tensors | {"rope_freqs.weight": factors})
    stored, tokens = GgufModel(Template(path)), batches(count=1)[0]["input_ids"]
    stored.model.load_state_dict(stored.read(list(model.state_dict())), assign=True)
    torch.testing.assert_close(stored.model.float()(tokens).logits, model.float()(tokens).logits)


@pytest.mark.parametrize(
    ("name", "changes"),
    [("llama", {"attention_bias": True}), ("llama", {"half": "BF16"}), ("gpt2", {})],
)
@torch.no_grad()
def test_the_new_file_decodes_to_the_model_that_was_measured(tmp_path, name, changes):
    model, path = prepared(tmp_path, name, **changes)
    (data, held), out = batches(count=2), tmp_path / "out.gguf"
    options = {"like": "Q5_0", "dtype": "float32", "held_out": [held], "progress": False}
    report = wlra.compress_gguf(path, [data], out, **options)
    losses = [float(with_weights_of(each, model)(**held).loss) for each in (path, out)]
    assert report.losses == pytest.approx(losses, rel=2e-4)
    assert all(layer.bits for layer in report.layers)


def test_a_file_that_transformers_would_misread_is_refused(tmp_path):
    model, path = prepared(tmp_path)
    write_template(model, path, change=lambda t: t | {"blk.0.attn_sinks.weight": torch.ones(2)})
    refused = {"no place for 'blk.0.attn_sinks": path}
    refused["no weights for"] = prepared(tmp_path / "experts", "mixtral")[1]
    refused["deepseek2 is not supported"] = prepared(tmp_path / "unknown", "deepseek")[1]
    for words, file in refused.items():
        with pytest.raises(wlra.Error, match=f"{words}.*folder or name.*template"):
            wlra.compress_gguf(file, out=tmp_path / "out.gguf", shrink=2)
