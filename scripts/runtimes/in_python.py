"""Answers from an exported folder in sentence-transformers or Optimum, without wlra_compress.

It reads a request as JSON from standard input, and prints the answers as JSON on its last line.
"""

import json
import sys
from typing import Any

import numpy as np
import torch
from optimum import onnxruntime as ort
from sentence_transformers import CrossEncoder, SentenceTransformer
from transformers import AutoProcessor, AutoTokenizer


def in_sentence_transformers(kind: str, folder: str, inputs: list[Any]) -> list[Any]:
    if kind == "encoder":
        return SentenceTransformer(folder, backend="onnx").encode(inputs).tolist()
    reranker = CrossEncoder(folder, backend="onnx")
    return reranker.predict(inputs, activation_fn=torch.nn.Identity())[:, None].tolist()


def in_optimum(kind: str, folder: str, inputs: list[Any]) -> list[Any]:
    tokenizer = AutoTokenizer.from_pretrained(folder)
    if kind == "whisper":
        clips = [np.fromfile(path, np.float32) for path in inputs]
        batch = AutoProcessor.from_pretrained(folder)(
            clips, sampling_rate=16000, return_tensors="pt"
        )
        written = ort.ORTModelForSpeechSeq2Seq.from_pretrained(folder).generate(**batch)
        return tokenizer.batch_decode(written, skip_special_tokens=True)
    if kind == "chat":
        model, replies = ort.ORTModelForCausalLM.from_pretrained(folder), []
        for question in inputs:
            turns = [{"role": "user", "content": question}]
            batch = tokenizer.apply_chat_template(
                turns, add_generation_prompt=True, return_dict=True, return_tensors="pt"
            )
            written = model.generate(**batch, max_new_tokens=64, do_sample=False)
            reply = written[0, batch["input_ids"].shape[1] :]
            replies.append(tokenizer.decode(reply, skip_special_tokens=True))
        return replies
    batch = tokenizer(inputs, padding=True, return_tensors="pt")
    if kind == "t5":
        written = ort.ORTModelForSeq2SeqLM.from_pretrained(folder).generate(
            **batch, max_new_tokens=64
        )
        return tokenizer.batch_decode(written, skip_special_tokens=True)
    if kind == "reranker":
        return ort.ORTModelForSequenceClassification.from_pretrained(folder)(
            **batch
        ).logits.tolist()
    states = ort.ORTModelForFeatureExtraction.from_pretrained(folder)(**batch).last_hidden_state
    sums = (states * batch["attention_mask"][..., None]).sum(1)
    return torch.nn.functional.normalize(sums).tolist()


if __name__ == "__main__":
    request = json.load(sys.stdin)
    run = in_optimum if request.pop("library") == "Optimum" else in_sentence_transformers
    print(json.dumps(run(**request)))
