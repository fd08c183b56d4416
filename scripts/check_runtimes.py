"""Checks that exported folders give the torch model's answers in three other libraries.

It installs sentence-transformers' ONNX backend, Optimum and transformers.js into --cache, and keeps
the models there. It needs the extras onnx and speech, sentence-transformers, npm and espeak-ng.
"""

import argparse
import json
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from typing import Any

import numpy as np
from result_tables import Row, add_results_flag, publish
from runtimes.folders import SOURCES, TRANSLATE, Folders, onnx_bytes

import wlra_compress as wlra
from wlra_compress.pipeline.verdict import Sample
from wlra_compress.pipeline.verdict.words import word_error
from wlra_compress.tasks.sounds import read_sound

# Optimum needs transformers 4, and sentence-transformers 6 needs transformers 5.
PACKAGES = ["optimum-onnx==0.1.0", "transformers==4.57.6", "sentence-transformers==5.7.0"]
PACKAGES += ["huggingface-hub<1", "tokenizers<0.23"]
NOT_SHARED = ("wlra_compress", "datasets", "diffusers", "kernels", "peft")
"""The libraries would import the last four, which need a newer huggingface_hub than theirs."""
TRANSFORMERS_JS = "@huggingface/transformers@4.3.2"
MOST_DIFFERENCE = 0.1
"""The runtimes and torch each round activations to 8 bits in their own way."""

TEXTS = [
    "The house is wonderful.",
    "My sister reads a book in the garden every morning.",
    "We would like to order two glasses of water, please.",
    "The train to Berlin leaves at seven.",
]
INPUTS: dict[str, list[Any]] = {
    "encoder": TEXTS,
    "reranker": [[query, text] for query in ("when is the train", "who reads") for text in TEXTS],
    "t5": [TRANSLATE + text for text in TEXTS],
    "chat": ["What is the capital of France?", "What is two plus two?"],
}


def install(home: Path) -> dict[str, list[str | Path]]:
    """Return the command of each library. Python's use this environment's torch and onnxruntime."""
    python, drivers = home / "python/bin/python", Path(__file__).parent / "runtimes"
    if not (home / "node_modules").exists():
        venv.create(home / "python", symlinks=True)
        packages = Path(sysconfig.get_path("purelib", vars={"base": str(home / "python")}))
        (shared := home / "shared").mkdir(exist_ok=True)
        for package in Path(sysconfig.get_path("purelib")).iterdir():
            if not (package.name.startswith(NOT_SHARED) or (shared / package.name).exists()):
                (shared / package.name).symlink_to(package)
        (packages / "shared.pth").write_text(str(shared))
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "--no-compile", *PACKAGES], check=True
        )
        # The script of onnxruntime-node only downloads what CUDA needs.
        npm = ["npm", "install", "--ignore-scripts", "--prefix", str(home), TRANSFORMERS_JS]
        subprocess.run(npm, check=True)
    in_python: list[str | Path] = [python, "-I", drivers / "in_python.py"]
    in_node: list[str | Path] = ["node", shutil.copy(drivers / "in_node.mjs", home)]
    return {"sentence-transformers": in_python, "Optimum": in_python, "transformers.js": in_node}


def check(kind: str, folders: Folders, commands: dict[str, list[str | Path]]) -> Row:
    """Return how far each library's answers are from those of `wlra.predict`."""
    small, exported, scores = (
        folders.small(kind),
        folders.exported(kind),
        kind in ("encoder", "reranker"),
    )
    inputs = INPUTS.get(kind) or [*folders.test_clips(3)]
    (expected,) = wlra.predict(small, inputs, raw=scores).values()
    if kind == "whisper":
        for clip in inputs:
            read_sound(clip, 16000).tofile(clip.with_suffix(".f32"))
        inputs = [str(clip.with_suffix(".f32")) for clip in inputs]
    saved = (small / "model.safetensors").stat().st_size
    row: Row = {"model": SOURCES[kind], "saved bytes": saved, "ONNX bytes": onnx_bytes(exported)}
    row["over saved"] = row["ONNX bytes"] / saved
    for library, command in commands.items():
        if scores or library != "sentence-transformers":
            request = {"library": library, "kind": kind, "folder": str(exported), "inputs": inputs}
            printed = subprocess.check_output(command, input=json.dumps(request), text=True)
            row[library] = difference(json.loads(printed.splitlines()[-1]), expected)
    return row


def difference(found: list[Any], expected: np.ndarray) -> float:
    """Return the word error of texts, or the error of numbers over their standard deviation."""
    if expected.dtype != object:
        return float(np.sqrt(np.square(np.array(found) - expected).mean()) / expected.std())
    samples = [Sample("", *pair) for pair in zip(expected, found, strict=True)]
    print(*(f"torch: {s.dense}\nONNX:  {s.compressed.strip()}" for s in samples), sep="\n")
    return word_error(samples).loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds wikitext2/")
    parser.add_argument("--cache", type=Path, default=Path("runs/runtimes"))
    parser.add_argument("--models", nargs="+", choices=SOURCES, default=list(SOURCES))
    add_results_flag(parser)
    options = parser.parse_args()
    folders = Folders(options.data_dir, options.cache.resolve())
    commands = install(folders.root / "libraries")
    rows = [check(kind, folders, commands) for kind in options.models]
    publish({"ONNX folders": rows}, options.results)
    if not all(row.get(library, 0) <= MOST_DIFFERENCE for row in rows for library in commands):
        sys.exit(f"Some answers differ from torch's by over {MOST_DIFFERENCE:.0%}.")


if __name__ == "__main__":
    main()
