"""What each site is to become, as plain data."""

import json
from dataclasses import dataclass
from typing import Self

from wlra_compress.layers.forms import Form, from_entry


@dataclass(frozen=True)
class Plan:
    forms: dict[str, Form]
    """The sites to solve, each with its structure, sizes and codecs. A dense one is refitted."""
    reasons: dict[str, str]
    """Why each layer that gets no smaller stays as it is."""
    targeted: int
    """The weights that `keep` is a share of. Sites that lack the statistics do not count."""

    def to_json(self) -> str:
        entries = {name: form.entry(complete=True) for name, form in self.forms.items()}
        return json.dumps(vars(self) | {"forms": entries})

    @classmethod
    def from_json(cls, text: str) -> Self:
        data = json.loads(text)
        return cls(**data | {"forms": {n: from_entry(e) for n, e in data["forms"].items()}})
