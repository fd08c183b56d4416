"""Fetches a saved model from the Hugging Face Hub."""

import re
from pathlib import Path

from wlra_compress.errors import wrap_errors


def is_hub_name(name: object) -> bool:
    """Tell whether `name` reads owner/model, and does not begin with a folder that exists."""
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)):
        return False
    return not Path(name).parent.exists()


def download(name: str, revision: str | None) -> Path:
    """Return the folder of the model `name` at `revision` in the Hub's cache."""
    with wrap_errors(
        f"There is no folder {name}, and no such model could be fetched from the Hugging Face Hub",
        'Check the path or the name. The Hub needs pip install ".[hf]".',
    ):
        from huggingface_hub import snapshot_download

        wanted = ["manifest.json", "*config.json", "model*.safetensors", "*.index.json"]
        return Path(snapshot_download(name, revision=revision, allow_patterns=wanted))
