"""From batches to statistics: hooks and running sums."""

from wlra_compress.calibration.options import Needs
from wlra_compress.calibration.passes import Calibration
from wlra_compress.calibration.statistics import LayerStatistics, Statistics

__all__ = ["Calibration", "LayerStatistics", "Needs", "Statistics"]
