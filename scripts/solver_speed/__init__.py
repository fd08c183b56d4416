"""The parts of `benchmark_solvers.py`, one file each."""
