"""A model of transformers whose weights stay in their files until some are asked for."""

import copy
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from wlra_compress.calibration.running.modes import seeded
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.hosts.transformers.companions import file_of
from wlra_compress.hosts.transformers.models import (
    PLAIN_KERNELS,
    WEIGHTS_KEY,
    pretrained_class,
    record_ties,
    refuse_missing,
)
from wlra_compress.storage.folder import INDEX, WEIGHTS
from wlra_compress.storage.reader import shards_in
from wlra_compress.tensor_files import TensorFile


class WeightFile(Protocol):
    """A file of tensors, for each of which `meta` has a placeholder."""

    path: Path
    meta: dict[str, Tensor]

    def read(self, key: str) -> Tensor:
        """Read the tensor `key` onto the CPU."""


@dataclass
class Group:
    """Stored tensors that transformers turns into some of the model's, as it stacks experts."""

    converter: Any
    patterns: dict[str, str] = field(default_factory=dict)
    """The key of each stored tensor, and the converter's pattern that it matches."""


class StoredModel:
    """The folder or the name on the Hub `name`. Its `model` has parameters on the meta device."""

    def __init__(self, name: str) -> None:
        kind, config, adapter = pretrained_class(name)
        if adapter:
            raise Error(
                f"{name} holds a PEFT adapter, which cannot be read in parts. Merge it with PEFT's "
                "merge_and_unload, save that model in a new folder, and pass that folder."
            )
        if getattr(config, "quantization_config", None):
            raise Error(f"{name} is compressed already. Pass the model in floating point.")
        self.name = name
        self.files: list[WeightFile] = [TensorFile(path) for path in _weight_files(name, config)]
        self._build(kind, config)

    def _build(self, kind: Any, config: Any) -> None:
        """Make the `model`, of this `kind` and `config`, and find its tensors in the `files`."""
        self._homes = {key: file for file in self.files for key in file.meta}
        floats = (t.dtype for f in self.files for t in f.meta.values() if t.is_floating_point())
        self.dtype: torch.dtype = config.dtype or next(floats, torch.float32)
        with (
            wrap_errors(f"Could not build {self.name}", "Check its config.json."),
            seeded(0, torch.device("cpu")),
            register_module_parameter_registration_hook(_on_meta),
        ):
            self.model = kind._from_config(config, dtype=self.dtype, **PLAIN_KERNELS).eval()
        for pattern, dtype in self.model._get_dtype_plan(self.dtype).items():
            for key, parameter in self.model.named_parameters():
                parameter.data = parameter.data.to(dtype) if pattern in key else parameter.data
        self._groups = self._grouped()
        self._firsts = self._checked()
        self._untie()

    def read(self, keys: Collection[str]) -> dict[str, Tensor]:
        """Return those of the state dict's `keys` that the files hold."""
        found: dict[str, Tensor] = {}
        for first in dict.fromkeys(self._firsts[key] for key in keys if key in self._firsts):
            found |= self._converted(first, lambda key: self._homes[key].read(key))
        return {key: found[key] for key in keys if key in found}

    def unused(self) -> list[tuple[str, WeightFile]]:
        """List the key and the file of each stored tensor that the model does not load.

        Such are the layers for multi-token prediction, and a sentence encoder's projections.
        """
        used = self._used()
        modules = map(TensorFile, self.files[0].path.parent.glob(f"*_Dense/{WEIGHTS}"))
        others = [(key, file) for file in modules for key in file.meta]
        return [(key, file) for key, file in self._homes.items() if key not in used] + others

    def skeleton(self) -> nn.Module:
        """Build another model like `model`, all on the meta device."""
        with torch.device("meta"):
            config = copy.deepcopy(self.model.config)
            return type(self.model)._from_config(config, dtype=self.dtype, **PLAIN_KERNELS)

    def _used(self) -> set[str]:
        return {key for group in self._groups.values() for key in group.patterns}

    def _untie(self) -> None:
        """Untie parameters that differ in the files, as `from_pretrained` does for Flan-T5."""
        for target, source in self.model.all_tied_weights_keys.items():
            if {target, source} <= self._firsts.keys():
                pair = self.read([target, source])
                if not torch.equal(pair[target].to(self.dtype), pair[source].to(self.dtype)):
                    path, _, name = target.rpartition(".")
                    own = nn.Parameter(torch.empty_like(self.model.get_parameter(target)))
                    setattr(self.model.get_submodule(path), name, own)
        record_ties(self.model)

    def _changes(self) -> list[Any]:
        """List how transformers renames and converts the stored tensors."""
        from transformers.conversion_mapping import get_model_conversion_mapping

        return get_model_conversion_mapping(self.model)

    def _grouped(self) -> dict[str, Group]:
        """Rename the stored keys as `from_pretrained` does."""
        from transformers import core_model_loading as loading

        changes, state = self._changes(), self.model.state_dict()
        renamings = [each for each in changes if isinstance(each, loading.WeightRenaming)]
        converters = [each for each in changes if isinstance(each, loading.WeightConverter)]
        by_pattern = {pattern: each for each in converters for pattern in each.source_patterns}
        groups, known = dict[str, Group](), (self.model.base_model_prefix, state)
        for key in sorted(self._homes, key=loading.dot_natural_key):
            first, pattern = loading.rename_source_key(key, renamings, converters, *known)
            if first not in state and key in state:
                first, pattern = key, None
            if first in state:
                group = groups.setdefault(first, Group(by_pattern.get(pattern or "")))
                group.patterns[key] = pattern or ""
        return groups

    def _converted(self, first: str, read: Callable[[str], Tensor]) -> dict[str, Tensor]:
        group = self._groups[first]
        if group.converter is None:
            return {first: read(next(iter(group.patterns)))}
        converter = copy.deepcopy(group.converter)
        for key, pattern in group.patterns.items():
            converter.add_tensor(first, key, pattern, read(key))
        with wrap_errors(f"{first!r} of {self.name} cannot be read", "Save the model again."):
            made = converter.convert(first, model=self.model, config=self.model.config)
        return {key: value[0] if isinstance(value, list) else value for key, value in made.items()}

    def _checked(self) -> dict[str, str]:
        """Return the group of each key. Refuse files that lack a parameter, or do not fit."""
        state, firsts = self.model.state_dict(keep_vars=True), {}
        for first in self._groups:
            for key, found in self._converted(first, lambda k: self._homes[k].meta[k]).items():
                if key in state and found.shape != state[key].shape:
                    raise Error(
                        f"{self.name} holds {key!r} as {tuple(found.shape)}, and its configuration "
                        f"asks for {tuple(state[key].shape)}. Pass a model that was saved whole."
                    )
                firsts[key] = first
        stored = {state[key] for key in firsts if key in state}
        missing = [key for key, each in self.model.named_parameters() if each not in stored]
        refuse_missing(self.name, missing)
        return firsts


