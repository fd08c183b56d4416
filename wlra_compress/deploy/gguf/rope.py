"""The tensors of a GGUF file that scale rotary embeddings. They follow from the configuration."""

import math
from typing import Any

import torch
from torch import Tensor

from wlra_compress.deploy.gguf.template import Template

FREQUENCIES = "rope_freqs.weight"
_FACTORS = {"rope_factors_long.weight": "long_factor", "rope_factors_short.weight": "short_factor"}
_UNROTATED = 1e30
"""The divisor by which llama.cpp turns a frequency off."""


def rope_tensors(template: Template, model: Any) -> dict[str, Tensor]:
    """Return the values that `model` implies for the rotary tensors of `template`.

    Refuse a template that has no place for the model's scaling, or has another base frequency.
    """
    settings = getattr(model.config.get_text_config(), "rope_parameters", None) or {}
    base, theta = template.setting("rope.freq_base"), settings.get("rope_theta", 0.0)
    is_plain = settings.get("rope_type") in ("default", "llama3")
    if base and theta and is_plain and not math.isclose(base, theta, rel_tol=1e-6):
        raise template.refusal(f"its rope_theta is {base:g}, and the model's is {theta:g}")
    own = {name: torch.tensor(settings[key]) for name, key in _FACTORS.items() if key in settings}
    # A model with several kinds of attention has settings and a buffer for each.
    by_buffer = {f"{kind}_inv_freq": s for kind, s in settings.items() if isinstance(s, dict)}
    by_buffer = by_buffer or {"inv_freq": settings}
    for key, frequencies in model.get_decoder().named_buffers():
        each = by_buffer.get(key.rpartition(".")[2], {})
        if each.get("rope_type") in ("llama3", "proportional"):
            plain = each["rope_theta"] ** -(torch.arange(len(frequencies)) / len(frequencies))
            own[FREQUENCIES] = (plain / frequencies.cpu()).clamp(max=_UNROTATED)
    if lacking := [name for name in own if template.shapes.get(name) != own[name].shape]:
        raise template.refusal(f"it has no {lacking[0]!r} for the model's rope_parameters")
    found = {}
    for name in template.shapes.keys() & {FREQUENCIES, *_FACTORS}:
        old = template.read(name)
        new = own.get(name, torch.ones(old.shape)).to(old.dtype)
        found[name] = old if torch.allclose(old, new, rtol=1e-5) else new
    return found
