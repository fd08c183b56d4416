"""The commands take a folder of sound files for a model that recognizes speech."""

import json
import string
import wave
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers

from wlra_compress import Error, compress, predict
from wlra_compress.tasks.opening import open_task
from wlra_compress.tasks.readers.models import NamedModel
from wlra_compress.tasks.settings import Settings
from wlra_compress.tasks.sounds import read_sound

pytest.importorskip("av")
RATE = 16_000


def save_whisper():
    """Save a random Whisper as "tiny". It hears one second at once, and writes letters."""
    special = ["<|endoftext|>", "<|startoftranscript|>", "<|notimestamps|>"]
    words = [*(f"Ġ{letter}" for letter in string.ascii_lowercase), *special]
    tokenizer = transformers.WhisperTokenizer({word: n for n, word in enumerate(words)}, [])
    tokenizer.add_special_tokens({"additional_special_tokens": special[1:]})
    extractor = transformers.WhisperFeatureExtractor(feature_size=8, chunk_length=1)
    transformers.WhisperProcessor(extractor, tokenizer).save_pretrained("tiny")
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 32}
    tokens = {f"{name}_token_id": 26 for name in ("pad", "bos", "eos")}
    tokens["decoder_start_token_id"] = 27
    config = transformers.WhisperConfig(
        vocab_size=len(words),
        d_model=32,
        num_mel_bins=8,
        max_source_positions=50,
        max_target_positions=12,
        init_std=0.5,
        **tokens,
        **{f"{side}_{key}": n for side in ("encoder", "decoder") for key, n in sizes.items()},
    )
    model = transformers.WhisperForConditionalGeneration(config).eval()
    model.generation_config = transformers.GenerationConfig(
        max_length=10, no_timestamps_token_id=28, suppress_tokens=[27, 28], **tokens
    )
    model.save_pretrained("tiny")
    return model, extractor, tokenizer


def save_wav2vec2():
    letters = ["<pad>", "<s>", "</s>", "<unk>", "|", *"ABC"]
    Path("vocab.json").write_text(json.dumps({letter: n for n, letter in enumerate(letters)}))
    tokenizer = transformers.Wav2Vec2CTCTokenizer("vocab.json")
    extractor = transformers.Wav2Vec2FeatureExtractor()
    transformers.Wav2Vec2Processor(extractor, tokenizer).save_pretrained("tiny")
    config = transformers.Wav2Vec2Config(
        vocab_size=len(letters),
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=32,
        conv_dim=[8],
        conv_kernel=[400],
        conv_stride=[320],
        num_conv_pos_embeddings=4,
        num_conv_pos_embedding_groups=1,
    )
    model = transformers.Wav2Vec2ForCTC(config).eval()
    model.lm_head.bias.data[:5] = -1
    model.save_pretrained("tiny")
    return model, extractor, tokenizer


def write_wav(path, channels, rate=RATE):
    """Write (samples, channels) of values in [-1, 1]."""
    with wave.open(str(path), "wb") as file:
        file.setparams((channels.shape[1], 2, rate, 0, "NONE", ""))
        file.writeframes((channels * 32767).astype("<i2").tobytes())


def tone(hertz, seconds, rate=RATE):
    return 0.5 * np.sin(2 * np.pi * hertz * np.arange(int(seconds * rate)) / rate)


def write_clips():
    Path("clips").mkdir()
    for number in range(10):
        write_wav(f"clips/{number}.wav", tone(200 + 700 * number, 0.5 + number / 20)[:, None])
    return [read_sound(path, RATE) for path in sorted(Path("clips").iterdir())]


@pytest.fixture
def clips(wlra):
    return write_clips()


@torch.no_grad()
def own_transcript(model, extractor, tokenizer, clip):
    inputs = extractor(clip, sampling_rate=RATE, return_tensors="pt")
    if model.can_generate():
        return tokenizer.decode(model.generate(**inputs)[0], skip_special_tokens=True).strip()
    return tokenizer.decode(model(**inputs).logits[0].argmax(-1))


def test_sound_is_mixed_to_one_channel_and_resampled(tmp_path):
    left = tone(440, 2, 44_100)
    write_wav(tmp_path / "a.wav", np.stack([left, 0 * left], 1), 44_100)
    found = read_sound(tmp_path / "a.wav", RATE)
    assert found[50:-50] == pytest.approx(tone(440, 2)[50:-50] / 2, abs=1e-3)
    assert len(read_sound(tmp_path / "a.wav", RATE, 0.5, 1)) == RATE


@pytest.mark.parametrize("save", [save_whisper, save_wav2vec2])
def test_the_verdict_is_the_word_error_and_predict_transcribes(wlra, clips, save):
    parts = save()
    wanted = [own_transcript(*parts, clip) for clip in clips]
    assert any(wanted)
    assert predict("tiny", "clips")["prediction"].tolist() == wanted

    found = wlra.json("compress tiny --data clips --bits 2 --distill-epochs 0 --out small")
    (measure,) = found["report"]["verdict"]["measures"]
    assert (measure["metric"], measure["examples"]) == ("word error", 2)
    assert found["scores"][1]["quality"] == pytest.approx(1 - measure["loss"])
    samples = found["report"]["verdict"]["samples"]
    assert [sample["dense"].strip() for sample in samples] == wanted[-2:]
    wlra.text("predict small --data clips/9.wav --out said.jsonl")
    said = json.loads(Path("said.jsonl").read_text())
    assert said == {"file": "clips/9.wav", "prediction": samples[1]["compressed"].strip()}
    again = wlra.json("evaluate small --original tiny --data clips --no-latency")
    assert again["scores"][1]["quality"] == found["scores"][1]["quality"]


def test_a_long_recording_is_cut_into_clips_with_the_models_own_transcripts(wlra):
    model, _, _ = save_whisper()
    write_wav("long.wav", np.concatenate([tone(300, 1), tone(2000, 1), tone(5000, 1)])[:, None])
    settings = Settings(dataset="long.wav", batch_size=3)
    (batch,) = open_task(NamedModel("tiny"), settings).batches("all")
    loudest_bands = batch["input_features"].mean(2).argmax(1)
    assert (loudest_bands.diff() > 0).all()
    scores = model(**batch).logits[:, 1:, :27]
    assert (batch["labels"][:, 0] == 28).all()
    assert ((scores.argmax(2) == batch["labels"][:, 1:]) | (batch["labels"][:, 1:] < 0)).all()


def test_with_no_size_the_library_chooses_one_by_the_word_error(clips):
    save_whisper()
    task = open_task(NamedModel("tiny"), Settings(dataset="clips"))
    batches = task.batches("all")
    report = compress(task.model, batches, distill_epochs=0, held_out=batches).report
    measure = report.verdict.measures[0]
    assert measure.metric == "word error"
    assert report.share_of_harm == pytest.approx(measure.loss / measure.limit)


def test_what_is_no_sound_is_refused_by_name(wlra, clips):
    save_whisper()
    Path("notes.txt").write_text("some words")
    assert "no sound file" in wlra.refusal("compress tiny --data notes.txt")
    # FFmpeg would read the file that this one names.
    Path("clips/list.wav").write_text("ffconcat version 1.0\nfile 0.wav\n")
    assert "clips/list.wav" in wlra.refusal("compress tiny --data clips")
    with pytest.raises(Error, match="takes speech"):
        predict("tiny", np.zeros((2, RATE)))
