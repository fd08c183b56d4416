"""From batches to statistics: hooks and running sums."""

from wlra_compress.calibration.passes import Calibration
from wlra_compress.calibration.statistics import NEEDS, LayerStatistics, Needs, Statistics

__all__ = ["NEEDS", "Calibration", "LayerStatistics", "Needs", "Statistics"]
