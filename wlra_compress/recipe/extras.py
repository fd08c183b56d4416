"""Packages that only some commands need."""

from importlib.util import find_spec

from wlra_compress.errors import Error

_EXTRAS = {"matplotlib": "demo", "scipy": "demo", "sklearn": "demo", "transformers": "hf"}
_EXTRAS |= {"timm": "vision", "torchvision": "vision", "pyarrow": "parquet"}


def require(package: str, purpose: str) -> None:
    """Refuse to go on without `package`, and say how to install it."""
    if find_spec(package) is None:
        raise Error(
            f"{purpose} needs {package}, which is not installed."
            f' In a checkout of wlra_compress, run: pip install ".[{_EXTRAS[package]}]"'
        )
