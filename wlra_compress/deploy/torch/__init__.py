"""Makes a frozen copy of a model for fast inference in torch. Start at `inference.py`."""
