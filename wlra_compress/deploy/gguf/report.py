"""What became of each tensor of a GGUF file, and of the model's outputs."""

import math
from collections import defaultdict
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from wlra_compress.pipeline.verdict import Judged, Verdict, wording
from wlra_compress.text import describe_bytes, table

_ADVICE = "Evaluate it before use. A larger file or more data may help."


@dataclass(frozen=True)
class TensorReport:
    name: str
    shape: tuple[int, ...]
    type: str
    bytes: int
    note: str = ""
    """Why it was not quantized, where that was not the allocator's choice."""


@dataclass(frozen=True)
class GgufResult(Judged):
    path: Path
    bytes_before: int
    bytes_after: int
    """Both are sizes of whole files: the template, and the new one."""
    tensors: list[TensorReport]
    verdict: Verdict
    """It is measured in torch, with the weights that the file decodes to."""

    def to_dict(self) -> dict[str, Any]:
        return self.verdict_figures() | asdict(self) | {"path": str(self.path)}

    @property
    def change_warning(self) -> str:
        """Say that the model is likely harmed, if it is."""
        if not (self.harmed and self.verdict.decisive):
            return ""
        figure = wording.describe(self.verdict.decisive)
        return f"The quantized model is likely harmed: {figure}. {_ADVICE}"

    def __str__(self) -> str:
        by_type: dict[str, list[TensorReport]] = defaultdict(list)
        for tensor in self.tensors:
            by_type[tensor.type].append(tensor)
        rows = [
            (name, len(each), f"{_weights(each):,}", describe_bytes(sum(t.bytes for t in each)))
            for name, each in sorted(by_type.items(), key=lambda item: _bits(item[1]))
        ]
        sizes = f"{describe_bytes(self.bytes_before)} -> {describe_bytes(self.bytes_after)}"
        sizes += f", {_bits(self.tensors):.2f} bits a weight"
        lines = [wording.summary(self.verdict, sizes, _ADVICE if self.harmed else ""), ""]
        lines.append(table(("type", "tensors", "weights", "bytes"), rows))
        for note in dict.fromkeys(tensor.note for tensor in self.tensors if tensor.note):
            first, *others = (tensor.name for tensor in self.tensors if tensor.note == note)
            more = f" and {len(others)} more" if others else ""
            lines.append(f"Left in floats: {first}{more}: {note}")
        return "\n".join(lines)


def _weights(tensors: list[TensorReport]) -> int:
    return sum(math.prod(tensor.shape) for tensor in tensors)


def _bits(tensors: list[TensorReport]) -> float:
    return 8 * sum(tensor.bytes for tensor in tensors) / _weights(tensors)
