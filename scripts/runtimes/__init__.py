"""Exported folders, and the libraries that open them."""
