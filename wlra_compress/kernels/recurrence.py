"""Runs an LSTM's or a GRU's steps through a sequence in one compiled call."""

import torch
from torch import Tensor

from wlra_compress.kernels import jobs
from wlra_compress.kernels.calls import KernelWeights, refusal
from wlra_compress.kernels.library import state, team
from wlra_compress.kernels.sharing import address


def takes(weights: KernelWeights, from_input: Tensor, time: int, first: tuple[Tensor, ...]) -> bool:
    """Tell whether `scan` can take these arguments. For wrong ones, torch raises its error."""
    size, width = weights.inputs, weights.inputs * (len(first) + 2)
    examples = from_input.shape[:time] + from_input.shape[time + 1 : -1]
    return (
        from_input.numel() > 0
        and from_input.shape[-1] == weights.outputs == width
        and all(part.shape == (*examples, size) and part.is_cpu for part in first)
        and all(part.dtype is from_input.dtype for part in first)
    )


def scan(
    weights: KernelWeights,
    input_bits: int,
    from_input: Tensor,
    time: int,
    first: tuple[Tensor, ...],
    live: Tensor | None,
    reverse: bool,
) -> tuple[Tensor, tuple[Tensor, ...]]:
    """Return the hidden states of all steps, and the last state.

    Args:
        weights: What multiplies the hidden state.
        from_input: The inputs' product for all steps, which lie along the axis `time`.
        first: The hidden state, and for an LSTM the cell state.
        live: (steps, examples, 1) booleans. An example keeps its state where it is not live.
    """
    x, size, steps = from_input.float().contiguous(), weights.inputs, from_input.shape[time]
    last = [part.to(torch.float32, copy=True).contiguous() for part in first]
    rows = last[0].numel() // size
    gates, output = x.new_empty(rows, weights.outputs), x.new_empty(*x.shape[:-1], size)
    live = None if live is None else live.reshape(steps, rows).contiguous()
    job = jobs.Scan(
        *(weights.located(), address(x), output.data_ptr(), gates.data_ptr(), last[0].data_ptr()),
        last[1].data_ptr() if last[1:] else 0,
        0 if live is None else address(live),
        *(steps, rows, size, *((1, steps) if time else (rows, 1)), reverse, input_bits, *team()),
    )
    if status := state.functions["recurrences.run"](jobs.packed(job)):
        raise refusal(status)
    return output.to(from_input.dtype), tuple(part.to(from_input.dtype) for part in last)
