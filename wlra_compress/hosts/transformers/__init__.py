"""Support for transformers. Only `layers.py` and `loading.py` import it as they load."""
