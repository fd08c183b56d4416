"""From batches to statistics: losses, hooks and running sums."""

from wlra_compress.calibration.calibrate import Calibration, calibrate
from wlra_compress.calibration.record import record
from wlra_compress.calibration.statistics import LayerStatistics, Statistics

__all__ = ["Calibration", "LayerStatistics", "Statistics", "calibrate", "record"]
