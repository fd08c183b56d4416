"""Writes a model as an ONNX file. Start at `exporting.py`."""
