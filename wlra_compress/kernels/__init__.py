"""Products and lookups straight from packed weights: compiled for CPUs and GPUs, and in torch."""

from wlra_compress.kernels.library import current_path, paths, using

__all__ = ["current_path", "paths", "using"]
