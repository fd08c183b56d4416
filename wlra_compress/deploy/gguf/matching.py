"""Finds where each matrix of a template comes from in the model.

llama.cpp's converter renames matrices, transposes some, permutes the rows or the columns of others,
splits fused ones and stacks experts. After all that, the rows or the columns of each matrix in the
file are still whole rows or columns of one in the model. So they are found by their values, in the
layer of that name or, where `gguf` knows no name, in any.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import product

import torch
from torch import Tensor

from wlra_compress.deploy.gguf.checking import check_copies
from wlra_compress.deploy.gguf.pieces import Piece
from wlra_compress.deploy.gguf.rope import rope_tensors
from wlra_compress.deploy.gguf.template import EMBEDDING, HOW_TO_GET_ONE, INTEGERS, Template
from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.lowrank.precision import random_source
from wlra_compress.pipeline.streaming.outline import Outline

POSITIONS = "position_embd.weight"
"""The converter keeps float32 where llama.cpp needs it, and for this table, where it does not."""
_CHUNK = 2**20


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

    def rearranged(self) -> dict[str, list[Piece]]:
        """Return the pieces of each site whose rows are not the file's."""
        pieces = defaultdict(list)
        for piece in (piece for each in self.matrices.values() for piece in each):
            pieces[piece.site].append(piece)
        return {site: each for site, each in pieces.items() if not all(p.is_plain for p in each)}


def match(template: Template, outline: Outline, stored: StoredModel) -> Matching:
    """Find the tensors of `template` in the model, which `outline` lists and `stored` reads.

    Refuse a template that has any tensor whose values are not the model's.
    """
    shapes, sites = template.shapes, outline.inventory.sites
    found, located = Matching(), {}
    names = [n for n in shapes if template.types[n] != "F32" or n == POSITIONS]
    named, finder = _named_sites(template, outline), _Finder(outline)
    for name in (name for name in names if len(shapes[name]) > 1):
        tensor = template.read(name)
        # A model in 16 bits has rounded what its file keeps in 32.
        tensor = tensor.to(stored.dtype) if tensor.itemsize > stored.dtype.itemsize else tensor
        among, matrices = named.get(name, sites), tensor.view(-1, *tensor.shape[-2:])
        pieces = [piece for matrix in matrices if (piece := finder.find(matrix, among))]
        if len(pieces) < len(matrices):
            found.kept[name] = "the model has no layer with its values"
            continue
        located[name], bias = pieces, name.removesuffix("weight") + "bias"
        if reasons := [outline.reasons[p.site] for p in pieces if p.site in outline.reasons]:
            found.kept[name] = reasons[0]
        elif (old := sites[pieces[0].site].bias) is None:
            found.matrices[name] = pieces
        elif _holds(template, bias, old[pieces[0].rows]):
            found.matrices[name], found.biases[bias] = pieces, pieces[0]
        elif bias in shapes:
            raise template.refusal(
                f"its {bias!r} is not the bias of the model's {pieces[0].site!r}"
            )
        else:
            found.kept[name] = "the template has no place for its bias"
    if template not in stored.files:
        found.derived = rope_tensors(template, stored.model)
        checked, parameters = _whole_matches(template, outline, located)
        unchecked = shapes.keys() - checked - {*found.derived}
        check_copies(template, outline, stored, unchecked, parameters)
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
    """Return the tensors that are made of parameters which were `located` whole, and those."""
    sites = outline.inventory.sites
    seen = dict.fromkeys(sites, 0)
    for name, pieces in located.items():
        # The converter drops the positions that RoBERTa skips, and Gemma's rows that no token has.
        cut = name == POSITIONS or (name == EMBEDDING and template.architecture.startswith("gemma"))
        for piece in pieces:
            rows = sites[piece.site].shape[0] if cut else len(piece.rows)
            seen[piece.site] += rows * len(piece.columns)
    splits = (pair for unfusing in outline.unfusings for pair in unfusing.pieces.items())
    wholes: dict[Tensor, Tensor] = {part: whole for whole, parts in splits for part in parts}
    parameter = {name: wholes.get(site.parameter, site.parameter) for name, site in sites.items()}
    matched = {*parameter.values()} - {
        parameter[n] for n in sites if seen[n] < math.prod(sites[n].shape)
    }
    names = {
        n for n, pieces in located.items() if all(parameter[p.site] in matched for p in pieces)
    }
    return names, matched


def _holds(template: Template, name: str, bias: Tensor) -> bool:
    if name not in template.shapes:
        return False
    narrower = min(template.dtype(name), bias.dtype, key=lambda dtype: dtype.itemsize)
    return torch.equal(template.read(name).to(narrower), bias.detach().to("cpu", narrower))


class _Finder:
    """Finds matrices among the sites of `outline`, by hashes of their rows or their columns."""

    def __init__(self, outline: Outline) -> None:
        self._outline, self._hashes = outline, cache(self._hash_sites)

    def find(self, matrix: Tensor, among: Iterable[str]) -> Piece | None:
        """Return where `matrix` is in one of the sites `among`, if it is."""
        for file_axis, site_axis in product((0, 1), repeat=2):
            wanted = _keys(matrix.movedim(file_axis, 0))
            keys = self._hashes(matrix.dtype, site_axis)
            for site in (site for site in among if wanted[0] in keys[site]):
                if (places := _places(wanted, keys[site])) is not None:
                    others = torch.arange(matrix.shape[1 - file_axis], device="cpu")
                    rows, columns = (others, places) if site_axis else (places, others)
                    is_plain = not (file_axis or site_axis)
                    return Piece(site, rows, columns, file_axis != site_axis, is_plain)
        return None

    def _hash_sites(self, dtype: torch.dtype, axis: int) -> dict[str, Tensor]:
        """Hash the rows of each site in `dtype`, or for `axis` 1 its columns."""
        keys = {}
        for stage in self._outline.stages:
            with stage.part.loaded():
                for name, site in stage.inventory.sites.items():
                    keys[name] = _keys(site.matrix().to("cpu", dtype).movedim(axis, 0))
        return keys


def _keys(matrix: Tensor) -> Tensor:
    odd = torch.randint(2**62, matrix.shape[1:], generator=random_source(0), device="cpu") * 2 + 1
    chunks = matrix.view(INTEGERS[matrix.itemsize]).split(max(1, _CHUNK // matrix.shape[1]))
    return torch.cat([chunk.long().mul_(odd).sum(1) for chunk in chunks])


def _places(wanted: Tensor, keys: Tensor) -> Tensor | None:
    """Find each of the `wanted` among `keys`. Equal ones pair up in their order."""
    (wanted, targets), (keys, sources) = wanted.sort(stable=True), keys.sort(stable=True)
    repeats = torch.arange(len(wanted), device="cpu") - torch.searchsorted(wanted, wanted)
    places = torch.searchsorted(keys, wanted) + repeats
    if places.max() >= len(keys) or not torch.equal(keys[places], wanted):
        return None
    return sources[places][targets.argsort()]
