"""The parts of `write_manual.py`."""
