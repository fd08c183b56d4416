"""`wlra inspect`: what a saved folder holds, without loading the model."""

from pathlib import Path

from wlra_compress.checkpoint import describe
from wlra_compress.recipe.jobs.outcome import Outcome
from wlra_compress.report import describe_bits
from wlra_compress.tables import printable, table


def inspect_folder(folder: Path) -> Outcome:
    saved = describe(folder)
    summary = (
        f"Architecture: {printable(saved['architecture'] or 'not stored; name it with --model')}\n"
        f"Size: {saved['parameters']:,} parameters in {saved['file_bytes']:,} bytes,"
        f" of which {saved['tensor_bytes']:,} are tensors\n"
        f"Format: version {saved['format_version']},"
        f" from wlra_compress {printable(saved['library_version'])}"
    )
    rows = [
        [
            layer["name"],
            layer["kind"],
            " x ".join(map(str, layer["shape"])),
            layer["rank"] or "-",
            f"{layer['parameters']:,}",
            describe_bits(layer.get("bits", ())),
            "tied" if "tied_to" in layer else f"{layer['bytes']:,}" if "bytes" in layer else "-",
        ]
        for layer in saved["layers"]
    ]
    header = ["layer", "kind", "shape", "rank", "parameters"]
    header += ["bits", "bytes"] * any("bits" in layer for layer in saved["layers"])
    layers = table(header, [row[: len(header)] for row in rows], "<<")
    return Outcome([summary, layers if rows else "No layer is compressed."], saved)
