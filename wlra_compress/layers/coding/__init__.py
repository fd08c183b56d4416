"""Entropy coding: quantized matrices and short vectors to the bytes of a file, and back."""
