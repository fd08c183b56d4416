"""`nn.RNN`, `nn.GRU`, `nn.LSTM` and their cells, one step at a time through linear layers."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from wlra_compress.kernels import recurrence
from wlra_compress.kernels.calls import KernelWeights
from wlra_compress.layers.unfused import Unfused

Hidden = tuple[Tensor, ...]
"""The hidden state, and for an LSTM the cell state."""


def _step(module: Any, from_input: Tensor, from_state: Tensor, state: Hidden) -> Hidden:
    """Return the next state, given the products of the two weights with their biases."""
    if isinstance(module, nn.LSTM | nn.LSTMCell):
        keep, forget, new, show = (from_input + from_state).chunk(4, -1)
        cell = forget.sigmoid() * state[1] + keep.sigmoid() * new.tanh()
        return show.sigmoid() * cell.tanh(), cell
    if isinstance(module, nn.GRU | nn.GRUCell):
        x, h = from_input.chunk(3, -1), from_state.chunk(3, -1)
        new = (x[2] + (x[0] + h[0]).sigmoid() * h[2]).tanh()
        return (new + (x[1] + h[1]).sigmoid() * (state[0] - new),)
    return (getattr(torch, module.nonlinearity)(from_input + from_state),)


def _first_state(module: Any, given: Any, like: Tensor, *axes: int) -> Hidden:
    if given is not None:
        return (given,) if isinstance(given, Tensor) else tuple(given)
    widths = [getattr(module, "proj_size", 0) or module.hidden_size]
    widths += [module.hidden_size] if isinstance(module, nn.LSTM | nn.LSTMCell) else []
    return tuple(like.new_zeros(*axes, width) for width in widths)


def _returned(state: Hidden) -> Any:
    return state if len(state) > 1 else state[0]


class Cell(Unfused):
    def forward(self, input: Tensor, hx: Any = None) -> Any:
        state = _first_state(self, hx, input, *input.shape[:-1])
        products = self._layer("weight_ih")(input), self._layer("weight_hh")(state[0])
        return _returned(_step(self, *products, state))


class Recurrent(Unfused):
    _caches = ("_flat_weights", "_flat_weight_refs")

    # The `torch.nn` class overrides these to keep its weights in one block for cuDNN.
    _apply = nn.Module._apply
    _replicate_for_data_parallel = nn.Module._replicate_for_data_parallel
    __getstate__ = nn.Module.__getstate__
    __setstate__ = nn.Module.__setstate__

    def flatten_parameters(self) -> None:
        """Do nothing, since no fused kernel reads the weights."""

    @property
    def _flat_weights(self) -> list[Tensor]:
        return [getattr(self, name) for name in self._flat_weights_names]

    def forward(self, input: Tensor | PackedSequence, hx: Any = None) -> tuple[Any, Any]:
        x, lengths = (
            pad_packed_sequence(input) if isinstance(input, PackedSequence) else (input, None)
        )
        # An input of two axes is one example, and all steps work on it as it is.
        time = int(self.batch_first and lengths is None and x.ndim == 3)
        # int() tells an exporter that the loop is for this length alone.
        steps, sides = int(x.shape[time]), ["", "_reverse"][: 1 + self.bidirectional]
        live = None
        if lengths is not None:
            live = (torch.arange(steps, device="cpu")[:, None] < lengths).to(x.device)[..., None]
        examples = x.select(time, 0).shape[:-1]
        first = _first_state(self, hx, x, self.num_layers * len(sides), *examples)
        last: list[Hidden] = []
        for depth in range(self.num_layers):
            x, outputs = F.dropout(x, self.dropout, self.training and depth > 0), []
            for side in sides:
                state = tuple(part[len(last)] for part in first)
                hidden, state = self._scan(f"l{depth}{side}", x, time, state, live)
                outputs.append(hidden)
                last.append(state)
            x = torch.cat(outputs, -1)
        state = tuple(map(torch.stack, zip(*last, strict=True)))
        if isinstance(input, PackedSequence):
            assert lengths is not None
            return _packed_like(input, x, lengths), _returned(state)
        return x, _returned(state)

    def _scan(
        self, name: str, x: Tensor, time: int, state: Hidden, live: Tensor | None
    ) -> tuple[Tensor, Hidden]:
        """Run one layer in one direction. The state of an example that is not `live` is kept."""
        products, recur = self._layer(f"weight_ih_{name}")(x), self._layer(f"weight_hh_{name}")
        kernel = _kernel(recur, products, *state)
        gated = isinstance(self, nn.LSTM | nn.GRU) and not self.proj_size
        if kernel and gated and recurrence.takes(kernel[0], products, time, state):
            return recurrence.scan(*kernel, products, time, state, live, name.endswith("reverse"))
        from_input, recur = products.unbind(time), _for_many_calls(recur, products)
        project = _for_many_calls(self._layer(f"weight_hr_{name}"), x) if self.proj_size else None
        order, outputs = -1 if name.endswith("reverse") else 1, []
        for index in range(len(from_input))[::order]:
            new = _step(self, from_input[index], recur(state[0]), state)
            new = new if project is None else (project(new[0]), *new[1:])
            if live is not None:
                new = tuple(n.where(live[index], old) for n, old in zip(new, state, strict=True))
            outputs.append((state := new)[0])
        return torch.stack(outputs[::order], time), state


def _kernel(layer: Any, *tensors: Tensor) -> tuple[KernelWeights, int] | None:
    return layer.kernel_for_steps(*tensors) if hasattr(layer, "kernel_for_steps") else None


def _for_many_calls(layer: Any, like: Tensor) -> Callable[[Tensor], Tensor]:
    """Decode a quantized layer once for all steps, unless a kernel multiplies by it."""
    return layer.unpacked() if hasattr(layer, "unpacked") and not _kernel(layer, like) else layer


def _packed_like(packed: PackedSequence, padded: Tensor, lengths: Tensor) -> PackedSequence:
    if (order := packed.sorted_indices) is not None:
        padded, lengths = padded[:, order], lengths[order.cpu()]
    return packed._replace(data=pack_padded_sequence(padded, lengths).data)


def _kind(base: type[Unfused], torch_class: type[nn.Module]) -> Any:
    name = f"Unfused{torch_class.__name__}"
    return type(name, (base, torch_class), {"_torch_class": torch_class, "__module__": __name__})


UnfusedRNN, UnfusedGRU, UnfusedLSTM = (_kind(Recurrent, each) for each in (nn.RNN, nn.GRU, nn.LSTM))
UnfusedRNNCell, UnfusedGRUCell, UnfusedLSTMCell = (
    _kind(Cell, each) for each in (nn.RNNCell, nn.GRUCell, nn.LSTMCell)
)
