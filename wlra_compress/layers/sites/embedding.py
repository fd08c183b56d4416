"""`nn.Embedding`: a table of (tokens, features), which a tied head sees as (outputs, inputs)."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from wlra_compress.layers.sites.linear import Operation


@dataclass(frozen=True)
class Lookup(Operation):
    padding_idx: int | None = None

    kind, looks_up = "embedding", True

    @classmethod
    def types(cls) -> tuple[type[nn.Module], ...]:
        return (nn.Embedding,)

    @classmethod
    def of(cls, module: Any) -> Operation:
        return cls(module.padding_idx)

    @property
    def padding_row(self) -> int | None:
        return self.padding_idx

    def obstacle(self, module: Any) -> str:
        return "max_norm rewrites its rows" if getattr(module, "max_norm", None) else ""

    def torch_layer(self, matrix: Tensor, bias: Tensor | None = None) -> nn.Module:
        table = matrix.detach().clone()
        return nn.Embedding.from_pretrained(table, freeze=False, padding_idx=self.padding_idx)

    def torch_pair(self, left: Tensor, right: Tensor, bias: Tensor | None) -> nn.Module:
        return nn.Sequential(self.torch_layer(left), super().torch_layer(right.T))

    def attributes(self, outputs: int, inputs: int) -> dict[str, Any]:
        sizes = {
            "num_embeddings": outputs,
            "embedding_dim": inputs,
            "padding_idx": self.padding_idx,
        }
        unused = {"max_norm": None, "norm_type": 2.0, "scale_grad_by_freq": False, "sparse": False}
        return sizes | unused
