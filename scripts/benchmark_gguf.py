"""Compares `compress_gguf` with llama-quantize at the same bytes, in llama-perplexity.

Both calibrate on the same windows of WikiText-2's validation text. llama.cpp's programs must be
on the PATH, and its converter comes with the extra `llama`. Files in --work are used again.
"""

import argparse
import json
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from model_speed.llama import half_gguf
from transformers import AutoModelForCausalLM, AutoTokenizer
from workloads import DISTILGPT2, SMOLLM2, wikitext_batches

MODELS = {"distilgpt2": DISTILGPT2, "smollm2": SMOLLM2}
PRESETS = ("Q4_K_M", "Q4_0", "Q2_K")
LENGTH = 256


def llama(program: str, *arguments: object) -> str:
    """Run one of llama.cpp's programs, and return all that it prints."""
    done = subprocess.run(
        [f"llama-{program}", *map(str, arguments)], capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        raise SystemExit(f"llama-{program} failed:\n{done.stderr[-2000:]}")
    return done.stdout + done.stderr


@dataclass
class Benchmark:
    name: str
    folder: Path
    data_dir: Path
    windows: int
    chunks: int

    def __post_init__(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self.template, self._test = (
            self.folder / "f16.gguf",
            self.folder / f"test-{self.chunks}.txt",
        )
        self._reading = "-c", LENGTH, "-b", 1024, "-ub", 1024, "-t", torch.get_num_threads()
        tokenizer = AutoTokenizer.from_pretrained(self.name)
        batches = wikitext_batches(self.name, self.data_dir)[0]
        self.calibration = torch.cat([batch["input_ids"] for batch in batches])[
            :: 64 // self.windows
        ]
        text = (self.data_dir / "wikitext2" / "test.txt").read_text(encoding="utf-8")
        test = torch.tensor(tokenizer(text, verbose=False)["input_ids"]).unfold(0, LENGTH, LENGTH)
        # One window more, since llama.cpp may cut the joined text into a few tokens less.
        test = test[torch.linspace(0, len(test) - 1, self.chunks + 1).long()]
        for path, rows in ((self.folder / "calibration.txt", self.calibration), (self._test, test)):
            joined = tokenizer.decode(rows.flatten(), clean_up_tokenization_spaces=False)
            path.write_text(f"{joined}\n\n", encoding="utf-8")
        if not self.template.exists():
            half_gguf(self.name, AutoModelForCausalLM.from_pretrained(self.name), self.template)

    def peer(self, preset: str) -> Path:
        importance, path = self.folder / "imatrix.gguf", self.folder / f"llama-{preset}.gguf"
        if not importance.exists():
            files = "-m", self.template, "-f", self.folder / "calibration.txt", "-o", importance
            llama("imatrix", *files, *self._reading, "--process-output", "--no-ppl")
        if not path.exists():
            threads, partial = torch.get_num_threads(), path.with_suffix(".partial")
            llama("quantize", "--imatrix", importance, self.template, partial, preset, threads)
            partial.rename(path)
        return path

    def ours(self, peers: dict[str, Path]) -> dict[str, Path]:
        """Make a file no larger than each of the `peers`, all from one calibration."""
        from wlra_compress.ggml.job import GgufJob, GgufOptions
        from wlra_compress.pipeline.holdout import CheckOptions

        paths = {preset: self.folder / f"wlra-{preset}.gguf" for preset in peers}
        if sizes := {p: peers[k].stat().st_size for k, p in paths.items() if not p.exists()}:
            data = [{"input_ids": ids} for ids in self.calibration.split(4)]
            GgufJob(self.name, self.template, sizes, GgufOptions()).run(data, CheckOptions(False))
        return paths

    def score(self, path: Path) -> dict[str, float]:
        """The template must be first, since the divergence is from its predictions."""
        log, dense = self.folder / f"{path.stem}-{self.chunks}.log", path == self.template
        if not log.exists() or log.stat().st_mtime < path.stat().st_mtime:
            given = "-m", path, "-f", self._test, "--chunks", self.chunks, *self._reading
            base = "--kl-divergence-base", self._test.with_suffix(".logits")
            log.write_text(llama("perplexity", *given, *base, *["--kl-divergence"] * (not dense)))
        labels = {"perplexity": r"Mean PPL\(Q\) *:", "divergence": r"Mean +KLD:"}
        labels = {"perplexity": "Final estimate: PPL ="} if dense else labels
        found = {k: re.findall(rf"{label} *(\S+)", log.read_text()) for k, label in labels.items()}
        return {"bytes": path.stat().st_size} | {k: float(each[0]) for k, each in found.items()}


def measure(benchmark: Benchmark, presets: list[str]) -> list[dict[str, Any]]:
    dense, rows = benchmark.score(benchmark.template), []
    peers = {preset: benchmark.peer(preset) for preset in presets}
    scores = {preset: benchmark.score(path) for preset, path in peers.items()}
    for preset, path in benchmark.ours(peers).items():
        peer, ours = scores[preset], benchmark.score(path)
        lost = [each["perplexity"] - dense["perplexity"] for each in (ours, peer)]
        row: dict[str, Any] = {"model": benchmark.name, "preset": preset}
        row |= {"windows": benchmark.windows, "chunks": benchmark.chunks}
        row |= {"dense": dense, "llama-quantize": peer, "wlra": ours, "ratio": lost[0] / lost[1]}
        rows.append(row)
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds wikitext2/ and sst2/")
    parser.add_argument("--work", type=Path, required=True, help="a folder for the GGUF files")
    parser.add_argument("--results", type=Path, required=True, help="the JSON file to write")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--presets", nargs="+", default=PRESETS, help="those of llama-quantize")
    parser.add_argument("--windows", type=int, choices=[16, 32, 64], default=64, help="calibrate")
    parser.add_argument("--chunks", type=int, default=48, help=f"of {LENGTH} tokens, for the test")
    options, rows = parser.parse_args(arguments), []
    for model in options.models:
        folder, counts = (
            options.work / f"{model}-{options.windows}",
            (options.windows, options.chunks),
        )
        benchmark = Benchmark(MODELS[model], folder, options.data_dir, *counts)
        rows += measure(benchmark, options.presets)
        options.results.write_text(json.dumps(rows, indent=2) + "\n")
    for row in rows:
        print(f"{row['model']}, {row['preset']}: dense {row['dense']['perplexity']:.2f}")
        for key in ("llama-quantize", "wlra"):
            line = "  {:15} {perplexity:.2f} in {bytes:,} bytes, divergence {divergence:.4f}"
            print(line.format(key, **row[key]))
        print(f"  {row['ratio']:.2f} times the loss of perplexity")


if __name__ == "__main__":
    main()
