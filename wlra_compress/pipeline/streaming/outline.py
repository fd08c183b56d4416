"""Takes one batch through a model that stays on disk, to learn its blocks and its sites."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch

from wlra_compress.calibration.hooks import hooked
from wlra_compress.calibration.running.batches import Batch
from wlra_compress.calibration.running.modes import calibration_mode
from wlra_compress.calibration.tables import users_of
from wlra_compress.calibration.trace import Trace, trace_model
from wlra_compress.distributed import Communicator
from wlra_compress.layers import Site
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.layers.surgery.selection import Inventory
from wlra_compress.layers.surgery.unfusing import Unfusing, find_fused, find_loose, unfused
from wlra_compress.options import GatherOptions
from wlra_compress.pipeline.streaming.chain import Chain
from wlra_compress.pipeline.streaming.parts import REST, Part, part_name
from wlra_compress.pipeline.streaming.passes import PartBatch, bridged

T = TypeVar("T")


@dataclass(frozen=True)
class PartOutline:
    """What is known of one part. All names are those in the whole model."""

    part: Part
    trace: Trace
    layers: Mapping[str, Site]
    """The traced layers, and the plain parameters that became layers after the trace."""
    sites: dict[str, Site]
    inventory: Inventory


class Outline:
    """Traces the `parts` of `chain` on one `batch`, in `dtype`, and picks their sites.

    `stages` has what is known of the rest, and then of each block. `gather` has the patterns, and
    with `whole_model`, embeddings and output layers are sites too.
    """

    def __init__(
        self,
        chain: Chain,
        parts: Mapping[str, Part],
        batch: Batch,
        dtype: torch.dtype,
        gather: GatherOptions,
        whole_model: bool,
        comm: Communicator,
    ) -> None:
        self._chain, self._parts, self._dtype = chain, parts, dtype
        model = parts[REST].module
        self._hand_out(fused := find_fused(model))
        with unfused(fused):
            inventory = take_inventory(model, tables=True)
        layers = self._by_part(inventory.traced)
        own = {name: asdict(trace) for name, trace in self._traces(layers, batch).items()}
        # Every process takes the same trace.
        traces = {name: Trace(**trace) for name, trace in comm.gather(own)[0].items()}
        self.trace = _joined(traces)
        if whole_model:
            with unfused(fused):
                self._hand_out(find_loose(model, inventory, self.trace.read))
        with unfused(self.unfusings):
            self.inventory = take_inventory(model, whole_model)
        outputs = () if whole_model else self.trace.outputs
        chosen = self.inventory.select(gather.targets, gather.ignore, outputs, self.trace.read)
        self.sites, self.reasons = chosen
        sites, known = self._by_part(self.sites), self.inventory
        modules, others = self._by_part(known.modules), self._by_part(known.others)
        all_sites = self._by_part(known.sites)
        self.stages = [
            PartOutline(
                part,
                traces[name],
                {**users_of(sites[name]), **layers[name]},
                sites[name],
                replace(known, modules=modules[name], sites=all_sites[name], others=others[name]),
            )
            for name, part in parts.items()
        ]
        for stage in self.stages:
            with stage.part.loaded():
                for site in stage.sites.values():
                    site.check_values()
                    # A plan reads this cached property when the weights are no longer loaded.
                    _ = site.needs_row_scales

    @property
    def unfusings(self) -> list[Unfusing]:
        """What exposes the weights of fused modules as layers, in all parts."""
        return [unfusing for part in self._parts.values() for unfusing in part.unfusings]

    def is_late(self, site: Site) -> bool:
        """Tell whether the model calls a `site` of the rest only after the blocks."""
        names = [user.name for user in site.users]
        return all(name in self.trace.positions and name not in self._early for name in names)

    def _traces(self, layers: Mapping[str, Mapping[str, Site]], batch: Batch) -> dict[str, Trace]:
        model, names, traces = self._parts[REST].module, list(self._chain.blocks), {}

        def through(number: int, call: Callable[[], Any]) -> Any:
            part, results = self._parts[names[number]], []

            def run(_: Batch) -> Any:
                results.append(call())
                return results[-1]

            with part.loaded(self._dtype):
                trace = trace_model(part.module, layers[part.name], PartBatch.of(batch, run), False)
            traces[part.name] = replace(trace, outputs=[])
            return results[-1]

        def around(fed: Batch) -> Any:
            run = partial(Batch.call, fed, model)
            return self._chain.around(run, lambda wiring: bridged(last, wiring.sides, dict))

        def note(name: str, _: Any, output: Any) -> Any:
            self._early.add(name)
            return output

        self._early: set[str] = set()
        with self._parts[REST].loaded(self._dtype), calibration_mode(model), torch.no_grad():
            last = self._chain.learn(partial(batch.run_on_copy, model), through)
            with hooked(layers[REST], note):
                self._chain.enter(partial(batch.run_on_copy, model))
            rest = trace_model(model, layers[REST], PartBatch.of(batch, around), False)
        return {REST: rest} | traces

    def _hand_out(self, unfusings: list[Unfusing]) -> None:
        paths = {module: path for path, module in self._parts[REST].module.named_modules()}
        for unfusing in unfusings:
            self._parts[part_name(paths[unfusing.module], self._chain.blocks)].unfusings += [
                unfusing
            ]

    def _by_part(self, named: Mapping[str, T]) -> dict[str, dict[str, T]]:
        found: dict[str, dict[str, T]] = {name: {} for name in self._parts}
        for name, value in named.items():
            found[part_name(name, self._chain.blocks)][name] = value
        return found


def _joined(traces: Mapping[str, Trace]) -> Trace:
    """Join the parts' traces, as far as a plan needs them."""
    each = traces.values()
    return replace(
        traces[REST],
        groups=[group for trace in each for group in trace.groups],
        read=[name for trace in each for name in trace.read],
        positions={name: rows for trace in each for name, rows in trace.positions.items()},
        norms={name: norm for trace in each for name, norm in trace.norms.items()},
    )
