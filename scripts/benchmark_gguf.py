"""Compares `compress_gguf` with llama-quantize at the same bytes, in llama.cpp.

Both calibrate on the same windows of WikiText-2's validation text. llama.cpp's programs must be
on the PATH, and its converter comes with the extra `llama`. Files in --work are used again.
"""

import argparse
import re
from pathlib import Path

import llama_programs as llama
import torch
from result_tables import Row, Table, add_results_flag, publish
from torch import Tensor
from transformers import AutoTokenizer
from workloads import LANGUAGE_MODELS, NEW_TOKENS, PROMPT_TOKENS, wikitext_batches

import wlra_compress as wlra

PRESETS = ("Q4_K_M", "Q4_0", "Q2_K")


def test_windows(name: str, data_dir: Path, chunks: int) -> Tensor:
    text = (data_dir / "wikitext2" / "test.txt").read_text(encoding="utf-8")
    tokens = AutoTokenizer.from_pretrained(name)(text, verbose=False)["input_ids"]
    windows = torch.tensor(tokens).unfold(0, llama.WINDOW, llama.WINDOW)
    # One window more, since llama.cpp may cut the joined text into a few tokens less.
    return windows[torch.linspace(0, len(windows) - 1, chunks + 1).long()]


def ours(files: llama.Files, peers: dict[str, Path]) -> dict[str, Path]:
    """Make a file no larger than each of the `peers`."""
    paths = {preset: files.folder / f"wlra-{preset}.gguf" for preset in peers}
    data = [{"input_ids": ids} for ids in files.calibration.split(4)]
    for preset, path in paths.items():
        if not path.exists():
            size = peers[preset].stat().st_size
            wlra.compress_gguf(
                files.name, data, path, template=files.half(), max_bytes=size, held_out=False
            )
    return paths


def score(path: Path, test: Path, chunks: int, dense: bool = False) -> Row:
    """The dense file must be first, since the divergence is from its predictions."""
    log = path.with_name(f"{path.stem}-{chunks}.log")
    if not log.exists() or log.stat().st_mtime < path.stat().st_mtime:
        given = "-m", path, "-f", test, "--chunks", chunks, *llama.reading()
        base = "--kl-divergence-base", test.with_suffix(".logits")
        log.write_text(llama.run("perplexity", *given, *base, *["--kl-divergence"] * (not dense)))
    labels = {"perplexity": r"Mean PPL\(Q\) *:", "divergence": r"Mean +KLD:"}
    labels = {"perplexity": "Final estimate: PPL ="} if dense else labels
    found = {k: float(re.findall(rf"{v} *(\S+)", log.read_text())[0]) for k, v in labels.items()}
    speed, memory = llama.generating(path, PROMPT_TOKENS, NEW_TOKENS)
    return {"bytes": path.stat().st_size, "memory": memory, "tokens a second": speed} | found


def measure(model: str, options: argparse.Namespace) -> Table:
    name, chunks = LANGUAGE_MODELS[model], options.chunks
    windows = torch.cat([b["input_ids"] for b in wikitext_batches(name, options.data_dir)[0]])
    folder = options.work / f"{model}-{options.windows}"
    files = llama.Files(name, folder, windows[:: 64 // options.windows])
    peers = {preset: files.quantized(preset) for preset in options.presets}
    made = {"llama-quantize": peers, "wlra gguf": ours(files, peers)}
    test = files.text(f"test-{chunks}", test_windows(name, options.data_dir, chunks))
    rows = [{"preset": "F16"} | score(files.half(), test, chunks, dense=True)]
    for preset in peers:
        rows += [
            {"preset": preset, "by": by} | score(made[by][preset], test, chunks) for by in made
        ]
    return [{"model": model, "windows": options.windows, "chunks": chunks} | row for row in rows]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds wikitext2/ and sst2/")
    parser.add_argument("--work", type=Path, default=Path("runs/gguf"), help="for the GGUF files")
    parser.add_argument("--models", nargs="+", choices=LANGUAGE_MODELS, default=[*LANGUAGE_MODELS])
    parser.add_argument("--presets", nargs="+", default=PRESETS, help="those of llama-quantize")
    parser.add_argument("--windows", type=int, choices=[16, 32, 64], default=64, help="calibrate")
    parser.add_argument("--chunks", type=int, default=48, help="windows of the test")
    add_results_flag(parser)
    options = parser.parse_args(arguments)
    for model in options.models:
        publish({"GGUF": measure(model, options)}, options.results)


if __name__ == "__main__":
    main()
