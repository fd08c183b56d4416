"""Five models, which the commands compress and export. Each step runs once."""

import csv
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from runtimes.speech import sentences_in, write_clips

SHRINK = 4
SOURCES = {
    "encoder": "sentence-transformers/all-MiniLM-L6-v2",
    "reranker": "cross-encoder/ms-marco-MiniLM-L6-v2",
    "t5": "google-t5/t5-small",
    "chat": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "whisper": "openai/whisper-tiny",
}
TRANSLATE = "translate English to German: "
_LINES, _CLIPS = 320, 40


@dataclass(frozen=True)
class Folders:
    data_dir: Path
    root: Path

    def small(self, kind: str) -> Path:
        """Return the folder of the compressed model."""
        # The chat model is stored in 16 bits, so all five get about 8 bits a weight.
        shrink = SHRINK // 2 if kind == "chat" else SHRINK
        if not (folder := self._home(kind) / f"shrink={shrink}").exists():
            _wlra("compress", SOURCES[kind], *self._data(kind), "--shrink", shrink, "--out", folder)
        return folder

    def exported(self, kind: str, dense: bool = False) -> Path:
        folder = self._home(kind) / ("dense-onnx" if dense else f"{self.small(kind).name}-onnx")
        if not (folder / "onnx").exists():
            _wlra("export", SOURCES[kind] if dense else self.small(kind), "--out", folder)
        return folder

    def test_clips(self, count: int) -> dict[Path, str]:
        return write_clips(self.data_dir / "wikitext2/test.txt", self.root / "test-clips", count)

    def _home(self, kind: str) -> Path:
        return self.root / SOURCES[kind].rpartition("/")[2]

    def _data(self, kind: str) -> list[object]:
        """Write the data that calibrates a model, and return the flags that name it."""
        text = self.data_dir / "wikitext2/valid.txt"
        if kind == "chat":
            # Rounding to nearest takes seconds, and the libraries see the same operators.
            return ["--method", "svd", "--length", 32]
        if kind == "whisper":
            write_clips(text, self.root / "clips", _CLIPS)
            return ["--data", self.root / "clips"]
        lines = sentences_in(text)[:_LINES]
        rows = [["text"], *([TRANSLATE + line if kind == "t5" else line] for line in lines)]
        if kind == "reranker":
            # Every other query is some words of its own passage.
            queries = (" ".join(lines[n - n % 2].split()[1:5]) for n in range(len(lines)))
            rows = [["query", "passage"], *map(list, zip(queries, lines, strict=True))]
        self._home(kind).mkdir(parents=True, exist_ok=True)
        with (table := self._home(kind) / "texts.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
        return ["--data", table, "--text-columns", ",".join(rows[0])]


def onnx_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in (folder / "onnx").iterdir())


def _wlra(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "wlra_compress", *map(str, arguments)], check=True)
