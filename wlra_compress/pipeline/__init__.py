"""One call of `compress`. Start at `steps.py`."""

from wlra_compress import old_paths

__getattr__ = old_paths.attributes("pipeline.compressor", names=("calibrate", "compress"))
