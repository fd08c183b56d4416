"""Finds where each matrix of a template comes from in the model.

llama.cpp's converter renames matrices, transposes some, permutes the rows of others, splits fused
ones and stacks experts. None of that changes a row of an (outputs, inputs) matrix. So rows are
found by their values, in the layer of that name or, where `gguf` knows no name, in any.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from wlra_compress.deploy.gguf.checking import check_copies
from wlra_compress.deploy.gguf.rope import rope_tensors
from wlra_compress.deploy.gguf.template import EMBEDDING, HOW_TO_GET_ONE, INTEGERS, Template
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.lowrank.precision import random_source
from wlra_compress.pipeline.streaming.outline import Outline

POSITIONS = "position_embd.weight"
"""The converter keeps float32 where llama.cpp needs it, and for this table, where it does not."""
_CHUNK = 2**20


class Piece(NamedTuple):
    """Rows of a site's matrix or bias."""

    site: str
    rows: Tensor


@dataclass
class Matching:
    """Where the tensors of a template come from. All keys are the template's names."""

    matrices: dict[str, list[Piece]] = field(default_factory=dict)
    """For each tensor that may be quantized: its matrix, or those of its stack."""
    biases: dict[str, Piece] = field(default_factory=dict)
    kept: dict[str, str] = field(default_factory=dict)
    """Why each other 16-bit matrix stays as it is."""
    derived: dict[str, Tensor] = field(default_factory=dict)
    """The tensors that follow from the model's configuration."""

    def groups(self) -> list[list[str]]:
        """Group the tensors that share a site, and so must have one type."""
        found: list[tuple[set[str], list[str]]] = []
        for name, pieces in self.matrices.items():
            sites, names = {piece.site for piece in pieces}, [name]
            for other in [other for other in found if other[0] & sites]:
                found.remove(other)
                sites, names = sites | other[0], other[1] + names
            found.append((sites, names))
        return [names for _, names in found]

    def sites(self, names: list[str]) -> list[str]:
        """List the sites that the tensors `names` are made of."""
        return list(dict.fromkeys(piece.site for name in names for piece in self.matrices[name]))


def match(template: Template, outline: Outline, stored: StoredModel) -> Matching:
    """Find the tensors of `template` in the model, which `outline` lists and `stored` reads.

    Refuse a template that has any tensor whose values are not the model's.
    """
    shapes, sites = template.shapes, outline.inventory.sites
    found, located = Matching(derived=rope_tensors(template, stored.model)), {}
    names = [n for n in shapes if template.types[n] != "F32" or n == POSITIONS]
    names = [name for name in names if len(shapes[name]) > 1]
    named = _named_sites(template, outline)
    keys = _model_keys(outline, {template.dtype(name) for name in names})
    for name in names:
        among = keys[template.dtype(name)]
        among = {site: among[site] for site in named.get(name, among)}
        pieces = list(_pieces(template.read(name), among))
        if len(pieces) < torch.Size(shapes[name][:-2]).numel():
            found.kept[name] = "the model has no layer with its rows"
            continue
        located[name], bias = pieces, name.removesuffix("weight") + "bias"
        if reasons := [outline.reasons[p.site] for p in pieces if p.site in outline.reasons]:
            found.kept[name] = reasons[0]
        elif (old := sites[pieces[0].site].bias) is None:
            found.matrices[name] = pieces
        elif _holds(template, bias, old, pieces[0].rows):
            found.matrices[name], found.biases[bias] = pieces, pieces[0]
        elif bias in shapes:
            raise template.refusal(
                f"its {bias!r} is not the bias of the model's {pieces[0].site!r}"
            )
        else:
            found.kept[name] = "the template has no place for its bias"
    checked, parameters = _whole_matches(template, outline, located)
    check_copies(template, outline, stored, shapes.keys() - checked - {*found.derived}, parameters)
    if not found.matrices:
        raise Error(f"{template.path} has no matrix of this model to quantize. {HOW_TO_GET_ONE}.")
    return found


def _named_sites(template: Template, outline: Outline) -> dict[str, list[str]]:
    named = defaultdict(list)
    for stage in outline.stages:
        for site in stage.inventory.sites.values():
            for user in site.users:
                if name := template.name_of(f"{user.name}.weight", bool(stage.part.name)):
                    named[name].append(site.name)
    return named


def _whole_matches(
    template: Template, outline: Outline, located: Mapping[str, list[Piece]]
) -> tuple[set[str], set[Tensor]]:
    """Return the parameters of which every row was `located`, and the tensors made of those."""
    sites = outline.inventory.sites
    seen = {name: torch.zeros(site.shape[0], dtype=torch.bool) for name, site in sites.items()}
    for name, pieces in located.items():
        # The converter drops the positions that RoBERTa skips, and Gemma's rows that no token has.
        cut = name == POSITIONS or (name == EMBEDDING and template.architecture.startswith("gemma"))
        for site, rows in pieces:
            seen[site][slice(None) if cut else rows] = True
    splits = (pair for unfusing in outline.unfusings for pair in unfusing.pieces.items())
    wholes: dict[Tensor, Tensor] = {part: whole for whole, parts in splits for part in parts}
    parameter = {name: wholes.get(site.parameter, site.parameter) for name, site in sites.items()}
    matched = {*parameter.values()} - {parameter[site] for site in sites if not seen[site].all()}
    names = {
        n for n, pieces in located.items() if all(parameter[p.site] in matched for p in pieces)
    }
    return names, matched


def _holds(template: Template, name: str, bias: Tensor, rows: Tensor) -> bool:
    if name not in template.shapes:
        return False
    return torch.equal(template.read(name), bias.detach().cpu()[rows].to(template.dtype(name)))


def _model_keys(outline: Outline, dtypes: set[torch.dtype]) -> dict[torch.dtype, dict[str, Tensor]]:
    """Hash the rows of each site, as they would be in each of the `dtypes`."""
    keys: dict[torch.dtype, dict[str, Tensor]] = {dtype: {} for dtype in dtypes}
    for stage in outline.stages:
        with stage.part.loaded():
            for name, site in stage.inventory.sites.items():
                matrix = site.matrix().cpu()
                for dtype in dtypes:
                    keys[dtype][name] = _keys(matrix.to(dtype))
    return keys


def _keys(matrix: Tensor) -> Tensor:
    odd = torch.randint(2**62, matrix.shape[1:], generator=random_source(0), device="cpu") * 2 + 1
    chunks = matrix.view(INTEGERS[matrix.itemsize]).split(max(1, _CHUNK // matrix.shape[1]))
    return torch.cat([chunk.long().mul_(odd).sum(1) for chunk in chunks])


def _pieces(tensor: Tensor, keys: dict[str, Tensor]) -> Iterator[Piece]:
    """Yield where each matrix of a stack is, as far as it is anywhere."""
    for matrix in tensor.view(-1, *tensor.shape[-2:]):
        wanted = _keys(matrix)
        for site in (site for site in keys if wanted[0] in keys[site]):
            if (rows := _places(wanted, keys[site])) is not None:
                yield Piece(site, rows)
                break


def _places(wanted: Tensor, keys: Tensor) -> Tensor | None:
    """Find each of the `wanted` among `keys`. Equal ones pair up in their order."""
    (wanted, targets), (keys, sources) = wanted.sort(stable=True), keys.sort(stable=True)
    repeats = torch.arange(len(wanted), device="cpu") - torch.searchsorted(wanted, wanted)
    places = torch.searchsorted(keys, wanted) + repeats
    if places.max() >= len(keys) or not torch.equal(keys[places], wanted):
        return None
    return sources[places][targets.argsort()]
