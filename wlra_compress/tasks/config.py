"""Reading a recipe: a YAML file of flat keys, and `key=value` overrides."""

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from wlra_compress.errors import Error, suggest, wrap_errors
from wlra_compress.options import SIZES
from wlra_compress.tasks.datasets import READERS, is_npz
from wlra_compress.tasks.settings import Recipe
from wlra_compress.tasks.tabular.records import is_table_name
from wlra_compress.tasks.text_files import read_text, with_plain_spaces
from wlra_compress.text import find_name

MAX_CONFIG_BYTES = 2**16

_NULL = "tag:yaml.org,2002:null"


def shipped_configs() -> dict[str, Path]:
    """Return the recipes in the installed package or, in a checkout, in the folder beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(name: str) -> Path:
    """Return the shipped recipe of this name, or else the file at this path."""
    shipped = shipped_configs()
    if known := find_name(name, shipped):
        return shipped[known]
    if not (path := Path(name).expanduser()).is_file():
        raise Error(
            f"{name!r} is neither a recipe nor a file.{suggest(name.lower(), shipped)}"
            f" Pass a YAML file or one of: {', '.join(shipped)}."
        )
    return path


def is_data(name: str) -> bool:
    """Return whether `name` is a table, an .npz file or a folder, and not a recipe."""
    path = Path(name).expanduser()
    if find_name(name, shipped_configs()) or path.suffix.lower() in (".yaml", ".yml"):
        return False
    if not path.is_file():
        return path.is_dir() or is_npz(name) or is_table_name(name)
    # Under any other name, such as one that ends in .json or .txt, only the content tells.
    with suppress(Error):
        root = _compose(read_text(path, MAX_CONFIG_BYTES), path)
        keys = _entries(root, path) if isinstance(root, yaml.MappingNode) else {}
        return keys.keys().isdisjoint(Recipe.model_fields)
    return True


def read_recipe(
    path: Path, overrides: Sequence[str] = (), flags: Mapping[str, Any] | None = None
) -> Recipe:
    """Read and check a recipe. Paths in the file are relative to its folder.

    The `key=value` of `overrides`, and then the values of `flags`, take the place of its keys.
    A new size drops the old one, with the keys that only a budget in bytes can have.
    """
    values = _read_file(path)
    changes = dict(map(_read_override, overrides)) | dict(flags or {})
    if sizes := {key for key in SIZES if changes.get(key) is not None}:
        in_bytes = sizes & {"shrink", "max_bytes", "max_drop"}
        dropped = SIZES if in_bytes else (*SIZES, "entropy", "distill_epochs")
        values = {key: value for key, value in values.items() if key not in dropped}
    return Recipe.checked(values | changes)


def _read_file(path: Path) -> dict[str, Any]:
    root = _compose(with_plain_spaces(read_text(path, MAX_CONFIG_BYTES)), path)
    if not isinstance(root, yaml.MappingNode):
        raise Error(f"{path} is not a recipe. Write lines of `key: value`, as in `dataset: mnist`.")
    nodes = _entries(root, path)
    Recipe.check_keys(nodes)
    values = {key: _value(node, key) for key, node in nodes.items()}
    for key in ("dataset", "data_dir", "checkpoint"):
        value = values.get(key)
        if isinstance(value, str) and (key != "dataset" or _is_path(value, path)):
            values[key] = str(path.parent / Path(value).expanduser())
    return values


def _is_path(dataset: str, config: Path) -> bool:
    beside = Path(dataset).suffix or (config.parent / dataset).exists()
    return bool(beside) and not find_name(dataset, READERS)


def _read_override(override: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals:
        raise Error(f"--set {override!r} has no value. Write key=value, as in --set keep=0.1.")
    if not text.startswith(("[", "{", "'", '"')):
        # Left to YAML, a glob's star or a path's "#" would have a meaning.
        return key, None if text in ("", "null") else text
    return key, _value(_compose(text, f"--set {key}"), key)


def _compose(text: str, source: object) -> yaml.Node | None:
    # Nodes, not objects: no alias is expanded, no tag is run, and `010` or `no` stay as written.
    with wrap_errors(f"{source} is not valid YAML", "Mend it, and try again."):
        stream = io.StringIO(text)
        # PyYAML's messages name the stream.
        stream.name = str(source)
        return yaml.compose(stream, Loader=yaml.SafeLoader)


def _entries(mapping: yaml.MappingNode, source: object) -> dict[str, yaml.Node]:
    entries: dict[str, yaml.Node] = {}
    for name, node in mapping.value:
        key = str(_scalar(name, source))
        if key in entries:
            line = name.start_mark.line + 1
            raise Error(f"The key {key!r} is repeated on line {line} of {source}. Remove one.")
        entries[key] = node
    return entries


def _value(node: yaml.Node | None, key: str) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_scalar(item, key) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return {name: _scalar(item, key) for name, item in _entries(node, key).items()}
    return _scalar(node, key)


def _scalar(node: yaml.Node | None, source: object) -> str | None:
    if not isinstance(node, yaml.ScalarNode):
        raise Error(f"{source} is nested too deeply. Give a value, or a flat list or mapping.")
    return None if node.tag == _NULL else node.value
