"""The types that llama-quantize gives a model's tensors under each of its presets.

The rules are those of llama.cpp's build 9222. Where they depend on an importance matrix, or give
one family of models more bits, the smaller type is taken. So a file is never larger than theirs.
"""

import re

from wlra_compress.deploy.gguf.template import EMBEDDING, HEAD, Template
from wlra_compress.deploy.gguf.types import TYPES, BlockType

PRESETS = (
    *("Q2_K_S", "Q2_K", "Q3_K_S", "Q3_K_M", "Q3_K_L", "IQ4_XS", "IQ4_NL", "Q4_0", "Q4_K_S"),
    *("Q4_K_M", "Q4_1", "Q5_0", "Q5_K_S", "Q5_K_M", "Q5_1", "Q6_K", "Q8_0"),
)
_FOR_OTHER_WIDTHS = {"IQ4_XS": "IQ4_NL", "Q2_K": "Q4_0", "Q3_K": "Q4_0", "Q4_K": "Q5_0"}
_FOR_OTHER_WIDTHS |= {"Q5_K": "Q5_1", "Q6_K": "Q8_0"}
"""What replaces a type whose blocks of 256 do not divide a matrix's width."""


def preset_bytes(template: Template, preset: str) -> int:
    """Return the most that a copy of `template` with the types of `preset` takes."""
    return template.file_bytes(preset_types(template, preset))


def nearest_preset(template: Template, size: int) -> str:
    """Name the preset whose copy of `template` is nearest to this `size`."""
    return min(PRESETS, key=lambda preset: abs(preset_bytes(template, preset) - size))


def preset_types(template: Template, preset: str) -> dict[str, BlockType]:
    """Return the type of each tensor of `template` that `preset` quantizes."""
    matrices = [n for n in template.shapes if template.types[n] != "F32" and n.endswith("weight")]
    values = sorted(filter(re.compile(r"attn_(v|qkv|kv_b)\.").search, matrices), key=_block_of)
    experts, falcon = template.setting("expert_count"), template.architecture == "falcon"
    heads, shared = (template.setting(f"attention.head_count{end}") for end in ("", "_kv"))
    grouped = isinstance(heads, int) and isinstance(shared, int) and heads >= 4 * shared
    usual = re.sub("_[SML]$", "", preset)

    def label_of(name: str) -> str:
        if name == (HEAD if HEAD in template.shapes else EMBEDDING):
            fits = template.shapes[name][-1] % TYPES[usual].block == 0
            return "Q6_K" if fits and usual != "Q8_0" and not falcon else "Q8_0"
        if experts == 8 and (name in values or "attn_k." in name):
            return "Q8_0"
        if name in values:
            return _for_values(values.index(name), len(values), grouped).get(preset, usual)
        if "ffn_down" in name and not falcon:
            return _for_down(_block_of(name), template.setting("block_count")).get(preset, usual)
        if "attn_output" in name and not falcon:
            return (_OUTPUT_OF_8_EXPERTS if experts == 8 else _OUTPUT).get(preset, usual)
        return usual

    found = {}
    for name in (name for name in matrices if len(template.shapes[name]) > 1):
        label, width = label_of(name), template.shapes[name][-1]
        kinds = TYPES[label], TYPES[_FOR_OTHER_WIDTHS.get(label, label)]
        if kind := next((kind for kind in kinds if width % kind.block == 0), None):
            found[name] = kind
    return found


_OUTPUT = {"Q2_K": "Q3_K", "Q3_K_M": "Q4_K", "Q3_K_L": "Q5_K"}
_OUTPUT_OF_8_EXPERTS = dict.fromkeys(
    ("Q2_K", "Q3_K_S", "Q3_K_M", "IQ4_XS", "IQ4_NL", "Q4_K_S", "Q4_K_M"), "Q5_K"
)


def _for_values(place: int, count: int, grouped: bool) -> dict[str, str]:
    """Give the presets' own types for attention's values. If `grouped`, 4 heads share them."""
    types = {"Q2_K": "Q3_K", "Q3_K_M": "Q5_K" if place < 2 else "Q4_K", "Q3_K_L": "Q5_K"}
    if grouped:
        types |= {"Q2_K": "Q4_K", "Q2_K_S": "Q4_K", "IQ4_NL": "Q5_K", "IQ4_XS": "Q5_K"}
    if place < 4:
        types["Q4_K_S"] = "Q5_K"
    return types | _for_favoured(place, count)


def _for_down(place: int, count: int) -> dict[str, str]:
    """Give the presets' own types for the last matrix of a feed-forward layer."""
    types = {"Q2_K": "Q3_K", "Q3_K_M": "Q5_K" if place < count // 16 else "Q4_K", "Q3_K_L": "Q5_K"}
    if place < count // 8:
        types |= {"Q2_K_S": "Q4_K", "Q4_K_S": "Q5_K"}
    return types | _for_favoured(place, count)


def _for_favoured(place: int, count: int) -> dict[str, str]:
    """Two presets favour the first and the last eighth of the blocks, and every third between."""
    is_inner = count // 8 <= place < 7 * count // 8
    if is_inner and (place - count // 8) % 3 != 2:
        return {}
    return {"Q4_K_M": "Q6_K", "Q5_K_M": "Q6_K"}


def _block_of(name: str) -> int:
    number = re.search(r"\d+", name)
    return int(number[0]) if number else 0
