"""Works out which parts of an item of data are the model's arguments, and which is the target."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress import extensions
from wlra_compress.calibration.running.batches import (
    LABEL_KEYS,
    OWN_FORWARD,
    Batch,
    Forward,
    are_examples,
    device_of,
    is_sequence,
    may_describe_groups,
)
from wlra_compress.calibration.running.modes import trial_mode
from wlra_compress.calibration.running.outputs import predictions
from wlra_compress.calibration.running.trees import moved, tensors_in
from wlra_compress.errors import Error

_Split = tuple[tuple[Any, ...], Any]
"""The arguments and the target."""
_Stays = Callable[[Tensor], bool] | None


class Parser:
    """Parses the items of one stream of data.

    Where the model's signature allows several readings, a trial on the first item decides.
    """

    def __init__(
        self, model: nn.Module, dim: int, forward: Forward | None, finds_axis: bool
    ) -> None:
        self._model, self._dim, self._forward = model, dim, forward
        model = _behind_wrappers(model)
        self._signature = inspect.signature(_forward_of(model))
        self.names = frozenset(self._signature.parameters)
        problem = getattr(vars(model).get("config"), "problem_type", None)
        self._exclusive = problem not in ("multi_label_classification", "regression")
        self._way: str | None = None
        self._axis_known = dim > 0 or not finds_axis
        self._grouping: int | None = None
        self._grouping_known = not finds_axis
        self._stays: _Stays = None
        self._placed = not finds_axis or device_of(self._model).type in ("cpu", "meta")

    def parse(self, item: Any) -> Batch:
        """Return the batch, on the model's device."""
        item = dict(item) if self._spreads(item) else item
        if not self._placed:
            self._stays, self._placed = self._what_stays(item), True
        batch = self._read(item, self._stays)
        if not self._axis_known and batch.size > 1:
            found = example_axis(self._model, batch)
            self._axis_known, self._dim = found is not None, found or 0
        if not self._grouping_known and batch.size > 1:
            self._grouping_known = True
            self._grouping = None if self._dim else _grouping(self._model, batch)
        if (batch.dim, batch.grouping) == (self._dim, self._grouping):
            return batch
        return replace(batch, dim=self._dim, grouping=self._grouping)

    def _read(self, item: Any, stays: _Stays) -> Batch:
        item = moved(item, device_of(self._model), stays)
        if self._forward:
            return Batch((item,), {}, _target_in(item), self._dim, self._exclusive, self._forward)
        args, target = self._split(item)
        return self._batch(self._way, args, target)

    def _what_stays(self, item: Any) -> _Stays:
        """Move all to the model's device, unless it runs only with some left on the CPU."""
        others: list[_Stays] = [_may_be_lengths] * any(map(_may_be_lengths, tensors_in(item)))
        if self._forward:
            others.append(lambda tensor: True)
        for stays in [None, *others] if others else ():
            with suppress(Error):
                batch = self._read(item, stays)
                with trial_mode(self._model):
                    batch.run_on_copy(self._model)
                return stays
            self._way = None
        return None

    def _spreads(self, item: Any) -> bool:
        return isinstance(item, Mapping) and not self._forward

    def _split(self, item: Any) -> _Split:
        ways = _ways(item)
        if self._way is not None and self._way in ways:
            return ways[self._way]
        fitting = [way for way, (args, _) in ways.items() if self._takes(args)]
        plain = type(item) in (tuple, list) and "spread" not in ways and not are_examples(item)
        if len(ways) == 1 or (plain and "pair" in fitting):
            return next(iter(ways.values()))
        working = (way for way in fitting if fitting == [way] or self._works(way, *ways[way]))
        self._way = next(working, None) if tensors_in(item) else None
        if self._way is None and len(item) not in (1, 2):
            raise Error(
                f"A batch has {len(item)} parts, and the model takes neither all of them nor all "
                f"but the last. Give (inputs, targets), or pass {OWN_FORWARD}"
            )
        # If nothing works, the usual way gives the clearest error.
        return ways[self._way or next(iter(ways))]

    def _takes(self, args: tuple[Any, ...]) -> bool:
        with suppress(TypeError):
            is_mapping = len(args) == 1 and isinstance(args[0], Mapping)
            return is_mapping or bool(self._signature.bind(*args))
        return False

    def _works(self, way: str, args: tuple[Any, ...], target: Any) -> bool:
        with suppress(Error), trial_mode(self._model):
            self._batch(way, args, target).run_on_copy(self._model)
            return True
        return False

    def _batch(self, way: str | None, args: tuple[Any, ...], target: Any) -> Batch:
        if not (len(args) == 1 and isinstance(args[0], Mapping)) or way == "spread":
            return Batch(args, {}, target, self._dim, self._exclusive)
        kwargs = dict(args[0])
        if self._takes_whole(kwargs):
            target = _target_in(kwargs) if target is None else target
            return Batch(args, {}, target, self._dim, self._exclusive)
        for key in LABEL_KEYS:
            if key in kwargs and target is None:
                target = kwargs[key] if key in self.names else kwargs.pop(key)
        if "use_cache" in self.names:
            kwargs.setdefault("use_cache", False)
        return Batch((), kwargs, target, self._dim, self._exclusive)

    def _takes_whole(self, mapping: Mapping[str, Any]) -> bool:
        """Tell whether the model is one like forward(batch), whose first argument is no key."""
        first = next(iter(self._signature.parameters.values()), None)
        if first is None or first.kind > first.POSITIONAL_OR_KEYWORD:
            return False
        return first.default is first.empty and self.names.isdisjoint(mapping)


