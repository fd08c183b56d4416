"""One pretrained model of each further family: vision, speech and translation."""

import subprocess
import wave
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
import workloads
from torch import Tensor
from workloads import Workload

VIT, WHISPER, T5 = "google/vit-base-patch16-224", "openai/whisper-tiny", "google-t5/t5-small"
VOICES = ("slt", "rms", "awb", "kal16")
_SAMPLING_RATE = 16_000
_WHISPER_PROMPT = 4


def vit(data_dir: Path) -> Workload:
    """Every 16th picture calibrates, and every fourth of the others tests."""
    from transformers import AutoModelForImageClassification

    def batches(start: int, step: int) -> list[dict[str, Tensor]]:
        pairs = workloads.pictures(data_dir, start, step, 8, [0.5] * 3, [0.5] * 3)
        return [{"pixel_values": pixels, "labels": labels} for pixels, labels in pairs]

    model, labelled = AutoModelForImageClassification.from_pretrained(VIT), batches(0, 16)
    unlabelled = workloads.without_labels(labelled)
    return Workload(model, labelled, unlabelled, batches(2, 16), batches(1, 4), "accuracy")


def t5(data_dir: Path) -> Workload:
    """Translate film reviews into German: 256 sentences calibrate, and 128 test."""
    from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

    model, tokenizer = AutoModelForSeq2SeqLM.from_pretrained(T5), AutoTokenizer.from_pretrained(T5)

    def batches(texts: list[str]) -> list[dict[str, Tensor]]:
        prompts = sorted((f"translate English to German: {text}" for text in texts), key=len)
        groups = (prompts[start : start + 16] for start in range(0, len(prompts), 16))
        encoded = (tokenizer(group, padding=True, return_tensors="pt") for group in groups)
        return [_with_own_answer(model, dict(inputs), prompt=1) for inputs in encoded]

    train, test = _sentences(data_dir, "train.tsv", 320), _sentences(data_dir, "dev.tsv", 128)
    return _by_agreement(model, batches(train[:256]), batches(train[256:]), batches(test))


def whisper(data_dir: Path) -> Workload:
    """Transcribe three sentences a clip, spoken by flite: 24 clips calibrate, and 16 test."""
    from transformers import WhisperFeatureExtractor, WhisperForConditionalGeneration

    model = WhisperForConditionalGeneration.from_pretrained(WHISPER)
    extractor = WhisperFeatureExtractor.from_pretrained(WHISPER)
    options = {"language": "en", "task": "transcribe"}

    def batches(texts: list[str]) -> list[dict[str, Tensor]]:
        passages = (" ".join(texts[start : start + 3]) for start in range(0, len(texts), 3))
        clips = [_spoken(text, voice) for text, voice in zip(passages, cycle(VOICES))]
        features = extractor(clips, sampling_rate=_SAMPLING_RATE, return_tensors="pt")
        return [
            _with_own_answer(model, {"input_features": part}, _WHISPER_PROMPT, **options)
            for part in features["input_features"].split(2)
        ]

    train, test = _sentences(data_dir, "train.tsv", 84), _sentences(data_dir, "dev.tsv", 48)
    return _by_agreement(model, batches(train[:72]), batches(train[72:]), batches(test))


FAMILIES = {"vit": vit, "whisper": whisper, "t5": t5}


def _sentences(data_dir: Path, name: str, count: int) -> list[str]:
    texts = [text for _, text in workloads.sst2_rows(data_dir, name) if len(text.split()) >= 15]
    return texts[:: len(texts) // count][:count]


def _spoken(text: str, voice: str) -> Any:
    with TemporaryDirectory() as scratch:
        path = str(Path(scratch) / "clip.wav")
        subprocess.run(["flite", "-voice", voice, "-t", text, "-o", path], check=True)
        with wave.open(path) as file:
            return np.frombuffer(file.readframes(file.getnframes()), np.int16) / 2**15


def _with_own_answer(
    model: Any, inputs: dict[str, Tensor], prompt: int, **options: Any
) -> dict[str, Tensor]:
    """Label a batch with the dense model's greedy tokens, after the `prompt` that it is given."""
    tokens = model.generate(
        **inputs, **options, num_beams=1, max_new_tokens=128, return_dict_in_generate=True
    )["sequences"]
    ends = tokens[:, 1:] == model.generation_config.eos_token_id
    real = ends.cumsum(1) - ends.long() == 0
    labels = tokens[:, 1:].masked_fill(~real, -100)
    labels[:, : prompt - 1] = -100
    decoder = {"decoder_input_ids": tokens[:, :-1], "decoder_attention_mask": real.to(torch.long)}
    return inputs | decoder | {"labels": labels}


def _by_agreement(
    model: Any, labelled: list[Any], held_out: list[Any], test: list[Any]
) -> Workload:
    return Workload(model, labelled, workloads.without_labels(labelled), held_out, test, "accuracy")
