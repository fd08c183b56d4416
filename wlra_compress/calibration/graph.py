"""Reads the autograd graph: what a tensor comes from, and which outputs go to a BatchNorm alone."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node

from wlra_compress.calibration.hooks import watching_inputs
from wlra_compress.calibration.running.outputs import widened
from wlra_compress.layers import Site
from wlra_compress.layers.surgery.swap import plain_name

_VIEWS = ("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Alias", "Clone")
_MOVES_OF_AXES = (*_VIEWS, "Transpose", "Permute", "TBackward")


def ancestors(start: Iterable[Node | None], stop: Collection[Node]) -> set[Node]:
    found: set[Node] = set()
    waiting = list(start)
    while waiting:
        node = waiting.pop()
        if node is not None and node not in found:
            found.add(node)
            if node not in stop:
                waiting.extend(parent for parent, _ in node.next_functions)
    return found


class NormWatch(ExitStack):
    """Notes what each module with a running mean receives, until the block ends."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._model, self._calls = model, list[tuple[str, Node | None, Tensor]]()

    def __enter__(self) -> Self:
        for name, module in self._model.named_modules():
            if not isinstance(module, torch.jit.ScriptModule):
                statistics = map(module._buffers.get, ("running_mean", "running_var"))
                if all(t is not None and t.ndim == 1 for t in statistics):
                    self.enter_context(
                        watching_inputs([module], partial(self._note, plain_name(name)))
                    )
        return self

    def fed_by(
        self, calls: Sequence[tuple[Site, Tensor, Node | None]], results: Sequence[Tensor]
    ) -> dict[str, str]:
        """Match the layers' `calls`, each with its output and that output's node, to the norms."""
        if not self._calls:
            return {}
        ends = [result.grad_fn for result in results]
        edges = (parent for node in ancestors(ends, ()) for parent, _ in node.next_functions)
        readers, pairs = Counter([*ends, *edges]), Counter[tuple[str, str]]()
        makers = {node: (layer, output) for layer, output, node in calls if node is not None}
        for norm, node, means in self._calls:
            while node and node not in makers and readers[node] == 1:
                node = node.next_functions[0][0] if node.name().startswith(_MOVES_OF_AXES) else None
            if node in makers and readers[node] == 1 and _same_channels(*makers[node], means):
                pairs[makers[node][0].name, norm] += 1
        layers, norms = Counter(c[0].name for c in calls), Counter(c[0] for c in self._calls)
        return {a: b for (a, b), count in pairs.items() if count == layers[a] == norms[b]}

    def _note(self, name: str, _: nn.Module, inputs: Any) -> None:
        if isinstance(inputs, Tensor) and inputs.ndim > 1:
            means = widened(inputs.detach()).movedim(1, 0).flatten(1).mean(1)
            self._calls.append((name, inputs.grad_fn, means))


def _same_channels(layer: Site, output: Tensor, means: Tensor) -> bool:
    channels = widened(output.detach()).movedim(-1 if layer.operation.takes_rows else 1, -1)
    rows = channels.reshape(-1, channels.shape[-1])
    if rows.shape[1:] != means.shape:
        return False
    return bool((rows.mean(0) - means).norm() <= 1e-4 * rows.norm() / len(rows) ** 0.5)