def example_axis(model: nn.Module, batch: Batch) -> int | None:
    """Return 1 for sequence-first inputs and 0 for others, or None if `batch` cannot show which.

    The target shows it, or a layer that takes the inputs' two axes as (positions, examples), or
    else which slices of the inputs the model keeps apart.
    """
    inputs, target = batch.inputs, batch.target
    if inputs is None or inputs.ndim < 2 or len(inputs) != batch.size:
        return 0
    if inputs.shape[0] == inputs.shape[1]:
        return None if _sequence_first_layers(model) else 0
    if isinstance(target, Tensor) and target.ndim and target.shape[:2] != inputs.shape[:2]:
        return int(len(inputs) not in target.shape and len(target) == inputs.shape[1])
    seen: list[Tensor] = []

    def note(_: nn.Module, *given: Any) -> None:
        seen.extend(tensors_in(given)[:1])

    if layers := _sequence_first_layers(model):
        with suppress(Error), trial_mode(model), ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_pre_hook(note, with_kwargs=True))
            batch.run_on_copy(model)
    is_text = batch.masks or "input_ids" in batch.named
    if not (seen or is_text) and inputs.ndim == 2 + inputs.is_floating_point():
        return int(_mixes_only_the_first_axis(model, batch, inputs))
    return int(bool(seen) and seen[0].ndim == 3 and seen[0].shape[:2] == inputs.shape[:2])


def _grouping(model: nn.Module, batch: Batch) -> int | None:
    """Find which of the `group_counts` gives the rows of the output, if the batch's size does not.

    So a batch of graphs or of bags counts those, and not their nodes or items.
    """
    if isinstance(batch.target, Tensor) or not (counts := batch.group_counts()):
        return None
    with suppress(Error), trial_mode(model):
        rows = next(iter(predictions(batch.run_on_copy(model)).values())).shape[:1]
        if rows and rows[0] < batch.size and rows[0] in counts:
            return counts.index(rows[0])
    return None


def _mixes_only_the_first_axis(model: nn.Module, batch: Batch, inputs: Tensor) -> bool:
    """Change one position of one example. That can change only the outputs of that example."""
    (first, second), changed = inputs.shape[:2], inputs.clone()
    if min(first, second) < 2:
        return False
    others = inputs.flatten(0, 1)
    changed[0, 0] = others[(others != others[0]).reshape(len(others), -1).any(1).int().argmax()]
    with suppress(Error):
        with trial_mode(model):
            before = next(iter(predictions(batch.run_on_copy(model)).values()))
        if before.shape[:2] not in ((first, second), (second, first)):
            return before.shape[:1] == (second,)
        with trial_mode(model):
            other = batch.map(lambda tensor: changed if tensor is inputs else tensor)
            after = next(iter(predictions(other.run_on_copy(model)).values()))
        same = torch.isclose(before, after, 1e-3, 1e-5, True).reshape(*before.shape[:2], -1).all(2)
        differs = ~same if len(before) == first else ~same.T
        return bool(differs[1:, 0].any() and not differs[:, 1:].any())
    return False


def _sequence_first_layers(model: nn.Module) -> list[nn.Module]:
    kinds = nn.RNNBase, nn.MultiheadAttention
    return [m for m in model.modules() if isinstance(m, kinds) and not m.batch_first]


def _may_be_lengths(tensor: Tensor) -> bool:
    """`pack_padded_sequence` takes them on the CPU alone."""
    return tensor.is_cpu and may_describe_groups(tensor)


def _ways(item: Any) -> dict[str, _Split]:
    """List the ways to split `item`, from the most usual."""
    ways: dict[str, _Split] = {}
    if is_sequence(item):
        if len(item) in (1, 2):
            inputs, target = item[0], item[1] if item[1:] else None
            ways |= {"spread": (tuple(inputs), target)} if is_sequence(inputs) else {}
            ways["pair"] = (inputs,), target
        elif item:
            ways["several"] = tuple(item[:-1]), item[-1]
        ways["unlabelled"] = tuple(item), None
    return ways | {"whole": ((item,), None)}


def _target_in(item: Any) -> Any:
    """Return the likely target of an item that the model is given whole."""
    if isinstance(item, Mapping):
        return next((item[key] for key in LABEL_KEYS if key in item), None)
    if is_sequence(item) and len(item) > 1:
        alone = isinstance(item[-1], str) and isinstance(item[0], str)
        pair = len(item) == 2 and len({getattr(part, "shape", ())[:1] for part in item}) == 1
        return None if alone or (are_examples(item) and not pair) else item[-1]
    return next((getattr(item, key) for key in LABEL_KEYS if hasattr(item, key)), None)


def _behind_wrappers(model: nn.Module) -> nn.Module:
    """Look through wrappers that pass all arguments on, and name none."""
    names = list(inspect.signature(_forward_of(model)).parameters)
    package = type(model).__module__.partition(".")[0]
    passes_on = package in extensions.WRAPPING_PACKAGES and names == ["args", "kwargs"]
    return _behind_wrappers(next(model.children())) if passes_on else model


def _forward_of(model: nn.Module) -> Any:
    return type(model).forward.__get__(model) if inspect.isfunction(type(model).forward) else _any


def _any(*args: Any, **kwargs: Any) -> None:
    """Stands for a forward whose signature is unknown, such as a scripted one."""
