"""Times whole transcriptions of whisper-tiny's exported folders, in plain onnxruntime.

The clips are synthetic speech. It needs the extras onnx and speech, and espeak-ng.
"""

import argparse
import statistics
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from onnxruntime import InferenceSession, SessionOptions
from result_tables import add_results_flag, publish
from runtimes.folders import SHRINK, Folders, onnx_bytes
from timing import medians
from transformers import AutoProcessor, GenerationConfig

from wlra_compress.pipeline.verdict import Sample
from wlra_compress.pipeline.verdict.words import word_error
from wlra_compress.tasks.sounds import read_sound

RATE, CLIPS, TIMED_CLIPS, MOST_TOKENS = 16000, 12, 4, 224
PROMPT = ["<|startoftranscript|>", "<|en|>", "<|transcribe|>", "<|notimestamps|>"]


class Whisper:
    """Transcribes greedily, from the samples to the text."""

    def __init__(self, folder: Path) -> None:
        options = SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        # The idle threads of one session would take the cores of the next.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        self._encoder, self._decoder = (
            InferenceSession(folder / f"onnx/{name}.onnx", options)
            for name in ("encoder_model", "decoder_model_merged")
        )
        self._processor = AutoProcessor.from_pretrained(folder)
        self._config = GenerationConfig.from_pretrained(folder)

    def __call__(self, clips: list[NDArray[np.float32]]) -> list[str]:
        features = dict(self._processor(clips, sampling_rate=RATE, return_tensors="np"))
        (states,) = self._encoder.run(None, features)
        past = {
            each.name: np.zeros((len(clips), each.shape[1], 0, each.shape[3]), np.float32)
            for each in self._decoder.get_inputs()
            if each.name.startswith("past_key_values")
        }
        new = np.array([self._processor.tokenizer.convert_tokens_to_ids(PROMPT)] * len(clips))
        written, end = np.zeros((len(clips), 0), np.int64), self._config.eos_token_id
        for step in range(MOST_TOKENS):
            given = {"input_ids": new, "encoder_hidden_states": states}
            given["use_cache_branch"] = np.array([step > 0])
            logits, *present = self._decoder.run(None, given | past)
            past |= {n: t for n, t in zip(past, present, strict=True) if t.shape[2]}
            logits[:, -1, self._config.suppress_tokens] = -np.inf
            new = np.where(new[:, -1:] == end, end, logits[:, -1:].argmax(2))
            if (new == end).all():
                break
            written = np.concatenate([written, new], 1)
        return self._processor.batch_decode(written, skip_special_tokens=True)


def errors(found: list[str], wanted: Iterable[str]) -> float:
    return word_error([Sample("", *pair) for pair in zip(wanted, found, strict=True)]).loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds wikitext2/")
    parser.add_argument("--cache", type=Path, default=Path("runs/runtimes"))
    add_results_flag(parser)
    options = parser.parse_args()
    folders = Folders(options.data_dir, options.cache)
    paths = {"dense": folders.exported("whisper", dense=True)}
    paths[f"shrink={SHRINK}"] = folders.exported("whisper")
    models, said = {name: Whisper(path) for name, path in paths.items()}, folders.test_clips(CLIPS)
    clips = [read_sound(path, RATE) for path in said]
    texts = {name: [model([clip])[0] for clip in clips] for name, model in models.items()}

    def seconds(batch: list[NDArray[np.float32]], rounds: int) -> dict[str, float]:
        return medians({name: partial(model, batch) for name, model in models.items()}, rounds)

    alone, together = (
        [seconds([c], 1) for c in clips[:TIMED_CLIPS]],
        seconds(clips[:TIMED_CLIPS], 2),
    )
    rows = [
        {
            "file": name,
            "bytes": onnx_bytes(path),
            "word error": errors(texts[name], said.values()),
            "word error from dense": errors(texts[name], texts["dense"]),
            "one, ms": 1e3 * statistics.median(times[name] for times in alone),
            "one": statistics.median(times["dense"] / times[name] for times in alone),
            "batch": together["dense"] / together[name],
        }
        for name, path in paths.items()
    ]
    publish({"ONNX speech": rows}, options.results)


if __name__ == "__main__":
    main()
