"""The compressed models that are timed. Each is made once, and then loaded from its folder."""

from pathlib import Path

import workloads
from torch import nn

import wlra_compress as wlra

SHRINK = 8


class Cache:
    def __init__(self, data_dir: Path, root: Path, names: list[str]) -> None:
        self.data_dir, self.root, self.names = data_dir, root, names

    def folder(self, name: str) -> Path:
        """`benchmark_bytes.py ours --cache` saves to the same place."""
        return self.root / name / f"shrink={SHRINK}"

    def open(self, name: str) -> tuple[workloads.Workload, nn.Module]:
        """Return the dense model with its data, and the compressed one."""
        work, folder = workloads.PRETRAINED[name](self.data_dir), self.folder(name)
        if not folder.exists():
            result = wlra.compress(work.model.eval(), work.unlabelled, shrink=SHRINK)
            print(result.report, flush=True)
            wlra.save(result.model, folder)
        return work, wlra.load(folder, workloads.blank(name))
