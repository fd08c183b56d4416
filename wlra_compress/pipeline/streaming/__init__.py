"""Compresses a model that stays on disk, a block at a time. `job.py` has the steps."""
