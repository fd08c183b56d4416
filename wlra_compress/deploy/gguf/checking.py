"""Checks that the tensors which a new file copies from its template hold the model's values.

llama.cpp's converter reshapes, reorders, splits and joins tensors, and none of that changes how
often each value occurs. So those counts are compared, exactly. A tensor that `gguf` has a name for
must equal the model's of that name. The others of a block must together consist of whole tensors
of that block.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wlra_compress.deploy.gguf.template import EMBEDDING, HEAD, INTEGERS, Template
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.pipeline.streaming.outline import Outline

_EXP_TOLERANCE = 1e-6
"""Implementations of exp differ in the last bits."""


@dataclass(frozen=True, eq=False)
class _Source:
    """A tensor of the model, or one in its files that transformers does not load."""

    key: str
    meta: Tensor
    """A placeholder with the shape and the dtype that the loaded model has."""
    read: Callable[[], Tensor]
    names: Collection[str] = ()
    """What llama.cpp calls it. A tied tensor has several."""
    block: int | None = None
    owner: type | None = None


def check_copies(
    template: Template,
    outline: Outline,
    stored: StoredModel,
    unchecked: Collection[str],
    matched: Collection[Tensor],
) -> None:
    """Refuse a `template` whose `unchecked` tensors are not the model's, or that lacks one.

    `outline` lists the model's tensors, and `stored` reads them. The parameters that are `matched`
    have been found in the template already.
    """
    forms, rest, sources = _Forms(), set(unchecked), _sources(template, outline, stored, matched)
    found, differing = set[_Source](), dict[str, str]()
    for source in sources:
        for name in source.names:
            if torch.Size(template.shapes.get(name, (0,))).numel() != source.meta.numel():
                continue
            if forms.any_fits(source, partial(_same_values, template.read(name))):
                found.add(source)
                rest.discard(name)
            else:
                differing[name] = source.key
    if wrong := next((name for name in differing if name in rest), None):
        raise template.refusal(f"its {wrong!r} is not the model's {differing[wrong]!r}")

    groups: dict[tuple[int | None, torch.dtype], list[str]] = defaultdict(list)
    for name in (name for name in template.shapes if name in rest):
        groups[_block_of(name, len(outline.stages) - 1), template.dtype(name)].append(name)
    others = [source for source in sources if source not in found]
    for (block, _), names in groups.items():
        pool = _Pool({name: template.read(name) for name in names})
        for source in others:
            is_near = block is None or source.block in (block, None)
            if (
                is_near
                and source.meta.numel() <= pool.size
                and forms.any_fits(source, pool.explain)
            ):
                found.add(source)
        if wrong := pool.unexplained():
            raise template.refusal(f"its {wrong!r} has values that are not the model's")

    for source in sources:
        if source not in found and _is_needed(source):
            raise template.refusal(f"it lacks the model's {source.key!r}")


def _sources(
    template: Template, outline: Outline, stored: StoredModel, matched: Collection[Tensor]
) -> list[_Source]:
    def read(keys: list[str], tensor: Tensor) -> Tensor:
        return next(iter(stored.read(keys).values()), tensor).detach().cpu()

    sources = []
    for number, stage in enumerate(outline.stages, start=-1):
        block, by_tensor = None if number < 0 else number, defaultdict(list)
        for key, tensor in stage.part.tensors.items():
            if tensor.is_floating_point() and tensor.numel() and tensor not in matched:
                by_tensor[tensor].append(key)
        for tensor, keys in by_tensor.items():
            names = {name for key in keys if (name := template.name_of(key, block is not None))}
            if HEAD in names and HEAD not in template.shapes:
                # llama.cpp then multiplies by the embeddings.
                names.add(EMBEDDING)
            owner = type(stored.model.get_submodule(keys[0].rpartition(".")[0]))
            sources.append(
                _Source(keys[0], tensor, partial(read, keys, tensor), names, block, owner)
            )
    unused = stored.unused()
    return sources + [_Source(k, file.meta[k], partial(file.read, k)) for k, file in unused]


def _block_of(name: str, blocks: int) -> int | None:
    number = re.search(r"\bblk\.(\d+)\.", name)
    return int(number[1]) if number and int(number[1]) < blocks else None


def _is_needed(source: _Source) -> bool:
    """The converter drops vision towers and poolers, but no layer that llama.cpp has a name for."""
    named = any(name.startswith(("blk.", "output.", "token_embd.")) for name in source.names)
    return named and source.meta.ndim < 3 and bool(source.read().any())


class _Forms:
    """The arithmetic that the converter may have done on a tensor."""

    def __init__(self) -> None:
        self._offsets: dict[type | None, int] = {}

    def any_fits(self, source: _Source, fits: Callable[[Tensor, float], bool]) -> bool:
        """Try each form of `source`, with the relative tolerance that it needs."""
        stored = source.read()
        for values in dict.fromkeys([stored, stored.to(source.meta.dtype)]):
            values = values if values.dtype == torch.float16 else values.float()
            if "norm" in source.key.lower() and source.key.endswith("weight"):
                # Gemma's norms multiply by 1 + weight. That holds for all of a class, or for none.
                for offset in self._possible_offsets(source.owner):
                    if fits(values + offset if offset else values, 0):
                        self._offsets[source.owner] = offset
                        return True
            elif any(fits(*form) for form in _of_others(source.key, values)):
                return True
        return False

    def _possible_offsets(self, owner: type | None) -> list[int]:
        return [self._offsets[owner]] if owner and owner in self._offsets else [0, 1]


def _of_others(key: str, values: Tensor) -> Iterator[tuple[Tensor, float]]:
    yield values, 0
    if key.endswith("A_log"):
        # A state-space layer stores the logarithm of its decay rates.
        yield from ((sign * values.exp(), _EXP_TOLERANCE) for sign in (-1, 1))


def _same_values(tensor: Tensor, values: Tensor, tolerance: float) -> bool:
    values = values.to(tensor.dtype)
    if tolerance:
        pair = (each.flatten().sort().values for each in (tensor, values))
        return torch.allclose(next(pair), next(pair), rtol=tolerance, atol=0)
    return np.array_equal(np.sort(_bits(tensor)), np.sort(_bits(values)))


class _Pool:
    """The values of some tensors of one dtype, and how many of each the model accounts for."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self._tensors, self._dtype = tensors, next(iter(tensors.values())).dtype
        bits = np.concatenate([_bits(tensor) for tensor in tensors.values()])
        self._values, self._counts = np.unique(bits, return_counts=True)
        self._explained, self.size = np.zeros_like(self._counts), len(bits)

    def explain(self, tensor: Tensor, _: float) -> bool:
        """Count the values of `tensor`, if the pool has all of them."""
        values, counts = np.unique(_bits(tensor.to(self._dtype)), return_counts=True)
        places = np.searchsorted(self._values, values).clip(max=len(self._values) - 1)
        if (self._values[places] != values).any() or (self._counts[places] < counts).any():
            return False
        self._explained[places] += counts
        return True

    def unexplained(self) -> str | None:
        """Name the tensor with the largest share of values that are unaccounted for."""
        if not len(left := self._values[self._explained < self._counts]):
            return None
        return max(self._tensors, key=lambda name: np.isin(_bits(self._tensors[name]), left).mean())


def _bits(tensor: Tensor) -> NDArray[np.integer]:
    return tensor.flatten().view(INTEGERS[tensor.itemsize]).numpy()
