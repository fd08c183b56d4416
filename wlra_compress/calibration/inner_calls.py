"""Follows a training step that never calls the model itself, but the networks inside it."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.calibration.graph import ancestors
from wlra_compress.calibration.trace import Trace, trace_model
from wlra_compress.layers import Site
from wlra_compress.layers.hooks import OwnHook
from wlra_compress.running.batches import Batch
from wlra_compress.running.trees import tensors_in


class InnerCalls:
    """Notes the outermost calls of the modules of `model`, until `stop`.

    `on_first(module, args, kwargs)` runs before the first of them.
    """

    def __init__(self, model: nn.Module, dim: int, on_first: Callable[..., None]) -> None:
        self.counts: Counter[str] = Counter()
        self._batches: dict[str, Batch] = {}
        self._outputs: dict[Any, str] = {}
        self._feeding: set[str] = set()
        self._dim, self._on_first, self._inside = dim, on_first, list[nn.Module]()
        self._hooks = ExitStack()
        for name, module in model.named_modules():
            weighted = any(p.ndim > 1 for p in module.parameters())
            if not name or (weighted and not isinstance(module, torch.jit.ScriptModule)):
                before, after = (OwnHook(partial(f, name)) for f in (self._enter, self._leave))
                self._hooks.enter_context(
                    module.register_forward_pre_hook(before, with_kwargs=True)
                )
                self._hooks.enter_context(module.register_forward_hook(after, always_call=True))

    def stop(self) -> None:
        self._hooks.close()

    def trace(self, model: nn.Module, layers: Mapping[str, Site], layouts: bool) -> Trace:
        """Trace the first call of each module, and join the traces as if they were one pass."""
        joined = Trace(size=next(iter(self._batches.values())).size)
        for name, batch in self._batches.items():
            own = trace_model(model.get_submodule(name), layers, batch, layouts)
            again = [n for n in own.positions if n in joined.positions or self.counts[name] > 1]
            scale = self.counts[name] * own.size / joined.size
            groups = ([n for n in group if n not in joined.positions] for group in own.groups)
            joined = replace(
                joined,
                groups=joined.groups + [group for group in groups if group],
                repeated=list(dict.fromkeys(joined.repeated + own.repeated + again)),
                read=joined.read + own.read,
                overwritten=joined.overwritten + own.overwritten,
                outputs=joined.outputs + ([] if name in self._feeding else own.outputs),
                positions=joined.positions
                | {n: joined.positions.get(n, 0) + scale * r for n, r in own.positions.items()},
                layouts=joined.layouts | own.layouts,
                stretch=joined.stretch | own.stretch,
                norms=joined.norms | {n: f"{name}.{norm}" for n, norm in own.norms.items()},
            )
        return joined

    def _enter(self, name: str, module: nn.Module, args: Any, kwargs: Any) -> None:
        outermost = not self._inside
        self._inside.append(module)
        if not (outermost and torch.is_grad_enabled()):
            return
        if not self.counts:
            self._on_first(module, args, kwargs)
        self.counts[name] += 1
        behind = ancestors((tensor.grad_fn for tensor in tensors_in((args, kwargs))), self._outputs)
        self._feeding.update(self._outputs[node] for node in behind if node in self._outputs)
        if name and name not in self._batches:
            batch = Batch(args, kwargs, kwargs.get("labels"), self._dim)
            self._batches[name] = batch.map(Tensor.detach).map(Tensor.clone)

    def _leave(self, name: str, module: nn.Module, args: Any, output: Any) -> None:
        if self._inside and self._inside[-1] is module:
            self._inside.pop()
        if not self._inside:
            self._outputs |= {t.grad_fn: name for t in tensors_in(output) if t.grad_fn is not None}
