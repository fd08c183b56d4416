"""Writes a language model as a GGUF file, in the block types of llama.cpp."""
