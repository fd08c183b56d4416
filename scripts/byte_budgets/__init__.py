"""The parts of `benchmark_bytes.py`, one file each."""
