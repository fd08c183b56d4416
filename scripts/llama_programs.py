"""llama.cpp as a baseline: its programs on the PATH, and the converter that `auto-round` ships."""

import json
import statistics
import struct
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import torch
import torch.nn.functional as F
from timing import resident_bytes
from torch import Tensor, nn

from wlra_compress.files import replacing

WINDOW = 256
_NATS = 16
"""llama.cpp counts the tokens that are at most this much less likely than the top one."""


def run(program: str, *arguments: object) -> str:
    """Run one of llama.cpp's programs, and return all that it prints."""
    done = subprocess.run(
        [f"llama-{program}", *map(str, arguments)], capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        raise SystemExit(f"llama-{program} failed:\n{done.stderr[-2000:]}")
    return done.stdout + done.stderr


def reading() -> tuple[object, ...]:
    """Return the flags with which a program reads text in the benchmarks' windows."""
    return "-c", WINDOW, "-b", 1024, "-ub", 1024, "-t", torch.get_num_threads()


def generating(path: Path, prompt: int, new: int) -> tuple[float, int]:
    """Return the new tokens a second, counting the prompt's time, and the process's peak memory.

    That is the faster of llama-bench's two settings for attention, each the mean of five runs.
    The file is not mapped, since weights that llama.cpp repacks would then count twice.
    """
    flags = f"-p 0 -n 0 -pg {prompt},{new} -fa 0,1 -mmp 0 -t {torch.get_num_threads()} -o json"
    command, peak = ["llama-bench", "-m", str(path), *flags.split()], 0
    with TemporaryFile() as out:
        with subprocess.Popen(command, stdout=out, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None:
                peak = resident_bytes(process.pid).get("VmHWM", peak)
                time.sleep(0.2)
        if process.returncode:
            raise SystemExit(f"This failed: {' '.join(command)}")
        out.seek(0)
        return new / min(test["avg_ns"] / 1e9 for test in json.load(out)), peak


def seconds_a_token(paths: Sequence[Path], turns: int = 7) -> list[float]:
    """Time the files in turns. A turn counts by its fastest token after a prompt of 64.

    One token is short enough that some are timed while nothing else runs on the core.
    """
    flags = f"-p 0 -n 1 -d 64 -r 20 -mmp 0 -t {torch.get_num_threads()} -o jsonl".split()

    def fastest(path: Path) -> float:
        return min(json.loads(run("bench", "-m", path, *flags).splitlines()[0])["samples_ns"]) / 1e9

    times = [[fastest(path) for path in paths] for _ in range(turns)]
    return [statistics.median(each) for each in zip(*times, strict=True)]


@torch.no_grad()
def write_predictions(model: nn.Module, windows: Tensor, path: Path) -> None:
    """Write what `model` predicts in the second halves of `windows`, for `--kl-divergence`.

    llama-perplexity can make such a file only from plain text, which has no tokens of a chat.
    """
    with replacing(path) as scratch, scratch.open("wb") as file:
        for number, window in enumerate(windows):
            logs = model(window[None]).logits[0, WINDOW // 2 : -1].log_softmax(1)
            if not number:
                file.write(b"_logits_" + struct.pack("<3i", WINDOW, logs.shape[1], len(windows)))
                file.write(windows.int().numpy().tobytes())
            # Each row is a step, the least value, and an even number of 16-bit counts of steps.
            least, step = logs.amax(1, keepdim=True) - _NATS, _NATS / 65535
            counts = F.pad(((logs - least) / step).round().clamp(min=0), (0, logs.shape[1] % 2))
            start = torch.cat([torch.full_like(least, step), least], 1).view(torch.uint16)
            file.write(torch.cat([start, counts.to(torch.uint16)], 1).numpy().tobytes())


@dataclass(frozen=True)
class Files:
    """The GGUF files of the model `name` on the Hub. Each is made once, and kept in `folder`."""

    name: str
    folder: Path
    calibration: Tensor
    """Windows of tokens, for the importance matrix."""

    def half(self) -> Path:
        if not (path := self.folder / "f16.gguf").exists():
            with replacing(path) as scratch:
                _convert(self.name, scratch)
        return path

    def quantized(self, preset: str, table: str | None = None) -> Path:
        """`table` is a type for the table of tokens, in the place of the preset's."""
        half, importance = self.half(), self.folder / "imatrix.gguf"
        if not importance.exists():
            files = "-m", half, "-f", self.text("calibration", self.calibration), "-o", importance
            run("imatrix", *files, *reading(), "--process-output", "--no-ppl")
        if not (path := self.folder / f"llama-{preset}-{table or 'preset'}.gguf").exists():
            types = (
                ["--token-embedding-type", table, "--output-tensor-type", table] if table else []
            )
            threads = torch.get_num_threads()
            with replacing(path) as scratch:
                run("quantize", "--imatrix", importance, *types, half, scratch, preset, threads)
        return path

    def text(self, stem: str, windows: Tensor) -> Path:
        from transformers import AutoTokenizer

        tokenizer, path = AutoTokenizer.from_pretrained(self.name), self.folder / f"{stem}.txt"
        joined = tokenizer.decode(windows.flatten(), clean_up_tokenization_spaces=False)
        path.write_text(f"{joined}\n\n", encoding="utf-8")
        return path


def _convert(name: str, path: Path) -> None:
    import gguf
    from auto_round.export import export_to_gguf
    from transformers import AutoModelForCausalLM, AutoTokenizer

    # The converter imports itself by this name.
    sys.path.append(str(Path(export_to_gguf.__file__).parent))
    model = AutoModelForCausalLM.from_pretrained(name)
    converter = import_module("conversion").get_model_class(type(model).__name__)
    with TemporaryDirectory() as scratch:
        model.save_pretrained(scratch)
        AutoTokenizer.from_pretrained(name).save_pretrained(scratch)
        converter(Path(scratch), gguf.LlamaFileType.MOSTLY_F16, path).write()
