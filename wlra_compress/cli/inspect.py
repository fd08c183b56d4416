"""`wlra inspect`: what a saved folder or a weights file holds, without loading the model."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from wlra_compress.cli.outcome import Outcome
from wlra_compress.text import WIDTH, describe_ranks, describe_shape, folded, printable, span, table

if TYPE_CHECKING:
    from torch import Tensor

_IN_MEMORY = "\nLoaded, the tensors take {:,} bytes in memory"


def inspect(
    path: Annotated[Path, Argument(metavar="PATH", help="A weights file, or a saved folder.")],
) -> Outcome:
    """List a model's layers, and where its bytes are.

    \b
    wlra inspect runs/demo
    wlra inspect weights.pt
    """
    from wlra_compress.storage.reader import check_pretrained, has_manifest
    from wlra_compress.storage.transaction import reading

    if path.is_file():
        return _inspect_weights([path])
    with reading(path):
        if not has_manifest(path):
            check_pretrained(path)
            if files := sorted(path.glob("*.safetensors")):
                return _inspect_weights(files)
    return _inspect_folder(path)


def _tensors_in(path: Path) -> "dict[str, Tensor]":
    """Read a weights file. Of safetensors that need no decoding, only the shapes are read."""
    from wlra_compress.layers.coding.state import is_coded
    from wlra_compress.tasks.readers.state_dicts import read_state_dict
    from wlra_compress.tensor_files import TensorFile

    if path.suffix != ".safetensors":
        return read_state_dict(path)
    file = TensorFile(path)
    return file.read_all() if is_coded(file.meta) else file.meta


def _memory_of(tensor: "Tensor") -> tuple[int, int]:
    """Return a value that tied tensors share."""
    return id(tensor) if tensor.is_meta else tensor.data_ptr(), tensor.nbytes


def _inspect_weights(files: Sequence[Path]) -> Outcome:
    from wlra_compress.layers.coding.state import decoded, is_coded

    groups: dict[str, list[Tensor]] = {}
    state = {key: tensor for file in files for key, tensor in _tensors_in(file).items()}
    for key, tensor in state.items():
        groups.setdefault(key.rpartition(".")[0] or key, []).append(tensor)
    layers, seen = list[dict[str, Any]](), set[tuple[int, int]]()
    for name, tensors in groups.items():
        unseen = [tensor for tensor in tensors if _memory_of(tensor) not in seen]
        seen.update(map(_memory_of, unseen))
        largest = max(tensors, key=lambda tensor: tensor.numel())
        layer = {"name": name, "shape": [*largest.shape], "dtype": str(largest.dtype).split(".")[1]}
        count, size = sum(t.numel() for t in unseen), sum(t.nbytes for t in unseen)
        layers.append(layer | {"parameters": count, "bytes": size})
    numbers, total = (sum(layer[key] for layer in layers) for key in ("parameters", "bytes"))
    rows = []
    for name, each in folded(layers, lambda x: (x["name"], (*x["shape"], x["dtype"]))):
        shape, dtype = each[0]["shape"], each[0]["dtype"]
        count, size = (sum(layer[key] for layer in each) for key in ("parameters", "bytes"))
        sizes = (
            f"{count:,}",
            f"{size:,}" if size or 0 in shape else "tied",
            f"{size / max(1, total):.1%}",
        )
        rows.append([name, describe_shape(shape), dtype, *sizes])
    size = sum(file.stat().st_size for file in files)
    summary = f"Size: {numbers:,} parameters in {size:,} bytes, of which {total:,} are tensors"
    listing = table(["layer", "shape", "dtype", "parameters", "bytes", "share"], rows, width=WIDTH)
    data = {"parameters": numbers, "tensor_bytes": total, "file_bytes": size, "layers": layers}
    if is_coded(state):
        data["memory_bytes"] = sum(tensor.nbytes for tensor in decoded(state).values())
        summary += _IN_MEMORY.format(data["memory_bytes"])
    return Outcome([summary, listing], data)


def _inspect_folder(folder: Path) -> Outcome:
    from wlra_compress.storage.checkpoint import describe
    from wlra_compress.storage.transaction import reading
    from wlra_compress.tasks.preprocessing import FILE, Preprocessing

    with reading(folder):
        saved, known = describe(folder), Preprocessing.of(folder)
    saved["architecture"] = saved["architecture"] or known.architecture
    saved["preprocessing"] = known.model_dump(mode="json", exclude_defaults=True)
    summary = (
        f"Size: {saved['parameters']:,} parameters in {saved['file_bytes']:,} bytes,"
        f" of which {saved['tensor_bytes']:,} are tensors\n"
        f"Architecture: {printable(saved['architecture'] or 'not stored; name it with --model')}\n"
        f"Format: version {saved['format_version']},"
        f" from wlra_compress {printable(saved['library_version'])}"
    )
    coded = saved["memory_bytes"] != saved["tensor_bytes"]
    if coded:
        summary += _IN_MEMORY.format(saved["memory_bytes"])
    if saved["preprocessing"]:
        summary += f"\nPreprocessing, in {FILE}: {', '.join(saved['preprocessing'])}"
    rows = []
    for name, each in folded(saved["layers"], lambda x: (x["name"], (*x["shape"], "tied_to" in x))):
        kinds = {layer["kind"] for layer in each}
        kind = kinds.pop() if len(kinds) == 1 else "several"
        shape, ranks = describe_shape(each[0]["shape"]), describe_ranks([x["rank"] for x in each])
        bits = span([bits for layer in each for bits in layer.get("bits", ())])
        sizes = [_total(each, "bytes"), _total(each, "memory_bytes")]
        if "tied_to" in each[0]:
            sizes = ["tied", "tied"]
        rows.append([name, kind, shape, ranks, _total(each, "parameters"), bits, *sizes])
    header = ["layer", "kind", "shape", "rank", "parameters"]
    if any("bits" in layer for layer in saved["layers"]):
        header += ["bits", "bytes"]
    if coded:
        header.append("in memory")
    layers = table(header, [row[: len(header)] for row in rows], "<<", WIDTH)
    return Outcome([summary, layers if rows else "No layer is compressed."], saved)


def _total(layers: Sequence[dict[str, Any]], key: str) -> str:
    known = all(key in layer for layer in layers)
    return f"{sum(layer[key] for layer in layers):,}" if known else "-"
