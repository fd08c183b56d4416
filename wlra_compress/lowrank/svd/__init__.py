"""The truncated SVD, which every solver is built on."""
