"""`nn.MultiheadAttention`, with a linear layer for each of its four projections."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from wlra_compress.layers.unfused import Unfused, WeightPlaces

_PROJECTIONS = ("q_proj_weight", "k_proj_weight", "v_proj_weight")


class UnfusedAttention(Unfused, nn.MultiheadAttention):
    _torch_class = nn.MultiheadAttention

    @classmethod
    def _layout_of(cls, module: Any) -> WeightPlaces:
        layout = {name: [(name, "weight")] for name in _PROJECTIONS}
        layout |= {
            f"in_proj_{role}": [(n, role) for n in _PROJECTIONS] for role in ("weight", "bias")
        }
        return {
            name: places for name, places in layout.items() if getattr(module, name) is not None
        }

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """As in the `torch.nn` class, `is_causal` is only a hint that `attn_mask` is causal."""
        if is_causal and attn_mask is None:
            raise RuntimeError("is_causal is a hint about attn_mask, so it needs one")
        batched, inputs = query.ndim == 3, zip(_PROJECTIONS, (query, key, value), strict=True)
        q, k, v = (self._by_example(self._layer(name)(x)) for name, x in inputs)
        given = k.shape[1]
        if self.bias_k is not None and self.bias_v is not None:
            k = torch.cat([k, self.bias_k.expand(len(k), 1, -1)], 1)
            v = torch.cat([v, self.bias_v.expand(len(v), 1, -1)], 1)
        if self.add_zero_attn:
            k, v = F.pad(k, (0, 0, 0, 1)), F.pad(v, (0, 0, 0, 1))
        q, k, v = (x.unflatten(-1, (self.num_heads, -1)).transpose(1, 2) for x in (q, k, v))
        mask = self._mask(attn_mask, key_padding_mask, q)
        mask = None if mask is None else F.pad(mask, (0, k.shape[2] - given))
        dropout, weights = self.dropout if self.training else 0.0, None
        if need_weights:
            scores = (q * self.head_dim**-0.5) @ k.mT
            weights = F.dropout((scores if mask is None else scores + mask).softmax(-1), dropout)
            mixed = weights @ v
            weights = weights.mean(1) if average_attn_weights else weights
            weights = weights if batched else weights[0]
        else:
            mixed = F.scaled_dot_product_attention(q, k, v, mask, dropout)
        mixed = mixed.transpose(1, 2).flatten(2)
        return self.out_proj(self._by_example(mixed) if batched else mixed[0]), weights

    def _by_example(self, x: Tensor) -> Tensor:
        """Bring a tensor to (examples, positions, features), or a batch back from that."""
        return x[None] if x.ndim == 2 else x if self.batch_first else x.transpose(0, 1)

    def _mask(self, pairs: Tensor | None, padding: Tensor | None, q: Tensor) -> Tensor | None:
        """Join both masks in what is added to the (examples, heads, queries, keys) scores."""
        masks = []
        if pairs is not None:
            masks.append(pairs if pairs.ndim == 2 else pairs.unflatten(0, (-1, self.num_heads)))
        if padding is not None:
            masks.append(padding.reshape(-1, 1, 1, padding.shape[-1]))
        terms = [
            m.to(q.dtype) if m.is_floating_point() else q.new_zeros(()).masked_fill(m, -torch.inf)
            for m in masks
        ]
        return sum(terms[1:], terms[0]) if terms else None
