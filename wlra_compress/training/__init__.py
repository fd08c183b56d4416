"""Gradient steps on a compressed model: its optimizer, its packed weights, and distillation."""
