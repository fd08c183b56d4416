"""Stores sparse and complex tensors, which safetensors lacks, as plain ones."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from wlra_compress.errors import wrap_errors

_LAYOUTS = {
    str(layout).removeprefix("torch."): layout
    for layout in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)
}


def can_encode(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided or tensor.layout in _LAYOUTS.values()


def encode(tensors: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, dict[str, Any]]]:
    """Return the tensors to store, and the manifest's entry for each that was not plain."""
    stored, entries = dict(tensors), dict[str, dict[str, Any]]()
    for key, tensor in tensors.items():
        if tensor.layout != torch.strided:
            layout = str(tensor.layout).removeprefix("torch.")
            entries[key] = {"layout": layout, "shape": list(tensor.shape)}
            sparse = tensor.to_sparse_coo().coalesce()
            stored[key], stored[f"{key}.indices"] = sparse.values(), sparse.indices()
        if tensor.is_complex():
            entries.setdefault(key, {})["complex"] = True
            stored[key] = torch.view_as_real(stored[key].resolve_conj())
    return stored, entries


def decode(stored: Mapping[str, Tensor], entries: Mapping[str, Any]) -> dict[str, Tensor]:
    """Undo `encode`."""
    tensors = dict(stored)
    for key, entry in entries.items():
        with wrap_errors(f"The saved tensor {key!r} is damaged", "Save the model again."):
            if entry.get("complex"):
                tensors[key] = torch.view_as_complex(tensors[key])
            if "layout" in entry:
                parts = tensors.pop(f"{key}.indices"), tensors[key], entry["shape"]
                sparse = torch.sparse_coo_tensor(*parts, check_invariants=True).coalesce()
                tensors[key] = sparse.to_sparse(layout=_LAYOUTS[entry["layout"]])
    return tensors
