"""`wlra inspect`: what a saved folder holds, without loading the model."""

from pathlib import Path

from wlra_compress.checkpoint import describe
from wlra_compress.recipe.jobs.outcome import Outcome
from wlra_compress.tables import printable, table


def inspect_folder(folder: Path) -> Outcome:
    saved = describe(folder)
    summary = (
        f"Architecture: {printable(saved['architecture'] or 'not stored; name it with --model')}\n"
        f"Size: {saved['parameters']:,} parameters in {saved['file_bytes']:,} bytes\n"
        f"Format: version {saved['format_version']},"
        f" from wlra_compress {printable(saved['library_version'])}"
    )
    rows = [
        [
            layer["name"],
            layer["kind"],
            " x ".join(map(str, layer["shape"])),
            layer["rank"],
            f"{layer['parameters']:,}",
        ]
        for layer in saved["layers"]
    ]
    layers = table(["layer", "kind", "shape", "rank", "parameters"], rows, "<<")
    return Outcome([summary, layers if rows else "No layer is compressed."], saved)
