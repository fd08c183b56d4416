"""Our settings in the config.json of a Hugging Face folder, with the checksums of its files."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from wlra_compress.errors import Error, wrap_errors
from wlra_compress.files import within
from wlra_compress.layers.coding.state import Encodings
from wlra_compress.storage.folder import CONFIG, Checksums, checksum, fields_checksum, inside
from wlra_compress.storage.manifest import FORMAT, FORMAT_VERSION, UNCODED_VERSION

TRANSFORMERS_KEY = "quantization_config"
DIFFUSERS_KEY = "_wlra_compress"
"""diffusers keeps a key that begins with an underscore from the model's constructor."""


def settings_of(
    entropy: bool, aliases: Mapping[str, str], encodings: Encodings, attributes: Mapping[str, Any]
) -> dict[str, Any]:
    """Return what config.json says of a compressed model, but for its files.

    `entropy` tells whether any matrix is entropy-coded. The others are as in a manifest.
    """
    version = FORMAT_VERSION if entropy else UNCODED_VERSION
    settings = {"quant_method": FORMAT, "format_version": version, "aliases": dict(aliases)}
    optional = {"attributes": attributes, "encodings": encodings}
    return settings | {key: value for key, value in optional.items() if value}


def read_config(folder: Path, key: str = TRANSFORMERS_KEY) -> dict[str, Any] | None:
    """Return the configuration in `folder`, if it has our settings under `key`."""
    with suppress(OSError, ValueError, AttributeError, RecursionError):
        config = json.loads((folder / CONFIG).read_bytes())
        if config.get(key, {}).get("quant_method") == FORMAT:
            inside(folder / CONFIG)
            return config
    return None


def read_settings(folder: Path, key: str = TRANSFORMERS_KEY) -> dict[str, Any]:
    """Return our settings under `key` of the configuration in `folder`, or an empty dict."""
    config = read_config(folder, key)
    return config[key] if config else {}


def write_config(
    folder: Path, config: Mapping[str, Any], key: str, weights: Checksums, companions: Checksums
) -> None:
    """Write `config` into `folder`.

    Its settings under `key` get the checksums of the `weights` files, of the `companions` that
    are saved beside them, and of the configuration itself.
    """
    settings = dict(config[key])
    if companions:
        settings["files"] = companions
    settings["sha256"] = weights | {CONFIG: _config_checksum({**config, key: settings}, key)}
    text = json.dumps({**config, key: settings}, indent=2, sort_keys=True)
    (folder / CONFIG).write_text(text + "\n")


def _config_checksum(config: Mapping[str, Any], key: str) -> str:
    return fields_checksum({**config, key: fields_checksum(config[key])})


def check_files(
    folder: Path, weights: Iterable[Path], settings: Mapping[str, Any], key: str = TRANSFORMERS_KEY
) -> None:
    """Compare the `weights` files and the config.json of `folder` with any saved checksums.

    `settings` are those that were read from under `key` of that configuration.
    """
    if (version := settings.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise Error(
            f"The model has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade wlra_compress."
        )
    if (saved := settings.get("sha256")) is None:
        return
    found = {}
    with wrap_errors(f"Could not read {folder}", "Copy or save the folder again."):
        if (config := read_config(folder, key)) is not None:
            if config[key].get("sha256") != saved:
                raise Error(f"{folder} was saved to while it was being loaded. Load it again.")
            found[CONFIG] = _config_checksum(config, key)
        indices = [n for n in saved if ".index." in n and within(folder, n).exists()]
        found |= {n: checksum(folder / n) for n in (*(file.name for file in weights), *indices)}
        changed = [name for name in found if saved.get(name, "") not in (found[name], None)]
    if changed:
        raise Error(
            f"{folder / changed[0]} has changed since the model was saved: its checksum differs. "
            f'Copy or save the folder again. If the change is meant, remove "sha256" from {CONFIG}.'
        )
