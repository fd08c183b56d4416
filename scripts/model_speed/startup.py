"""The section `startup`: time and memory from a folder to a first answer, in a fresh process."""

import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import torch
import workloads
from result_tables import Row, Table, Tables
from safetensors.torch import load_file, save_file
from timing import peak_bytes, resident_bytes

import wlra_compress as wlra
from model_speed.cache import Cache
from model_speed.cases import CASES, answer
from model_speed.processes import in_process, respond


def startup(cache: Cache) -> Tables:
    """The way "first" starts with an empty cache of compiled code, which "small" then finds."""
    rows: Table = []
    for name in (
        name for name in cache.names if name in ("MNIST 784-128-10", *workloads.PRETRAINED)
    ):
        case, row = CASES[name](name, cache), {"model": name}
        with TemporaryDirectory() as scratch:
            dense = Path(scratch, "dense")
            save_file(
                {k: t.contiguous().clone() for k, t in case.one.items()}, Path(scratch, "one")
            )
            getattr(case.dense, "save_pretrained", lambda f, m=case.dense: wlra.save(m, f))(dense)
            for way, folder in (("dense", dense), ("first", case.folder), ("small", case.folder)):
                arguments = name, type(case.dense).__name__, way, folder, scratch
                with mock.patch.dict(os.environ, XDG_CACHE_HOME=scratch):
                    found = in_process(__name__, arguments, Path(scratch, way))
                row |= {f"{way} {key}": value for key, value in found.items()}
        rows.append(row)
    return {"startup": rows}


def _measure(name: str, model_class: str, way: str, folder: str, inputs: str) -> Row:
    """Imports come first and do not count, since both models need them."""
    import transformers

    with torch.device("meta"):
        blank = workloads.blank(name)
    family = getattr(transformers, model_class, None) if model_class != "Sequential" else None
    load, given = wlra.load, load_file(Path(inputs, "one"))
    before, start = resident_bytes()["VmRSS"], time.perf_counter()
    model = family.from_pretrained(folder) if family and way == "dense" else load(folder, blank)
    with torch.inference_mode():
        model(*given.values()) if len(given) == 1 else model(**given)
        seconds = time.perf_counter() - start
        answer(model, given)
    return {"seconds": seconds, "memory": peak_bytes() - before}


if __name__ == "__main__":
    respond(_measure)
