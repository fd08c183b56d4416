"""A folder of sentence-transformers, opened by that library, which knows how to feed and read it.

It applies the folder's default prompt, length limit, lower-casing, pooling and truncation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from wlra_compress.errors import Error, wrap_errors

_KINDS = ("SentenceTransformer", "CrossEncoder", "SparseEncoder")
_PROMPT_LENGTH = "prompt_length"


@dataclass(frozen=True)
class SentenceModel:
    library: Any
    """A `SentenceTransformer`, `CrossEncoder` or `SparseEncoder`."""

    @classmethod
    def load(cls, name: str, kind: str) -> "SentenceModel | None":
        """Return None for a `kind` that gives no single vector or score for an example."""
        import sentence_transformers

        if kind not in _KINDS:
            return None
        with wrap_errors(f"Could not load the modules of {name}", "Check its modules.json."):
            opener = getattr(sentence_transformers, kind)
            library = opener(name, device="cpu", trust_remote_code=False)
        if not hasattr(library, "preprocess"):
            raise Error(f"{name} needs sentence-transformers 5.4 or later. Upgrade it.")
        # The library asks for padding even where there is nothing to pad.
        tokenizer = library.tokenizer
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token or tokenizer.unk_token
        return cls(library.requires_grad_(False).eval())

    @property
    def reranks(self) -> bool:
        return type(self.library).__name__ == "CrossEncoder"

    @property
    def prompt(self) -> str:
        return self.library.prompts.get(self.library.default_prompt_name) or ""

    @property
    def prompt_length(self) -> int:
        """The number of tokens that a pooling with `include_prompt=False` leaves out."""
        return int(self._features([("a",)]).get(_PROMPT_LENGTH, 0))

    def tokenize(self, rows: Sequence[tuple[str, ...]]) -> dict[str, Tensor]:
        """Return the transformer's inputs for texts, or pairs of them."""
        features = self._features(rows).items()
        return {k: value for k, value in features if torch.is_tensor(value) and k != _PROMPT_LENGTH}

    def outputs(self, rows: Sequence[tuple[str, ...]], raw: bool) -> Tensor:
        """Return (rows, size) embeddings, or scores, which if `raw` have had no activation."""
        options = {"batch_size": len(rows), "convert_to_tensor": True, "show_progress_bar": False}
        if not self.reranks:
            return self.library.encode(_inputs(rows), **options).to_dense()
        if len(rows[0]) != 2:
            raise Error("A reranker scores pairs of texts. Pass pairs, or two `text_columns`.")
        activation = nn.Identity() if raw or self.library.num_labels > 1 else None
        scores = self.library.predict(_inputs(rows), activation_fn=activation, **options)
        return scores.view(len(rows), -1)

    def _features(self, rows: Sequence[tuple[str, ...]]) -> dict[str, Any]:
        return dict(self.library.preprocess(_inputs(rows), prompt=self.prompt or None))


def _inputs(rows: Sequence[tuple[str, ...]]) -> list[str | tuple[str, ...]]:
    return [row[0] if len(row) == 1 else row for row in rows]
