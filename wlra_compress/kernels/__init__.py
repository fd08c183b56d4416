"""Products and lookups straight from packed weights: the C library, and its twin in torch."""

from wlra_compress.kernels.library import current_path, paths, using

__all__ = ["current_path", "paths", "using"]
