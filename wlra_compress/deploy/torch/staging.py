"""Rebuilds a quantized layer of other modules, one for each of its products."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.layers.compressed import StandIn
from wlra_compress.layers.product import ProductLayer, Stage
from wlra_compress.quantization.packing import unpack_places


class StagedLayer(StandIn):
    """Runs the module `body` in the place of the layer `source`."""

    def __init__(self, source: ProductLayer, body: nn.Module) -> None:
        super().__init__(source)
        self.body = body

    def forward(self, input: Tensor) -> Tensor:
        return self.body.forward(input)


def staged_product(
    layer: ProductLayer, make: Callable[[Stage, Tensor | None], nn.Module]
) -> StagedLayer:
    """Multiply as `layer` does, by the modules that `make(stage, bias)` gives."""
    pieces, places = layer.pieces()

    def chain(piece: ProductLayer) -> nn.Module:
        *early, last = piece.stages(piece.operation)
        modules = [*(make(stage, None) for stage in early), make(last, piece.bias)]
        return nn.Sequential(*modules) if early else modules[0]

    chains = [chain(piece) for piece in pieces]
    body = chains[0] if places is None else _SideBySide(chains, places, layer.bias)
    return StagedLayer(layer, body)


def constant(module: nn.Module, **tensors: Tensor | None) -> None:
    """Give `module` tensors that no gradient reaches."""
    for name, tensor in tensors.items():
        module.register_buffer(name, None if tensor is None else tensor.detach())


class _SideBySide(nn.Module):
    places: Tensor
    bias: Any

    def __init__(self, chains: list[nn.Module], places: Tensor, bias: Tensor | None) -> None:
        super().__init__()
        self.chains = nn.ModuleList(chains)
        constant(self, places=unpack_places(places).int(), bias=bias)

    def forward(self, input: Tensor) -> Tensor:
        output = torch.cat([chain(input) for chain in self.chains], -1)
        output = output.view(-1, len(self.places))
        output = output.index_select(1, self.places).view(*input.shape[:-1], len(self.places))
        return output if self.bias is None else output + self.bias.to(output.dtype)
