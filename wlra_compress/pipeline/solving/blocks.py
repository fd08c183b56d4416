"""Solves the sites of a plan in call order, and makes their new layers."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from wlra_compress.calibration.drift import Drift
from wlra_compress.calibration.tables import users_of
from wlra_compress.distributed import Tensors
from wlra_compress.errors import Error, wrap_errors
from wlra_compress.layers import Site
from wlra_compress.layers.coding import vectors
from wlra_compress.layers.forms import recognize
from wlra_compress.layers.forms.factors import Factors
from wlra_compress.layers.forms.form import Form
from wlra_compress.layers.forms.separable import Separable
from wlra_compress.layers.forms.whole import DENSE
from wlra_compress.layers.hooks import no_hooks
from wlra_compress.layers.surgery.copying import deep_copy
from wlra_compress.lowrank.precision import random_source
from wlra_compress.pipeline.solving.auto import refit_dense
from wlra_compress.pipeline.solving.coded import solve_coded
from wlra_compress.pipeline.solving.objectives import Kronecker
from wlra_compress.pipeline.solving.problems import Problems
from wlra_compress.pipeline.solving.quantized import quantizer
from wlra_compress.pipeline.solving.ranges import within_range
from wlra_compress.pipeline.solving.rate_control import RateControl
from wlra_compress.quantization.weighting import weighted
from wlra_compress.scalars import all_finite

_NOT_REFITTED = "not refitted: it is called repeatedly, or not for every example"
_NO_COST = 2**-9
"""An error of this share of a layer's outputs is below that of 8-bit weights."""
_FIX = "Compress the model in float32, or leave the layer out with `ignore=`."


@dataclass(frozen=True)
class Solved:
    layer: nn.Module
    error: float | None
    """The weighted error over the weighted norm. None for a refitted layer that stays dense."""
    note: str
    few_rows: int | None = None


Solution: TypeAlias = dict[str, Solved]
"""New layers, by the names of those that they replace."""


def solve_blocks(
    problems: Problems,
    forms: Mapping[str, Form],
    control: RateControl,
    before: Solution | None = None,
) -> Solution:
    """Make the new layers, a block of sites at a time.

    Where there is data, each block is refitted to the drift: the change that the new layers
    before it make to its inputs. So a block holds only layers that share an input, since layers
    that feed each other would both correct one error. The `control` sets the steps of entropy-coded
    sites. `before` is given where the model is a later part of another, whose inputs have drifted.
    It holds the layers of this part that are made already.
    """
    if before is None and all(form == DENSE for form in forms.values()):
        return {}
    users, solved = users_of(problems.sites), dict(before or {})
    replaced = {users[name].module: new.layer for name, new in solved.items()}
    meter = problems.source.meter(forms, solved)
    with meter.running() if meter else nullcontext():
        for names in problems.blocks(forms, "Solving", by_input=meter is not None):
            drifted = bool(replaced) or before is not None
            drifts = meter.measure(names, replaced, drifted) if meter else None
            wanted = {name: forms[name] for name in names}
            solved |= (block := _solve_block(problems, wanted, drifts, not drifted, control))
            replaced |= {users[name].module: new.layer for name, new in block.items()}
    for name, new in solved.items():
        new.layer.train(users[name].module.training)
    return solved


def _solve_block(
    problems: Problems,
    forms: Mapping[str, Form],
    drifts: Mapping[str, Drift] | None,
    first: bool,
    control: RateControl,
) -> Solution:
    """`drifts` is empty where the refit is not possible. Nothing has drifted before the `first`."""
    # A refit would give a matrix of zeros scales so small that tuning could not grow them.
    fitted = (n for n in forms if not (forms[n].quantized and problems.sites[n].is_zero))
    known = {name: drifts[name] for name in fitted if drifts and problems.measured(name)}
    refitted = [name for name in known if problems.sites[name].takes_new_weights and not first]
    names = (name for name, form in forms.items() if form != DENSE or name in refitted)
    shares = control.shares(forms)

    def solve(name: str) -> Tensors:
        if name in shares:
            return solve_coded(problems, name, forms[name], known.get(name), shares[name])
        return _solve(problems, name, forms[name], known.get(name))

    block: Solution = {}
    for name, tensors in problems.share(solve, names).items():
        site, form = problems.sites[name], forms[name]
        error = float(tensors.pop("error")) if "error" in tensors else None
        if name in shares:
            size, step = int(tensors.pop("bytes")), 2 ** float(tensors.pop("log_step"))
            control.spend(name, size, step, typical=name not in problems.tables)
            # Only now are the widths in memory known.
            form = recognize(site.shape, site.operation, tensors) or form
        if isinstance(form, Factors):
            tensors = within_range(problems, name, form, tensors)
        note = _note(problems, name, refit_failed=drifts == {} and not first)
        block |= solution_of(site, form, tensors, error, note, problems.few_rows(name))
    return block


