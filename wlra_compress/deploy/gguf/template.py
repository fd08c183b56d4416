"""Reads a GGUF file in floats, and writes copies of it in which some tensors are others."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wlra_compress.deploy.gguf.types import BlockType
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.files import replacing

with suppress(ImportError):
    import gguf

HOW_TO_GET_ONE = (
    "Pass the model's F16 or BF16 file, from the Hub or from llama.cpp: "
    "python convert_hf_to_gguf.py MODEL --outtype f16"
)
EMBEDDING, HEAD = "token_embd.weight", "output.weight"
INTEGERS = {2: torch.int16, 4: torch.int32}
"""The dtype that shows the bits of a float of so many bytes."""
_FLOATS = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
_NEW_KEYS_BYTES = 96
"""Room for the two keys that a copy sets, which the template may lack."""


def _read(path: Path) -> Any:
    class Reader(gguf.GGUFReader):  # type: ignore[misc]
        """Slices a plain array. Slices of a memmap take seconds to make for each of the tokens,
        and then slow down every collection of garbage."""

        def __setattr__(self, name: str, value: object) -> None:
            is_map = isinstance(value, np.memmap)
            super().__setattr__(name, np.asarray(value) if is_map else value)

    return Reader(path)


class Template:
    """The GGUF file at `path`, whose tensors stay on the disk.

    `shapes`, `types` and the placeholders in `meta` go by a tensor's name. A matrix is (outputs,
    inputs), as in torch.
    """

    def __init__(self, path: Path) -> None:
        with wrap_errors("GGUF needs the package gguf", 'Install the extra: pip install ".[gguf]"'):
            import_module("gguf")
        with wrap_errors(f"Could not read {path} as a GGUF file", f"{HOW_TO_GET_ONE}."):
            self.path, self._reader = path, _read(path)
            self.architecture: str = self._reader.fields["general.architecture"].contents()
        self._tensors = {tensor.name: tensor for tensor in self._reader.tensors}
        self.shapes = {n: tuple(t.shape[::-1].tolist()) for n, t in self._tensors.items()}
        self.types: dict[str, str] = {n: t.tensor_type.name for n, t in self._tensors.items()}
        if self._field("split.count", 1) > 1:
            raise Error(f"{path} is one of several parts. Join them with llama-gguf-split --merge.")
        if packed := sorted(set(self.types.values()) - _FLOATS.keys()):
            raise Error(f"{path} is quantized already, to {', '.join(packed)}. {HOW_TO_GET_ONE}.")
        if set(self.types.values()) <= {"F32"} or self._reader.byte_order != "I":
            raise Error(f"{path} has no 16-bit tensors in this byte order. {HOW_TO_GET_ONE}.")
        self.meta = {
            name: torch.empty(shape, dtype=self.dtype(name), device="meta")
            for name, shape in self.shapes.items()
        }

    def dtype(self, name: str) -> torch.dtype:
        """Return the dtype of the tensor `name`."""
        return _FLOATS[self.types[name]]

    def read(self, name: str) -> Tensor:
        """Read the tensor `name` into memory."""
        data = torch.from_numpy(np.array(self._tensors[name].data).view(np.uint8))
        return data.view(self.dtype(name)).view(self.shapes[name])

    def setting(self, key: str) -> Any:
        """Return the architecture's metadata under a `key` such as "block_count", or None."""
        return self._field(f"{self.architecture}.{key}", None)

    def name_of(self, key: str, in_block: bool) -> str | None:
        """Return llama.cpp's name for a state dict's `key`, which may be `in_block`, or None."""
        key = key.replace("language_model.", "")
        keys = (key, key.partition(".")[2], f"model.{key}") if self._names else ()
        found = (self._names.get_name(each, (".weight", ".bias")) for each in keys)
        # A vision tower's layers can have the keys of a language model's.
        return next((name for name in found if name and (in_block or name[:4] != "blk.")), None)

    @cached_property
    def _names(self) -> Any:
        known = {name: key for key, name in gguf.MODEL_ARCH_NAMES.items()}.get(self.architecture)
        return known and gguf.get_tensor_name_map(known, self.setting("block_count") or 0)

    def refusal(self, difference: str) -> Error:
        """Return the error for a template that has this `difference` from the model."""
        return Error(f"{self.path} is of other weights: {difference}. {HOW_TO_GET_ONE}.")

    def nbytes(self, name: str, kind: BlockType | None = None) -> int:
        """Count the padded bytes of the tensor `name`, as it is or as another `kind`."""
        tensor = self._tensors[name]
        size = kind.nbytes((1, int(tensor.n_elements))) if kind else int(tensor.n_bytes)
        return size + -size % int(self._reader.alignment)

    def multiplied(self, name: str) -> float:
        """Count the weights of the tensor `name` that multiply an input, for each token."""
        if "embd" in name and (name != EMBEDDING or HEAD in self.shapes):
            return 0
        count, used = self.meta[name].numel(), self.setting("expert_used_count")
        return count * used / self.shapes[name][0] if used and "_exps" in name else count

    def file_bytes(self, kinds: Mapping[str, BlockType]) -> int:
        """Return the most that a copy takes in which the tensors among `kinds` have those types."""
        header = int(self._reader.data_offset) + max(_NEW_KEYS_BYTES, int(self._reader.alignment))
        return header + sum(self.nbytes(name, kinds.get(name)) for name in self._tensors)

    def write(
        self, out: Path, kinds: Mapping[str, BlockType], new: Callable[[str], Tensor | None]
    ) -> None:
        """Write a copy to `out`, in which the tensors among `kinds` have those types.

        `new(name)` gives a tensor's bytes, or None to keep the old ones.
        """
        with (
            replacing(out) as scratch,
            closing(gguf.GGUFWriter(scratch, self.architecture)) as writer,
        ):
            writer.data_alignment = int(self._reader.alignment)
            self._copy_metadata(writer, kinds)
            for name, tensor in self._tensors.items():
                kind, stored, size = kinds.get(name), tensor.tensor_type, int(tensor.n_bytes)
                if kind:
                    stored = gguf.GGMLQuantizationType[kind.label]
                    size = kind.nbytes((1, int(tensor.n_elements)))
                writer.add_tensor_info(name, self.shapes[name], np.dtype("f4"), size, stored)
            writer.write_header_to_file()
            writer.write_kv_data_to_file()
            writer.write_ti_data_to_file()
            for name, tensor in self._tensors.items():
                data = new(name)
                writer.write_tensor_data(tensor.data if data is None else data.numpy())

    def _copy_metadata(self, writer: Any, kinds: Mapping[str, BlockType]) -> None:
        changed, weights = {}, Counter[str]()
        for name, kind in kinds.items():
            weights[kind.label] += int(self._tensors[name].n_elements)
        for label, _ in weights.most_common(1):
            # Programs show this as the file's type. They read each tensor by its own.
            known = gguf.LlamaFileType.__members__
            changed["general.file_type"] = (
                known.get(f"MOSTLY_{label}") or known[f"MOSTLY_{label}_M"]
            )
            changed["general.quantization_version"] = gguf.GGML_QUANT_VERSION
        for key, field in self._reader.fields.items():
            if not (key.startswith("GGUF.") or key in ("general.architecture", *changed)):
                # A token need not be UTF-8, so strings stay bytes.
                is_text = field.types[-1] == gguf.GGUFValueType.STRING
                parts = (field.parts[index] for index in field.data)
                values = [part.tobytes() if is_text else part.item() for part in parts]
                is_list = field.types[0] == gguf.GGUFValueType.ARRAY
                writer.add_key_value(key, values if is_list else values[0], *field.types)
        for key, value in changed.items():
            writer.add_uint32(key, value)

    def _field(self, key: str, default: int | None) -> Any:
        return self._reader.fields[key].contents() if key in self._reader.fields else default
