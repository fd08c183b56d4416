"""Solves a site for an entropy-coded form, at the step that gives it its share of the bytes."""

import math

import torch
from torch import Tensor

from wlra_compress.calibration.drift import Drift
from wlra_compress.distributed import Tensors
from wlra_compress.layers.coding import vectors
from wlra_compress.layers.coding.state import coded
from wlra_compress.layers.forms.form import Form
from wlra_compress.pipeline.solving.problems import Problems
from wlra_compress.pipeline.solving.quantized import quantizer
from wlra_compress.pipeline.solving.rate_control import Allowance
from wlra_compress.quantization import Weighting
from wlra_compress.quantization.entropy import PRICE


def solve_coded(
    problems: Problems, name: str, form: Form, drift: Drift | None, share: Allowance
) -> Tensors:
    """Return what a `quantizer` does, the tied users' biases, the "bytes" and the "log_step"."""
    site, aim = problems.sites[name], problems.for_quantization(name, drift, entropy=True)
    dtype = problems.saved_dtype(name)
    tied = {f"bias of {u.name}": vectors.halved(u.bias) for u in site.tied if u.bias is not None}
    # A new bias before a norm goes into that norm's running mean.
    keeps_bias = site.bias is not None or name not in problems.trace.norms
    solve = quantizer(aim, form, name in problems.tables, site.zero_rows, problems.run.seed)

    def code(step: float) -> tuple[Tensors, int]:
        tensors = solve(step)
        stored = {k: t.to(dtype) if k.endswith("gain") else t for k, t in tensors.items()}
        del stored["error"]
        if (bias := stored.pop("bias", site.bias)) is not None and keeps_bias:
            # Only centred inputs give a bias's error the same units as the matrix's.
            weighting = aim.rows.times(1 / step) if aim.means is not None else None
            stored["bias"] = tensors["bias"] = _rounded(bias.detach().to(dtype), weighting)
        size = sum(tensor.nbytes for tensor in coded(stored | tied)[0].values())
        counts = {
            "bytes": torch.tensor(size, device="cpu"),
            "log_step": torch.tensor(math.log2(step), device="cpu"),
        }
        return tensors | tied | counts, size

    return share.code_within(code)


def _rounded(bias: Tensor, rows: Weighting | None) -> Tensor:
    """Give `bias` the precision at which its error under L_G, and its bits, cost least."""
    if rows is None:
        return vectors.halved(bias)

    def cost(bits: int, rounded: Tensor) -> float:
        weighted = rows.weigh((rounded - bias).to(rows.root))
        return float(weighted.square().sum()) + PRICE * bits * len(bias)

    wide = bias.to(rows.root)
    tries = [(bits, vectors.at_width(wide, bits).to(bias)) for bits in vectors.WIDTHS]
    # Even 16 bits may be too few for an offset that is far larger than the output's spread.
    tries += [(16, vectors.halved(bias)), (8 * bias.itemsize, bias)]
    return min(tries, key=lambda tried: cost(*tried))[1]
