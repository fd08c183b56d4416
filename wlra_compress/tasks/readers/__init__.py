"""Readers of the models, texts and matrices that the commands are given."""
