"""The three units of a budget: what a form costs in each, and how much the sites may spend."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from torch import nn

from wlra_compress.calibration.trace import Trace
from wlra_compress.layers import saved_bytes, stored_numbers
from wlra_compress.layers.coding import vectors
from wlra_compress.layers.coding.state import coded
from wlra_compress.layers.compressed import bytes_of, distinct_tensors
from wlra_compress.layers.forms.form import Form
from wlra_compress.layers.forms.whole import DENSE
from wlra_compress.layers.surgery.inventory import take_inventory
from wlra_compress.layers.surgery.norms import halvable
from wlra_compress.options import Size
from wlra_compress.pipeline.solving.problems import Problems
from wlra_compress.quantization import Shape
from wlra_compress.text import parse_bytes

_BIAS_BITS = 5
"""What a plan expects for each entry of an entropy-coded layer's bias."""


@dataclass(frozen=True)
class Budget:
    size: Size
    problems: Problems
    total: int
    """What the whole model costs as it is."""

    def cost(self, name: str, form: Form) -> int:
        """Count the cost of a site in `form`. `DENSE` leaves the site as it is."""
        raise NotImplementedError

    def target(self, current: int) -> int:
        """Return what the whole model may cost, if its targeted sites now cost `current`."""
        raise NotImplementedError

    def refusal(self, least: int, current: int) -> str:
        """Say that those sites cannot cost less than `least`, and which size can be met."""
        raise NotImplementedError

    def current(self, names: Iterable[str]) -> int:
        return sum(self.cost(name, DENSE) for name in names)

    def limit(self, names: Iterable[str]) -> int:
        """Return what the sites `names` may cost together."""
        current = self.current(names)
        return self.target(current) - self.others(current)

    def others(self, current: int) -> int:
        """Return what the rest of the model costs, if the targeted sites now cost `current`."""
        return self.total - current


class Parameters(Budget):
    def cost(self, name: str, form: Form) -> int:
        site = self.problems.sites[name]
        if form == DENSE:
            return site.numbers
        return form.numbers(site.shape) + site.shape[0] * self.problems.gains_bias(name)

    def target(self, current: int) -> int:
        kept = math.floor((self.size.keep or 1) * current)
        return self.size.max_parameters or self.total - current + kept

    def refusal(self, least: int, current: int) -> str:
        name, smallest = "keep", math.ceil(1e4 * least / current) / 1e4
        if self.size.max_parameters is not None:
            name, smallest = "max_parameters", self.total - current + least
        return (
            f"`{name}={getattr(self.size, name)}` is out of reach, even at rank "
            f"{self.size.multiple} in every targeted layer. Pass `{name}={smallest}` or more, or "
            "target more layers."
        )


