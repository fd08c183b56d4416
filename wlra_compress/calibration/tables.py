"""Statistics of tables: matrices with too many rows for a full covariance of their gradients.

A table has one importance a row, as the diagonal of G, and one covariance C across its columns.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from wlra_compress.calibration.hooks import Call
from wlra_compress.calibration.moments import Moments, counted_rows
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Communicator
from wlra_compress.layers import Site

_WIDEST_OUTPUT = 4096


def tables_among(sites: Mapping[str, Site], trace: Trace) -> dict[str, Site]:
    """Pick the embeddings, the tied weights and the output layers as wide as a vocabulary."""
    heads = (sites[name] for name in trace.outputs if name in sites)
    wide = {h.name for h in heads if h.shape[0] > _WIDEST_OUTPUT and h.operation.takes_rows}
    return {n: s for n, s in sites.items() if s.tied or s.operation.looks_up or n in wide}


def users_of(sites: Mapping[str, Site]) -> dict[str, Site]:
    return {user.name: user for site in sites.values() for user in site.users}


class TableSums:
    """The running sums of one user of a table."""

    def __init__(self, layer: Site, like: Tensor) -> None:
        self._looks_up, self._like = layer.operation.looks_up, like
        self.importance, self._counts = like.new_zeros(2, layer.shape[0])
        self.moments = Moments(layer.shape[1], like)

    def add(self, calls: Sequence[Call]) -> None:
        for call in calls:
            assert call.gradient is not None
            gradients = call.gradient.to(self._like).reshape(-1, call.gradient.shape[-1])
            lengths = torch.linalg.vector_norm(gradients, dim=1)
            if self._looks_up:
                # An error in a row meets the gradient there, so gradients make up C.
                tokens = call.inputs.to(self._like.device).flatten()
                self.importance.index_add_(0, tokens, lengths.square())
                self._counts.index_add_(0, tokens, (lengths > 0).to(lengths))
                self._add_rows(gradients / lengths.clamp(min=1e-30)[:, None], lengths.square())
            else:
                self.importance += torch.linalg.vector_norm(gradients, dim=0).square()
                self._add_rows(call.inputs.to(self._like).reshape(len(lengths), -1), lengths)

    def _add_rows(self, rows: Tensor, weights: Tensor) -> None:
        counted, places = counted_rows(weights)
        self.moments.add(rows if places is None else rows[places], counted)

    def decay_(self, factor: Tensor) -> None:
        self.importance *= factor.to(self._like)
        self.moments.decay_(factor.to(self._like))

    def finish(self, comm: Communicator, examples: float) -> dict[str, Tensor]:
        """Pool all processes' sums, and return them under the names that other layers use."""
        comm.sum_([self.importance, self._counts])
        self.moments.finish_(comm)
        tensors = {"input_mean": self.moments.mean, "input_covariance": self.moments.scatter}
        counts = {"counts": self._counts.clone()} if self._looks_up else {}
        return tensors | counts | {"gradient_covariance": self.importance / examples}
