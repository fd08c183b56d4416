"""What each runtime needs of a compressed model: torch, onnxruntime and llama.cpp."""