@dataclass(frozen=True)
class Bytes(Budget):
    """A budget for the bytes of the saved file. A site's cost includes its biases."""

    rest: int = 0
    """What the file takes for all that stays when every site is replaced."""

    def cost(self, name: str, form: Form) -> int:
        site, itemsize = self.problems.sites[name], self.problems.saved_dtype(name).itemsize
        if form == DENSE:
            own = (user.bias for user in site.users if user.name not in site.shared_biases)
            matrix = site.nbytes
            if not site.compressed:
                matrix = matrix * itemsize // site.parameter.itemsize
            return matrix + sum(itemsize * bias.numel() for bias in own if bias is not None)
        return form.nbytes(site.shape, itemsize) + self.biases(name)

    def biases(self, name: str) -> int:
        """Estimate the bytes of the new layers' biases, whose precision the solve picks."""
        site = self.problems.sites[name]
        count = site.operation.biases(site.shape[0])
        itemsize = self.problems.saved_dtype(name).itemsize
        has_one = site.bias is not None or self.problems.gains_bias(name)
        tied = sum(user.bias.numel() for user in site.tied if user.bias is not None)
        if self.size.entropy:
            return 2 * tied + has_one * (vectors.HEADER_BYTES + count * _BIAS_BITS // 8)
        return itemsize * tied + has_one * count * (itemsize if count < vectors.LONG_BIAS else 2)

    def others(self, current: int) -> int:
        return self.rest

    def target(self, current: int) -> int:
        if self.size.shrink is None:
            return parse_bytes("max_bytes", self.size.max_bytes or 0)
        return math.floor(self.total / self.size.shrink)

    def refusal(self, least: int, current: int) -> str:
        least += self.others(current)
        wish, fix = f"max_bytes={self.size.max_bytes!r}", f"`max_bytes={least}` or more"
        if self.size.shrink is not None:
            most = math.floor(100 * self.total / least) / 100
            wish, fix = f"shrink={self.size.shrink}", f"`shrink={most}` or less"
        return (
            f"`{wish}` is out of reach. The least is {least:,} of the model's {self.total:,} bytes,"
            f" with its biases, norms and untargeted layers. Pass {fix}."
        )


def _bytes_beside_sites(model: nn.Module, problems: Problems) -> int:
    """Count the tensors that some other module holds, with vectors in 16 bits where they can be."""
    users = [user.module for site in problems.sites.values() for user in site.users]
    inside, narrow = nn.ModuleList(users), halvable(model)
    replaced = {*inside.parameters(), *inside.buffers()}
    for module in set(model.modules()) - set(inside.modules()):
        replaced -= {*module.parameters(recurse=False), *module.buffers(recurse=False)}
    rest = coded({k: t for k, t in distinct_tensors(model).items() if t not in replaced})[0]
    return sum(
        2 * len(t) if t in narrow or vectors.exact_half(t) else bytes_of(t) for t in rest.values()
    )


@dataclass(frozen=True)
class MultiplyAdds(Budget):
    """A budget for the multiply-adds of one example, as `trace` counted them."""

    trace: Trace

    def cost(self, name: str, form: Form) -> int:
        site, stretch = self.problems.sites[name], self.trace.stretch.get(name, 1)
        if form == DENSE:
            return math.ceil(self.rows(name) * max(u.multiply_adds(stretch) for u in site.users))
        return math.ceil(self.rows(name) * self.per_row(name, form, site.shape))

    def per_row(self, name: str, form: Form, shape: Shape) -> float:
        groups = self.problems.sites[name].operation.groups
        return form.multiply_adds(shape, self.trace.stretch.get(name, 1), groups)

    def rows(self, name: str) -> float:
        users = (user for user in self.problems.sites[name].users if not user.operation.looks_up)
        return sum(self.trace.positions.get(user.name, 0) for user in users)

    def target(self, current: int) -> int:
        return math.floor((self.size.keep_flops or 1) * self.total)

    def refusal(self, least: int, current: int) -> str:
        rest, more = self.total - current, ", or add `shrink=`, under which tied and output layers"
        return (
            f"`keep_flops={self.size.keep_flops}` is out of reach: {rest / self.total:.0%} of the "
            "multiply-adds are outside of the targeted layers. Pass `keep_flops="
            f"{math.ceil(1e4 * (rest + least) / self.total) / 1e4}` or more"
            f"{'' if self.size.in_bytes else f'{more} take part'}."
        )


def budgets_for(
    size: Size, problems: Problems, model: nn.Module, trace: Trace, folded_bytes: int = 0
) -> list[Budget]:
    """Return the one budget that `size` sets, or one in bytes and then one in multiply-adds.

    `shrink` also counts the `folded_bytes`, which `model` had before its norms were folded.
    """
    budgets: list[Budget] = []
    if size.in_bytes:
        total = saved_bytes(model) + folded_bytes
        budgets.append(Bytes(size, problems, total, _bytes_beside_sites(model, problems)))
    if size.keep_flops is not None:
        total = (trace.other_multiply_adds or 0) + sum(
            math.floor(trace.positions.get(n, 0) * user.multiply_adds(trace.stretch.get(n, 1)))
            for n, user in take_inventory(model, size.whole_model).users.items()
        )
        budgets.append(MultiplyAdds(size, problems, total, trace))
    return budgets or [Parameters(size, problems, stored_numbers(model))]
