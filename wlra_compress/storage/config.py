"""Our settings in the config.json of a Hugging Face folder."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from wlra_compress.layers.coding.state import Encodings
from wlra_compress.storage.folder import CONFIG, fields_checksum, inside
from wlra_compress.storage.manifest import FORMAT

TRANSFORMERS_KEY = "quantization_config"
DIFFUSERS_KEY = "_wlra_compress"
"""diffusers keeps a key that begins with an underscore from the model's constructor."""


def settings_of(
    version: int, aliases: Mapping[str, str], encodings: Encodings, attributes: Mapping[str, Any]
) -> dict[str, Any]:
    """Return what config.json says of a compressed model, except for the checksums.

    The arguments are as in a manifest.
    """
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


def config_checksum(config: Mapping[str, Any], key: str) -> str:
    """Hash `config`, without the checksums in our settings under `key`."""
    return fields_checksum({**config, key: fields_checksum(config[key])})
