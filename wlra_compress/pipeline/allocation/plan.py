"""What each site is to become, as plain data."""

import json
from dataclasses import asdict, dataclass, field
from typing import Self

from wlra_compress.layers.forms import Form, from_entry
from wlra_compress.pipeline.solving.rate_control import SizeCurve
from wlra_compress.quantization import CODECS


@dataclass(frozen=True)
class Plan:
    forms: dict[str, Form]
    """The sites to solve, each with its structure, sizes and codecs. A dense one is refitted."""
    reasons: dict[str, str]
    """Why each layer that gets no smaller stays as it is."""
    targeted: int
    """The weights that `keep` is a share of. Sites that lack the statistics do not count."""
    rates: dict[str, SizeCurve] = field(default_factory=dict)
    """The step of each site that is entropy-coded, and its estimated bytes."""
    coded_bytes: int = 0
    """What those sites are to take together."""

    @property
    def halves_norms(self) -> bool:
        """Whether norms get 16 bits, as they do beside our own codecs, and not beside GGUF's."""
        quantized = (form for form in self.forms.values() if form.quantized)
        return any(all(type(c) in CODECS.values() for c in form.codecs) for form in quantized)

    def to_json(self) -> str:
        entries = {name: form.entry(complete=True) for name, form in self.forms.items()}
        rates = {name: asdict(rate) for name, rate in self.rates.items()}
        return json.dumps(vars(self) | {"forms": entries, "rates": rates})

    @classmethod
    def from_json(cls, text: str) -> Self:
        data = json.loads(text)
        forms = {name: from_entry(entry) for name, entry in data["forms"].items()}
        rates = {name: SizeCurve(**rate) for name, rate in data.get("rates", {}).items()}
        return cls(**data | {"forms": forms, "rates": rates})
