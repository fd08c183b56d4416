"""One compression, from a model and its data to new layers and a report. Start at `steps.py`."""
