"""A causal language model needs no data, and every report gives its divergence on its own text."""

import pytest
import torch
import torch.nn.functional as F
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

import wlra_compress as wlra
from tests.pipeline.streaming.stored import assert_same_files, batches, saved
from tests.pipeline.streaming.test_resuming import cut_off_after
from wlra_compress.hosts.transformers.sampling import Writer
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.pipeline.streaming import eight_bits
from wlra_compress.pipeline.streaming.chain import Chain
from wlra_compress.pipeline.streaming.parts import parts_of

pytestmark = pytest.mark.filterwarnings("ignore::wlra_compress.OutputChangeWarning")
SHORT = {"max_position_embeddings": 12, "num_hidden_layers": 2, "initializer_range": 0.3}
QUICK = {"bits": 4, "distill_epochs": 0, "progress": False}
CPU = torch.device("cpu")


@torch.no_grad()
def test_samples_follow_the_model_whatever_its_settings_for_generating(tmp_path):
    model = saved(tmp_path, **SHORT)
    model.generation_config.update(do_sample=True, top_k=2, repetition_penalty=5.0, eos_token_id=7)
    settings, state = model.generation_config.to_dict(), torch.get_rng_state()
    windows = Writer(model, None).sample(300, 100, 0, False)
    assert windows.shape == (300, 12)
    # At temperature 1 with no cut-off, the mean surprise is the mean entropy.
    logs = model(windows).logits[:, :-1].log_softmax(2)
    entropy = -float((logs.exp() * logs).sum(2).mean())
    surprise = -float(logs.gather(2, windows[:, 1:, None]).mean())
    assert surprise == pytest.approx(entropy, abs=0.08)
    assert model.generation_config.to_dict() == settings and state.equal(torch.get_rng_state())
    first, again, other = (Writer(model, None).sample(2, 8, seed, False) for seed in (0, 0, 1))
    assert first.equal(again) and not first.equal(other)


def test_half_of_a_chat_models_windows_open_a_users_turn(tmp_path):
    words = Tokenizer(models.WordLevel({f"w{number}": number for number in range(300)}, "w0"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    template = "w290 w291 {{ messages[0].content }} w292"
    chat = transformers.PreTrainedTokenizerFast(tokenizer_object=words, chat_template=template)
    windows = Writer(saved(tmp_path, **SHORT), chat).sample(8, 12, 0, False)
    assert windows[1::2, :2].tolist() == [[290, 291]] * 4 and windows[::2, 0].max() < 290
    assert len(windows[1::2, 2].unique()) > 1


@pytest.mark.parametrize("name", ["llama", "gpt2", "mixtral"])
@torch.no_grad()
def test_the_copy_in_8_bits_computes_nearly_as_the_model_does(tmp_path, name):
    tokens, model = batches(count=1)[0]["input_ids"], saved(tmp_path, name)
    stored = StoredModel(str(tmp_path))
    parts = parts_of(stored, Chain(stored.model).blocks, CPU)
    with eight_bits.in_8_bits(parts, torch.float32, CPU):
        error = stored.model(tokens).logits - model(tokens).logits
    assert 0 < error.norm() < 0.02 * model(tokens).logits.norm()
    assert not any(p.any() for p in stored.model.parameters() if p.ndim > 1), "it is freed"


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("data", [None, [torch.arange(3, 15).expand(16, -1)]])
def test_the_report_has_the_divergence_on_its_own_text(tmp_path, streamed, data):
    model = saved(tmp_path / "in", **SHORT)
    if streamed:
        result = wlra.compress_checkpoint(tmp_path / "in", data, tmp_path / "out", **QUICK)
    else:
        result = wlra.compress(model, data, **QUICK)
    with torch.no_grad():
        fresh = Writer(model, None).sample(128, 12, 9, False)
        small, dense = (m(fresh).logits.log_softmax(2).flatten(0, 1) for m in (result.model, model))
    report, expected = result.report, F.kl_div(small, dense, reduction="batchmean", log_target=True)
    assert report.own_divergence == pytest.approx(float(expected), rel=0.35)
    assert "on the model's own text" in str(report)
    # One text, repeated, calibrates a model that is good on that text alone.
    assert report.divergence < 0.5 * expected if data else report.divergence > 0.5 * expected


def test_a_job_that_goes_on_keeps_its_samples(tmp_path, monkeypatch):
    saved(tmp_path / "in", **SHORT)
    wlra.compress_checkpoint(tmp_path / "in", out=tmp_path / "whole", **QUICK)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        cut_off_after(6, patch)
        wlra.compress_checkpoint(tmp_path / "in", out=tmp_path / "out", **QUICK)
    monkeypatch.setattr(Writer, "sample", lambda *_: pytest.fail("sampled twice"))
    wlra.compress_checkpoint(tmp_path / "in", out=tmp_path / "out", **QUICK)
    assert_same_files(tmp_path / "out", tmp_path / "whole")


def test_a_model_too_large_to_sample_asks_for_data_and_then_works(tmp_path, monkeypatch):
    saved(tmp_path / "in", **SHORT)
    monkeypatch.setattr(eight_bits, "free_bytes", lambda _: 1000)
    with pytest.raises(wlra.Error, match=r"copy in 8 bits.*Pass data"):
        wlra.compress_checkpoint(tmp_path / "in", out=tmp_path / "out", **QUICK)
    data = batches(count=1)
    report = wlra.compress_checkpoint(tmp_path / "in", data, tmp_path / "out", **QUICK).report
    assert report.divergence > 0 and report.own_divergence is None


def test_any_other_model_is_told_what_to_pass(tmp_path):
    with pytest.raises(wlra.Error, match=r"needs data.*DataLoader.*are enough"):
        wlra.compress(saved(tmp_path / "in", "bert"), **QUICK)
    with pytest.raises(wlra.Error, match=r"needs data.*DataLoader.*are enough"):
        wlra.compress_checkpoint(tmp_path / "in", out=tmp_path / "out", **QUICK)
