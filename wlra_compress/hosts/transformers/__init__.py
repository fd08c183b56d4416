"""All that knows of transformers. Only `glue.py` needs it to be installed."""
