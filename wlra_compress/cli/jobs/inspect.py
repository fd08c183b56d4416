"""`wlra inspect`: what a saved folder or a weights file holds, without loading the model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from wlra_compress.checkpoint import describe
from wlra_compress.cli.jobs.outcome import Outcome
from wlra_compress.cli.readers.state_dicts import read_state_dict
from wlra_compress.coding.state import decoded, is_coded
from wlra_compress.recipe.preprocessing import FILE, Preprocessing
from wlra_compress.storage.folder import MANIFEST, PENDING
from wlra_compress.storage.transaction import reading
from wlra_compress.text import describe_bits, describe_shape, printable, table

_IN_MEMORY = "\nEntropy-coded: the tensors take {:,} bytes in memory"


def inspect_path(path: Path) -> Outcome:
    if path.is_file():
        return _inspect_weights([path])
    is_ours = any((path / name).exists() for name in (MANIFEST, PENDING))
    files = [] if is_ours else sorted(path.glob("*.safetensors"))
    return _inspect_weights(files) if files else _inspect_folder(path)


def _inspect_weights(files: Sequence[Path]) -> Outcome:
    groups: dict[str, list[Tensor]] = {}
    state = {key: tensor for file in files for key, tensor in read_state_dict(file).items()}
    for key, tensor in state.items():
        groups.setdefault(key.rpartition(".")[0] or key, []).append(tensor)
    layers, seen = list[dict[str, Any]](), set[tuple[int, int]]()
    for name, tensors in groups.items():
        unseen = [tensor for tensor in tensors if (tensor.data_ptr(), tensor.nbytes) not in seen]
        seen.update((tensor.data_ptr(), tensor.nbytes) for tensor in unseen)
        largest = max(tensors, key=Tensor.numel)
        layer = {"name": name, "shape": [*largest.shape], "dtype": str(largest.dtype).split(".")[1]}
        count, size = sum(map(Tensor.numel, unseen)), sum(tensor.nbytes for tensor in unseen)
        layers.append(layer | {"parameters": count, "bytes": size})
    numbers, total = (sum(layer[key] for layer in layers) for key in ("parameters", "bytes"))
    rows = []
    for name, shape, dtype, count, size in map(dict.values, layers):
        sizes = f"{count:,}", f"{size:,}" if size else "tied", f"{size / max(1, total):.1%}"
        rows.append([name, describe_shape(shape), dtype, *sizes])
    size = sum(file.stat().st_size for file in files)
    summary = f"Size: {numbers:,} parameters in {size:,} bytes, of which {total:,} are tensors"
    listing = table(["layer", "shape", "dtype", "parameters", "bytes", "share"], rows)
    data = {"parameters": numbers, "tensor_bytes": total, "file_bytes": size, "layers": layers}
    if is_coded(state):
        data["memory_bytes"] = sum(tensor.nbytes for tensor in decoded(state).values())
        summary += _IN_MEMORY.format(data["memory_bytes"])
    return Outcome([summary, listing], data)


def _inspect_folder(folder: Path) -> Outcome:
    with reading(folder):
        saved, known = describe(folder), Preprocessing.of(folder)
    saved["architecture"] = saved["architecture"] or known.architecture
    saved["preprocessing"] = known.model_dump(mode="json", exclude_defaults=True)
    summary = (
        f"Architecture: {printable(saved['architecture'] or 'not stored; name it with --model')}\n"
        f"Size: {saved['parameters']:,} parameters in {saved['file_bytes']:,} bytes,"
        f" of which {saved['tensor_bytes']:,} are tensors\n"
        f"Format: version {saved['format_version']},"
        f" from wlra_compress {printable(saved['library_version'])}"
    )
    coded = saved["memory_bytes"] != saved["tensor_bytes"]
    if coded:
        summary += _IN_MEMORY.format(saved["memory_bytes"])
    if saved["preprocessing"]:
        summary += f"\nPreprocessing, in {FILE}: {', '.join(saved['preprocessing'])}"
    rows = []
    for layer in saved["layers"]:
        row = [layer["name"], layer["kind"], describe_shape(layer["shape"]), layer["rank"] or "-"]
        size = "tied" if "tied_to" in layer else f"{layer['bytes']:,}" if "bytes" in layer else "-"
        memory = f"{layer['memory_bytes']:,}" if size[0].isdigit() and coded else size
        row += [f"{layer['parameters']:,}", describe_bits(layer.get("bits", ()))]
        rows.append([*row, size, memory])
    header = ["layer", "kind", "shape", "rank", "parameters"]
    header += ["bits", "bytes"] * any("bits" in layer for layer in saved["layers"])
    header += ["in memory"] * coded
    layers = table(header, [row[: len(header)] for row in rows], "<<")
    return Outcome([summary, layers if rows else "No layer is compressed."], saved)
