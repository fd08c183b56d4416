"""What the commands and `predict` read: data, model sources and preprocessing."""