def solution_of(site: Site, form: Form, tensors: Tensors, *remarks: Any) -> Solution:
    """Build a layer for each user of `site`. The `remarks` are the other fields of `Solved`."""
    tensors = dict(tensors)
    biases = {user.name: tensors.pop(f"bias of {user.name}", user.bias) for user in site.tied}
    solution = {site.name: Solved(layer := _build(site, form, tensors), *remarks)}
    for user in site.tied:
        twin = user.adopt(layer.for_user(user.operation, biases[user.name]))
        solution[user.name] = Solved(twin, None, f"tied to {site.name!r}")
    return solution


def _solve(problems: Problems, name: str, form: Form, drift: Drift | None) -> Tensors:
    seed = problems.run.seed
    if form.quantized:
        aim = problems.for_quantization(name, drift)
        zeros = problems.sites[name].zero_rows
        tensors = quantizer(aim, form, name in problems.tables, zeros, seed)(1)
        return tensors | _halved_bias(problems, name, aim, tensors)
    if isinstance(form, Separable):
        return problems.separable(name, drift).solve(form.rank, seed)
    if isinstance(form, Factors):
        return problems.objective(name, drift).solve(form.rank, seed)
    return refit_dense(problems.evidence(name, drift))


def _halved_bias(problems: Problems, name: str, aim: Kronecker, tensors: Tensors) -> Tensors:
    """Round the site's bias to 16 bits, unless it is an offset far above its outputs' spread."""
    site = problems.sites[name]
    dtype = problems.saved_dtype(name)
    if (bias := tensors.get("bias", site.bias)) is None or len(bias) < vectors.LONG_BIAS:
        return {}
    half = vectors.halved(bias.to(dtype))
    # Only centred inputs show that spread.
    if aim.means is not None and dtype.itemsize > 2:
        error = aim.rows.weigh((half - bias.detach()).to(aim.matrix)).norm()
        if error > _NO_COST * weighted(aim.matrix, aim.rows, aim.columns).norm():
            return {}
    return {"bias": half}


def _build(site: Site, form: Form, tensors: Tensors) -> Any:
    tensors = tensors if site.bias is None else {"bias": site.bias} | tensors
    if "left" in tensors and site.zero_rows is not None:
        tensors = tensors | {"left": tensors["left"].masked_fill(site.zero_rows[:, None], 0)}
    if "left" in tensors and site.is_zero:
        tensors = tensors | _with_unit_rows(tensors["left"], tensors["right"])
    with wrap_errors(f"Layer {site.name!r} cannot be stored as planned", _FIX):
        if form == DENSE:
            layer = deep_copy(site.module, no_hooks(site.module))
            layer.load_state_dict(tensors, strict=False)
        else:
            layer = form.build(site.shape, site.operation, tensors)
    if not all_finite(site.adopt(layer).state_dict(keep_vars=True).values()):
        dtype = site.parameter.dtype
        raise Error(f"The factors of layer {site.name!r} are not finite in {dtype}. {_FIX}")
    return layer


def _with_unit_rows(left: Tensor, right: Tensor) -> Tensors:
    """Keep the product, and make the right factor large. Two factors near zero get no gradient."""
    lengths = right.norm(dim=1, keepdim=True)
    noise = torch.randn(right.shape, generator=random_source(0), device="cpu").to(right)
    rows = (right / lengths).where(lengths > 0, noise / right.shape[1] ** 0.5)
    return {"left": left * lengths.repeat_interleave(left.shape[1] // len(right)), "right": rows}


def _note(problems: Problems, name: str, refit_failed: bool) -> str:
    if not problems.measured(name):
        return f"quantized by its plain weights: {problems.why_unmeasured(name)}"
    if name in problems.tables:
        return ""
    unfitted = refit_failed and problems.sites[name].operation.maps_rows
    source = problems.source
    return source.statistics(name)[name].note or (_NOT_REFITTED if unfitted else source.note)
