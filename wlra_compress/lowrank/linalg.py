"""torch's decompositions. MPS lacks some of them, by the release, so there the CPU does them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only


def _anywhere(owner: Any, name: str) -> Callable[..., Any]:
    def call(matrix: Tensor, *args: Any, **kwargs: Any) -> Any:
        function = getattr(owner, name)
        if not matrix.is_mps:
            return function(matrix, *args, **kwargs)
        result = function(*tree_map_only(Tensor, Tensor.cpu, (matrix, *args)), **kwargs)
        return tree_map_only(Tensor, lambda tensor: tensor.to(matrix.device), result)

    return call


eigh, eigvalsh = _anywhere(torch.linalg, "eigh"), _anywhere(torch.linalg, "eigvalsh")
svd, svdvals = _anywhere(torch.linalg, "svd"), _anywhere(torch.linalg, "svdvals")
qr, cholesky_ex = _anywhere(torch.linalg, "qr"), _anywhere(torch.linalg, "cholesky_ex")
cholesky_solve = _anywhere(torch, "cholesky_solve")
