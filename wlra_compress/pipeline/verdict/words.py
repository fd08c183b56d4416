"""The word error rate of a compressed model's transcripts, against the dense model's."""

import re
import unicodedata
from collections.abc import Sequence

import torch

from wlra_compress.pipeline.verdict import rule
from wlra_compress.pipeline.verdict.rule import LIMITS, Measure, Sample

_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
"""Thai, Lao, Burmese, Khmer, Japanese and Chinese, in which each character counts as a word."""
_WORD = re.compile(f"[{_UNSPACED}]|[^\\s{_UNSPACED}]+")


def word_error(transcripts: Sequence[Sample]) -> Measure:
    """Return the words that are changed, lost or new, as a share of the dense model's words."""
    pairs = [(_words(each.dense), _words(each.compressed)) for each in transcripts]
    # Words that are made up during silence count too, so a clip has at least one.
    rows = [(_edit_distance(dense, small), max(1, len(dense))) for dense, small in pairs]
    errors, counts = torch.tensor(rows, dtype=torch.float64, device="cpu").T
    figures = *rule.mean_and_margin(errors, counts, rule.UNSEEN), LIMITS["word error"]
    return Measure("word error", *figures, len(rows), rule.fewest_for(counts, LIMITS["word error"]))


def _words(text: str) -> list[str]:
    """Split `text` into words, without case and punctuation."""
    kept = (" " if unicodedata.category(c) == "Pd" else c for c in text.casefold())
    return _WORD.findall("".join(c for c in kept if unicodedata.category(c)[0] != "P"))


def _edit_distance(first: Sequence[str], second: Sequence[str]) -> int:
    above = list(range(len(second) + 1))
    for word in first:
        row = [above[0] + 1]
        for place, other in enumerate(second):
            row.append(min(above[place] + (word != other), above[place + 1] + 1, row[-1] + 1))
        above = row
    return above[-1]
