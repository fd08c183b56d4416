"""The command that writes a model for llama.cpp."""
