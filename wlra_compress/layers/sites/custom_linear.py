"""Knows a linear layer by what it computes, whatever its class."""

import copy
import inspect
import warnings
from contextlib import suppress
from itertools import product

import torch
from torch import Tensor, nn

from wlra_compress.layers.sites.linear import Operation
from wlra_compress.layers.sites.transposed_linear import TransposedLinear
from wlra_compress.lowrank.precision import exact_arithmetic, random_source

_INPUTS = {(3,): 1.0, (2, 3): 1e3}
"""The leading axes and the size of each trial's inputs. Large ones show any clipping."""
_TOLERANCE = 1e-4


def linear_operation(module: nn.Module) -> Operation | None:
    """Return x·Wᵀ + b or x·W + b, if a copy of `module` with random weights computes just that."""
    held = dict(module.named_parameters(recurse=False))
    weight = None if isinstance(module, torch.jit.ScriptModule) else held.get("weight")
    if weight is None or nn.parameter.is_lazy(weight) or weight.ndim != 2:
        return None
    if held.keys() - {"weight", "bias"} or module._modules or [*module.buffers()]:
        return None
    for operation in (Operation(), TransposedLinear()):
        # Whatever a class raises for these inputs, it is no linear layer.
        with suppress(Exception), warnings.catch_warnings(), torch.random.fork_rng([]):
            warnings.simplefilter("ignore")
            if _computes(module, operation, weight):
                return operation
    return None


@torch.no_grad()
def _computes(module: nn.Module, operation: Operation, weight: Tensor) -> bool:
    if len(inspect.signature(type(module).forward).parameters) != 2:
        return False
    source, twin = random_source(0), copy.copy(module)
    outputs, inputs = operation.to_matrix(torch.empty(weight.shape, device="meta")).shape

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=source, device="cpu", dtype=torch.float32)

    def run(x: Tensor, training: bool) -> Tensor:
        values = {"weight": operation.to_weight(matrix).contiguous(), "bias": bias}
        twin._parameters = {
            name: None if (value := values[name]) is None else nn.Parameter(value.to(x.dtype))
            for name in module._parameters
        }
        twin.training = training
        before = dict(vars(twin))
        result = type(module).forward(twin, x.clone())
        if result.dtype != x.dtype or any(v is not before.get(k) for k, v in vars(twin).items()):
            raise ValueError("it changes the dtype, or keeps state")
        return result

    matrix = noise(outputs, 2) @ noise(2, inputs)
    bias = None if module._parameters.get("bias") is None else noise(outputs)
    with exact_arithmetic(torch.device("cpu")):
        run(noise(1, inputs).to(weight.dtype), training=False)
        for training, (axes, size) in product((False, True), _INPUTS.items()):
            x = size * noise(*axes, inputs)
            found, expected = run(x, training), operation.apply(x, matrix, bias)
            near = (found - expected).norm() <= _TOLERANCE * expected.norm()
            if found.shape != expected.shape or not near:
                return False
    return True
