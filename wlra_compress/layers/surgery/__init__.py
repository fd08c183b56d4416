"""Finds, unfuses, copies and swaps the modules of a user's model."""
