"""Whether a compressed model is harmed: one rule for the library and for every command.

`judge.py` runs both models, and `comparison.py` goes through their outputs. `labels.py`,
`choices.py`, `rankings.py` and `words.py` each measure a loss, `rule.py` decides, and `wording.py`
says so.
"""

from wlra_compress.pipeline.verdict.comparison import Comparison
from wlra_compress.pipeline.verdict.judge import Judge
from wlra_compress.pipeline.verdict.rule import Measure, Sample, Verdict

__all__ = ["Comparison", "Judge", "Measure", "Sample", "Verdict"]