def _on_meta(_: nn.Module, __: str, parameter: nn.Parameter) -> Any:
    """Put a parameter on the meta device. Buffers stay real, as the files lack computed ones."""
    if parameter.is_meta:
        return None
    return nn.Parameter(torch.empty_like(parameter, device="meta"), parameter.requires_grad)


def _weight_files(name: str, config: Any) -> list[Path]:
    """List the files that `from_pretrained` would read, in its order."""

    def inside(file: str) -> Path | None:
        return None if Path(file).is_absolute() or ".." in Path(file).parts else file_of(name, file)

    with wrap_errors(f"Could not read the weights of {name}", "Check that its files are whole."):
        wanted = [own] if (own := getattr(config, WEIGHTS_KEY, None)) else [WEIGHTS, INDEX]
        if (first := next(filter(None, map(inside, wanted)), None)) is None:
            raise Error(
                f"{name} has no {wanted[0]}, and only such files can be read in parts. "
                "Load it once, and write it with save_pretrained."
            )
        paths = [first]
        if first.suffix == ".json":
            shards = shards_in(first)
            if lacking := [shard for shard in shards if inside(shard) is None]:
                raise Error(f"{name} lacks its shard {lacking[0]!r}. Download or copy it again.")
            paths = [*filter(None, map(inside, shards))]
        return [*paths, *filter(None, map(inside, getattr(type(config), "extra_files", ())))]
