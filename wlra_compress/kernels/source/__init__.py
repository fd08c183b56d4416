"""The CPU kernels in numba. Only `compiler.py` imports them, when no compiled code is cached."""
