"""What `for_inference` chose."""

from dataclasses import dataclass

from wlra_compress.byte_sizes import describe_bytes
from wlra_compress.tables import printable, table


@dataclass(frozen=True)
class LayerKernels:
    name: str
    kernels: tuple[str, ...]
    """One for each of the layer's matrices."""
    bytes: int
    note: str = ""
    """Why a faster kernel could not be used."""


@dataclass(frozen=True)
class InferenceReport:
    """Prints as a table."""

    layers: tuple[LayerKernels, ...]
    notes: tuple[str, ...]
    """What became of the norms and of the memory layout."""
    bytes_before: int
    bytes_after: int
    """The memory of all weights that the copy holds, in every form."""
    difference: float | None
    """The relative change in the outputs on the example, if there was one."""
    bytes_shared: int = 0
    """The part of `bytes_after` that is the memory of the original's packed weights."""

    def __str__(self) -> str:
        rows = [
            [layer.name, ", ".join(dict.fromkeys(layer.kernels)), f"{layer.bytes:,}", layer.note]
            for layer in self.layers
        ]
        sizes = " -> ".join(map(describe_bytes, (self.bytes_before, self.bytes_after)))
        if self.bytes_shared:
            sizes += f", of which {describe_bytes(self.bytes_shared)} is shared with the original"
        lines = [table(["layer", "kernels", "bytes", "note"], rows, "<<><")] if rows else []
        lines += [*map(printable, self.notes), f"Memory of the weights: {sizes}"]
        if self.difference is not None:
            lines.append(f"Change in the outputs on the example: {self.difference:.2%}")
        return "\n".join(lines)

    __repr__ = __str__
