"""Keeps what passes between two factors within the range of float16.

It can be far larger than the layer's inputs and outputs. Models in other dtypes are treated alike,
since they may be cast later. Scales are powers of two, which change no digit.
"""

import torch

from wlra_compress.distributed import Tensors
from wlra_compress.layers.forms.form import Form
from wlra_compress.layers.product import decoded
from wlra_compress.pipeline.solving.problems import Problems

_LARGEST = 2.0**14
"""A quarter of float16's largest number, which leaves room for new inputs."""
_MOST_SHRINKING = 8


def within_range(problems: Problems, name: str, form: Form, tensors: Tensors) -> Tensors:
    """Move as much of each component's size from the right factor to the left as is needed."""
    site, known = problems.sites[name], problems.source.statistics(name)
    # A stored W changes the inputs on their way to the right factor.
    weighted = any(key.startswith("w_") for key in tensors)
    peak = known[name].input_peak if name in known and not weighted else None
    if site.operation.looks_up or (peak is None and site.parameter.dtype != torch.float16):
        return tensors
    matrices = form.read_matrices(site.shape, tensors).values()
    left, right = (decoded(matrix).detach().to(site.dtype) for matrix in matrices)
    # Divided by this, a component is as large as the most that it adds to any output.
    scale = 1 / left.unflatten(1, (len(right), -1)).abs().amax((0, 2)).clamp(min=1e-30)
    if peak is not None:
        scale = (_MOST_SHRINKING * scale).minimum(right.norm(dim=1) * peak / _LARGEST)
    scale = scale.clamp(1, _LARGEST).log2().ceil().exp2()
    if form.quantized:
        gains = tensors["left.gain"] * scale.max(), tensors["right.gain"] / scale.max()
        return tensors | dict(zip(("left.gain", "right.gain"), gains, strict=True))
    wide = scale.repeat_interleave(left.shape[1] // len(right))
    return tensors | {"left": tensors["left"] * wide, "right": tensors["right"] / scale[:, None]}
