"""What became of each tensor of a GGUF file, and of the model's outputs."""

import math
from collections import defaultdict
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from wlra_compress.text import describe_bytes, table


@dataclass(frozen=True)
class TensorReport:
    name: str
    shape: tuple[int, ...]
    type: str
    bytes: int
    note: str = ""
    """Why it was not quantized, where that was not the allocator's choice."""


@dataclass(frozen=True)
class GgufResult:
    path: Path
    bytes_before: int
    bytes_after: int
    """Both are sizes of whole files: the template, and the new one."""
    tensors: list[TensorReport]
    output_change: float | None = None
    agreement: float | None = None
    losses: tuple[float, float] | None = None
    """The dense and the quantized model's own, if the held-out data has labels. As the two figures
    before them, they are measured in torch, with the weights that the file decodes to."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"path": str(self.path)}

    def __str__(self) -> str:
        by_type: dict[str, list[TensorReport]] = defaultdict(list)
        for tensor in self.tensors:
            by_type[tensor.type].append(tensor)
        rows = [
            (name, len(each), f"{_weights(each):,}", describe_bytes(sum(t.bytes for t in each)))
            for name, each in sorted(by_type.items(), key=lambda item: _bits(item[1]))
        ]
        sizes = f"{describe_bytes(self.bytes_before)} -> {describe_bytes(self.bytes_after)}"
        lines = [table(("type", "tensors", "weights", "bytes"), rows), ""]
        lines.append(f"File: {sizes}, {_bits(self.tensors):.2f} bits a weight")
        for note in dict.fromkeys(tensor.note for tensor in self.tensors if tensor.note):
            first, *others = (tensor.name for tensor in self.tensors if tensor.note == note)
            lines.append(
                f"Left in floats: {first}{f' and {len(others)} more' * bool(others)}: {note}"
            )
        if self.output_change is not None:
            same = f", and {self.agreement:.1%} of top tokens agree" if self.agreement else ""
            lines.append(f"Held-out outputs change by {self.output_change:.1%}{same}")
        return "\n".join(lines)


def _weights(tensors: list[TensorReport]) -> int:
    return sum(math.prod(tensor.shape) for tensor in tensors)


def _bits(tensors: list[TensorReport]) -> float:
    return 8 * sum(tensor.bytes for tensor in tensors) / _weights(tensors)
