"""The commands. Each imports its job only when it runs, so that help does not wait for torch."""

from wlra_compress.cli.commands import compressing, data, deploying, gguf
from wlra_compress.cli.commands.application import app

__all__ = ["app", "compressing", "data", "deploying", "gguf"]
