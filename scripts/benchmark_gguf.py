"""Compares `wlra gguf` with llama-quantize at the bytes of its presets, in llama.cpp.

Ours gets the F16 file alone. llama-quantize gets an importance matrix from WikiText-2's validation
text. llama.cpp's programs must be on the PATH and built for this processor, and its converter comes
with the extra `llama`. Files in --work are used again.
"""

import argparse
import re
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import gguf
import kinds_of_text
import llama_programs as llama
import numpy as np
import torch
from result_tables import Row, Table, add_results_flag, publish
from transformers import AutoModelForCausalLM, AutoTokenizer
from workloads import NEW_TOKENS, PROMPT_TOKENS, SMOLLM2, wikitext_batches

from wlra_compress.deploy.gguf.types import TYPES
from wlra_compress.pipeline.own_text import OwnText

MODELS = {"smollm2": SMOLLM2, "smollm2-360m": SMOLLM2.replace("135M", "360M")}


def ours(files: llama.Files, preset: str) -> tuple[Path, float]:
    """Run the command, and return its file with the CPU seconds that it took."""
    half, path = files.half(), files.folder / f"wlra-{preset}.gguf"
    if not (record := path.with_suffix(".seconds")).exists():
        command = [sys.executable, "-m", "wlra_compress", "gguf", str(half), "--like", preset]
        start = _cpu_seconds()
        subprocess.run([*command, "--out", str(path)], check=True)
        record.write_text(str(_cpu_seconds() - start))
    return path, float(record.read_text())


def _cpu_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def predictions(files: llama.Files, data_dir: Path, count: int) -> dict[str, Path]:
    """Return files of the dense model's predictions on `count` windows of each kind of text."""
    paths = {kind: files.folder / f"{kind}-{count}.logits" for kind in kinds_of_text.KINDS}
    if not all(path.exists() for path in paths.values()):
        model = AutoModelForCausalLM.from_pretrained(files.name, dtype=torch.float32)
        given = model, AutoTokenizer.from_pretrained(files.name), data_dir, llama.WINDOW
        for kind, windows in kinds_of_text.windows_of(*given).items():
            spaced = torch.linspace(0, len(windows) - 1, min(count, len(windows))).long()
            llama.write_predictions(model, windows[spaced], paths[kind])
    return paths


def score(path: Path, dense: dict[str, Path]) -> Row:
    """Return the divergence of a file from the `dense` predictions for each kind of text."""
    logs = {}
    for kind, base in dense.items():
        log = path.with_name(f"{path.stem}-{base.stem}.log")
        if not log.exists() or log.stat().st_mtime < path.stat().st_mtime:
            given = "-m", path, "--kl-divergence", "--kl-divergence-base", base, *llama.reading()
            log.write_text(llama.run("perplexity", *given))
        logs[kind] = log.read_text()
    found = {kind: float(re.findall(r"Mean +KLD: *(\S+)", log)[0]) for kind, log in logs.items()}
    perplexity = float(re.findall(r"Mean PPL\(Q\) *: *(\S+)", logs["encyclopedia"])[0])
    return {"bytes": path.stat().st_size, "perplexity": perplexity} | found


def measure(model: str, options: argparse.Namespace) -> Table:
    name = MODELS[model]
    windows = torch.cat([b["input_ids"] for b in wikitext_batches(name, options.data_dir)[0]])
    files = llama.Files(name, options.work / model, windows[:: len(windows) // OwnText.windows])
    rows: dict[Path, Row] = {files.half(): {"preset": "F16"}}
    for preset in options.presets:
        rows[files.quantized(preset)] = {"preset": preset, "by": "llama-quantize"}
        path, seconds = ours(files, preset)
        rows[path] = {"preset": preset, "by": "wlra gguf", "seconds": seconds}
    dense = predictions(files, options.data_dir, options.windows)
    for path, row in rows.items():
        row |= score(path, dense)
    for path, seconds in zip(rows, llama.seconds_a_token([*rows]), strict=True):
        rows[path]["tokens a second"] = 1 / seconds
        rows[path]["memory"] = llama.generating(path, PROMPT_TOKENS, NEW_TOKENS)[1]
    return [{"model": model, "windows": options.windows} | row for row in rows.values()]


def time_types() -> Table:
    """Time a Llama of zeros in each type, for the constants in `deploy/gguf/types.py`."""
    labels = [*TYPES, "F16"]
    with TemporaryDirectory() as scratch:
        paths = [Path(scratch, label) for label in labels]
        weights = [*map(_write_zeros, paths, labels)]
        times = zip(labels, llama.seconds_a_token(paths), weights, strict=True)
    return [{"type": label, "picoseconds": 1e12 * time / count} for label, time, count in times]


def _write_zeros(path: Path, label: str, width: int = 1024, inner: int = 2816) -> int:
    """Write a Llama of 8 blocks whose matrices have the type `label`, and count their weights."""
    writer, kind = gguf.GGUFWriter(path, "llama"), gguf.GGMLQuantizationType[label]
    sizes = {"block_count": 8, "context_length": 256, "vocab_size": 256, "attention.head_count": 8}
    for key, size in (sizes | {"embedding_length": width, "feed_forward_length": inner}).items():
        writer.add_uint32(f"llama.{key}", size)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_tokenizer_model("none")
    block = {f"attn_{name}": (width, width) for name in ("q", "k", "v", "output")}
    block |= {"ffn_gate": (inner, width), "ffn_up": (inner, width), "ffn_down": (width, inner)}
    shapes = {f"blk.{n}.{name}": shape for n in range(8) for name, shape in block.items()}
    for name, shape in (shapes | {"token_embd": (256, width)}).items():
        zeros = np.zeros(gguf.quant_shape_to_byte_shape(shape, kind), np.uint8)
        writer.add_tensor(f"{name}.weight", zeros, raw_dtype=kind)
    for name in ("output", *(f"blk.{n}.{part}" for n in range(8) for part in ("attn", "ffn"))):
        writer.add_tensor(f"{name}_norm.weight", np.ones(width, np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return sum(rows * columns for rows, columns in shapes.values())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds wikitext2/ and sst2/")
    parser.add_argument("--work", type=Path, default=Path("runs/gguf"), help="for the GGUF files")
    parser.add_argument("--models", nargs="*", choices=MODELS, default=[*MODELS])
    parser.add_argument("--presets", nargs="+", default=["Q4_0", "Q4_K_M"])
    parser.add_argument("--windows", type=int, default=8, help="of each kind of text")
    parser.add_argument("--types", action="store_true", help="time each of llama.cpp's types")
    add_results_flag(parser)
    options = parser.parse_args(arguments)
    if options.types:
        publish({"GGUF types": time_types()}, options.results)
    for model in options.models:
        publish({"GGUF": measure(model, options)}, options.results)


if __name__ == "__main__":
    main()
