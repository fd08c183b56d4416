"""Adds up the calls that the hooks caught, and turns the sums into statistics."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from wlra_compress.calibration.hooks import Call, ForwardPass
from wlra_compress.calibration.moments import (
    FINE,
    ROUGH,
    Moments,
    RowCount,
    Sampling,
    add_fisher_,
    counted_rows,
    pooled_counts,
    rounded,
)
from wlra_compress.calibration.scope import Scope
from wlra_compress.calibration.statistics import LayerStatistics, Needs, Statistics
from wlra_compress.calibration.tables import TableSums
from wlra_compress.calibration.trace import Trace
from wlra_compress.distributed import Communicator
from wlra_compress.errors import Error, warn
from wlra_compress.layers import Site
from wlra_compress.lowrank.gram import add_gram_, mirror_
from wlra_compress.lowrank.precision import full_precision
from wlra_compress.scalars import read_together

_MIXED = "its rows could not be traced to examples, so its Fisher takes each row as one"
_MODEL_AT_FAULT = (
    "The inputs are finite, so the model or the loss makes them. Run the model in float32, "
    "or pass `method='whiten'`, which takes no gradients."
)


class Sums:
    """The running sums of some layers. Layers that share an input share its moments."""

    def __init__(
        self,
        scope: Scope,
        trace: Trace,
        needs: Needs,
        device: torch.device | None,
        sampling: Sampling | None = None,
        rounds: bool = False,
    ) -> None:
        """If it `rounds`, it multiplies in bfloat16, but for inputs that a layer is fitted on."""
        self._sampling, self._rounds = sampling, rounds
        # These have their inputs gathered again, finely, when they are refitted.
        once = trace.positions.keys() - trace.repeated
        self._refitted = {n for n, s in scope.layers.items() if n in once and s.operation.maps_rows}
        layers, self._reserved = scope.layers, scope.reserved
        self._layers, self._needs, self._layouts = layers, needs, trace.layouts
        self._groups = scope.groups
        self._like = {
            name: torch.empty(0, dtype=layer.dtype, device=device or layer.parameter.device)
            for name, layer in scope.watched.items()
        }
        self._tables = {n: TableSums(user, self._like[n]) for n, user in scope.tables.items()}
        self._shapes = {name: layer.shape for name, layer in scope.watched.items()}
        firsts = [group[0] for group in self._groups if needs.inputs]
        self._inputs = {
            n: Moments(layers[n].shape[1], self._like[n], rank=scope.ranks.get(n, 0))
            for n in firsts
        }
        self._counts = {first: RowCount(self._like[first]) for first in self._inputs}
        # A layer's Fisher or its gradient covariance: no method needs both.
        self._totals = {
            name: self._like[name].new_zeros(layer.shape[0], layer.shape[needs.fisher])
            for name, layer in layers.items()
            if needs.fisher or needs.gradients
        }
        self._peaks = {first: self._like[first].new_zeros(()) for first in self._inputs}
        self._energies = {name: self._like[name].new_zeros(2) for name in layers if needs.gradients}
        """Of a convolution's gradients: summed over neighbouring positions, and one by one."""
        self._reached: set[str] = set()
        self._mixed: set[str] = set()
        self.examples: Tensor | float = 0.0

    @torch.no_grad()
    def add(self, step: ForwardPass) -> dict[str, Tensor]:
        """Add one step. Return the weights of each layer's rows."""
        calls = step.calls
        row_weights: dict[str, Tensor] = {}
        for name in self._tables.keys() & calls.keys():
            self._reached.add(name)
            with full_precision(self._like[name].device):
                self._tables[name].add(calls[name])
        for group in self._groups:
            called = [name for name in group if name in calls]
            if not called:
                continue
            self._reached.update(called)
            with full_precision(self._like[group[0]].device):
                if self._needs.fisher:
                    for name in called:
                        self._add_fisher(name, calls[name], step.size)
                    continue
                weights = self._add_gradients(called, calls, step)
                first = called[0]
                weights = self._add_inputs(group[0], first, calls[first], weights, step.size)
            if weights is not None:
                row_weights |= dict.fromkeys(called, weights)
        return row_weights

    def decay_(self, factor: Tensor) -> None:
        self.examples = self.examples * factor
        for moments in self._inputs.values():
            moments.decay_(factor.to(moments.mean))
        for first, count in self._counts.items():
            count.decay_(factor.to(self._like[first]))
        for table in self._tables.values():
            table.decay_(factor)
        for total in (*self._totals.values(), *self._energies.values()):
            total *= factor.to(total)

    def check_finite(self, where: str, data: Tensor | None = None) -> None:
        """Refuse NaN or infinite sums. This waits for the device, so call it seldom.

        `data` is a sum of the batches themselves, which shows whether they are at fault.
        """
        totals = [
            *((name, "inputs", moments.mean) for name, moments in self._inputs.items()),
            *((name, "inputs", each.scatter.diagonal()) for name, each in self._inputs.items()),
            *((name, "inputs or gradients", total) for name, total in self._totals.items()),
            *((name, "gradients", table.importance) for name, table in self._tables.items()),
        ]
        sound = read_together([total.max().isfinite() for _, _, total in totals])
        for (name, what, _), finite in zip(totals, sound, strict=True):
            if not finite:
                fix = "Check the data, or run the model in float32."
                if data is not None:
                    fix = _MODEL_AT_FAULT if data.isfinite() else "The data holds some: clean it."
                raise Error(f"Layer {name!r} saw NaN or infinite {what} in {where}. {fix}")

    def finish(self, comm: Communicator, statistics: Statistics) -> Statistics:
        """Pool all processes' sums, and fill `statistics` with those of the layers reached."""
        shares = comm.gather([float(self.examples), sorted(self._reached), sorted(self._mixed)])
        examples = sum(share[0] for share in shares)
        if not examples:
            raise Error("No example counted: all labels are ignored. Pass labelled examples.")
        reached = {name for share in shares for name in share[1]}
        mixed = sorted({name for share in shares for name in share[2]})
        if mixed:
            warn(f"Layer {mixed[0]!r}: {_MIXED}. For sequence-first data, pass batch_dim=1.")
        comm.sum_([*self._totals.values(), *self._energies.values()])
        ratios = [(both[0] / both[1]).nan_to_num(1) for both in self._energies.values()]
        coherences = dict(zip(self._energies, read_together(ratios), strict=True))
        for moments in self._inputs.values():
            moments.finish_(comm)
        rows = dict(zip(self._counts, pooled_counts([*self._counts.values()], comm), strict=True))
        local = read_together(list(self._peaks.values()))
        peaks = dict(zip(self._peaks, map(max, zip(*comm.gather(local), strict=True)), strict=True))
        found = {}
        for group in self._groups:
            for name in (name for name in group if name in reached):
                layer, tensors = self._layers[name], {}
                if self._needs.fisher:
                    tensors["fisher"] = layer.operation.to_weight(self._totals[name].div_(examples))
                if self._needs.gradients:
                    total = _within_groups(mirror_(self._totals[name]), layer.operation.groups)
                    tensors["gradient_covariance"] = total.div_(examples)
                if self._needs.inputs:
                    moments = self._inputs[group[0]]
                    tensors |= {"input_mean": moments.mean, "input_covariance": moments.covariance}
                note = _MIXED if name in mixed else ""
                figures = rows.get(group[0]), peaks.get(group[0]), coherences.get(name, 1.0)
                found[name] = LayerStatistics(layer.shape, tensors, note, *figures)
        for name, table in self._tables.items():
            tensors = table.finish(comm, examples)
            # A stack of experts may be read as a whole, the idle ones too.
            if name in reached and tensors["gradient_covariance"].any():
                found[name] = LayerStatistics(self._shapes[name], tensors)
        statistics.examples = examples
        statistics.reserve = {n: found.pop(n) for n in list(found) if n in self._reserved}
        statistics.layers = found
        return statistics

    def _add_inputs(
        self, group: str, name: str, calls: list[Call], weights: Tensor | None, size: int
    ) -> Tensor | None:
        """Return the weights of the rows for a refit."""
        layer, taken, given = self._layers[name], weights, weights
        if weights is not None and self._sampling:
            taken = weights = self._sampling.thinned(weights, layer.shape[1], size, FINE)
            if name in self._refitted and len(weights) % size == 0:
                taken = self._sampling.thinned(weights, layer.shape[1], size, ROUGH)
        taken, places = counted_rows(taken)
        if len(calls) == 1 or places is None:
            sources = (call.inputs.to(self._like[name]) for call in calls)
            chunks: Iterable[Tensor] = (
                c for x in sources for c in layer.operation.input_chunks(x, places)
            )
        else:
            chunks = [torch.cat([self._input_rows(name, call) for call in calls])[places]]
        if (groups := layer.operation.groups) > 1:
            taken, given = (
                None if w is None else w.repeat_interleave(groups) for w in (taken, given)
            )
        for call in calls:
            self._peaks[group] = self._peaks[group].maximum(
                _longest_row(layer, call.inputs).to(self._like[group])
            )
        again, count = self._sampling is not None and name in self._refitted, 0
        for chunk in chunks:
            # The groups pool their inputs.
            rows = chunk.reshape(-1, layer.shape[1])
            chunk_weights = None if taken is None else taken[count : count + len(rows)]
            self._inputs[group].add(rows, chunk_weights, rough=again and self._rounds)
            count += len(rows)
        self._counts[group].add(count, given)
        return weights

    def _add_gradients(
        self, names: list[str], calls: Mapping[str, list[Call]], step: ForwardPass
    ) -> Tensor | None:
        """Return the weights of the input rows, or None if they count alike."""
        if calls[names[0]][0].gradient is None:
            return None
        squares = []
        for name in names:
            rows = _joined([self._gradient_rows(name, call) for call in calls[name]])
            squares.append(torch.linalg.vector_norm(rows, dim=1).square())
            if self._needs.gradients:
                rows = self._sampled(rows, squares[-1], step.size)
                add_gram_(self._totals[name], rounded(rows, self._rounds))
                self._add_energies(name, calls[name], squares[-1])
        total = torch.stack([part for part in squares if part.shape == squares[0].shape]).sum(0)
        if self._needs.weighted:
            return total.sqrt()
        # No gradient reaches padding, wherever the model has put it among the rows.
        return (total != 0).to(total.dtype) if step.padded else None

    def _add_energies(self, name: str, calls: list[Call], squares: Tensor) -> None:
        operation, like = self._layers[name].operation, self._like[name]
        gradients = (call.gradient for call in calls if call.gradient is not None)
        if operation.maps_rows and not operation.takes_rows:
            pooled = torch.stack(
                [operation.pooled(each.to(like)).square().sum() for each in gradients]
            )
            self._energies[name] += torch.stack([pooled.sum(), squares.sum()])

    def _sampled(self, rows: Tensor, squares: Tensor, size: int) -> Tensor:
        """Return fewer rows with about the same Gram matrix. `squares` are their squared norms."""
        if (sampling := self._sampling) is None:
            return rows
        wanted = sampling.thinned(squares, rows.shape[1], size, sampling.gradients)
        kept, places = counted_rows(wanted)
        if places is None or kept is None:
            return rows
        return rows.index_select(0, places).mul_((kept / squares[places]).sqrt_()[:, None])

    def _add_fisher(self, name: str, calls: list[Call], size: int) -> None:
        """Take the examples of a convolution in halves, until their patches are few."""
        layer, pairs = self._layers[name], [(c.inputs, c.gradient) for c in calls]
        rows = sum(layer.operation.count_rows(x, g, layer.shape) for x, g in pairs if g is not None)
        batched = all(x.ndim > layer.operation.patch_axes and len(x) == size for x, _ in pairs)
        if rows <= layer.operation.rows_at_once or size == 1 or not batched:
            self._add_squares(name, calls, size)
            return
        for part in (slice(0, size // 2), slice(size // 2, size)):
            halves = [Call(x[part], None if g is None else g[part]) for x, g in pairs]
            self._add_fisher(name, halves, part.stop - part.start)

    def _add_squares(self, name: str, calls: list[Call], size: int) -> None:
        inputs = [self._input_rows(name, call) for call in calls]
        gradients = [self._gradient_rows(name, call) for call in calls]
        single = len(calls) == 1 and len(inputs[0]) == size
        layout = "first" if single else self._layouts.get(name, "mixed")
        if any(len(rows) % size for rows in inputs):
            layout = "mixed"
        if layout == "mixed":
            self._mixed.add(name)

        def by_example(parts: list[Tensor]) -> Tensor:
            if layout == "mixed":
                return _joined(parts)[:, None]
            if layout == "last":
                return _joined(parts).unflatten(0, (-1, size)).transpose(0, 1)
            return _joined([rows.unflatten(0, (size, -1)) for rows in parts], dim=1)

        groups = self._layers[name].operation.groups
        sides = (by_example(rows).chunk(groups, -1) for rows in (inputs, gradients))
        for parts in zip(self._totals[name].chunk(groups), *sides, strict=True):
            add_fisher_(*parts)

    def _input_rows(self, name: str, call: Call) -> Tensor:
        return self._layers[name].operation.some_inputs(call.inputs.to(self._like[name]))

    def _gradient_rows(self, name: str, call: Call) -> Tensor:
        assert call.gradient is not None
        return self._layers[name].operation.some_outputs(call.gradient.to(self._like[name]))


def _within_groups(covariance: Tensor, groups: int) -> Tensor:
    """Keep the diagonal blocks: the errors of two groups meet different inputs."""
    if groups == 1:
        return covariance
    strips = enumerate(covariance.chunk(groups))
    return torch.block_diag(*(strip.chunk(groups, 1)[index] for index, strip in strips))


def _joined(parts: list[Tensor], dim: int = 0) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def _longest_row(layer: Site, inputs: Tensor) -> Tensor:
    """Bound the length of the input rows, whatever their weights."""
    if not inputs.numel():
        return inputs.new_zeros((), dtype=layer.dtype)
    if layer.operation.takes_rows:
        longest = torch.linalg.vector_norm(inputs.to(layer.dtype), dim=-1).max()
    else:
        longest = torch.stack(inputs.aminmax()).abs().max().to(layer.dtype) * layer.shape[1] ** 0.5
    return longest.nan_to_num(0, 0)
