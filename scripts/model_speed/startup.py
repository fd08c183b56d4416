"""The section `startup`: time and memory from a folder to a first answer, in a fresh process."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import workloads
from result_tables import Row, Table, Tables
from safetensors.torch import load_file, save_file
from timing import peak_bytes, resident_bytes

import wlra_compress as wlra
from model_speed import encoders, generation
from model_speed.cache import Cache, example
from model_speed.processes import in_process, respond


def startup(cache: Cache) -> Tables:
    rows: Table = []
    for name in cache.names:
        work, row = cache.open(name)[0], {"model": name}
        generates = name in workloads.LANGUAGE_MODELS
        given = generation.prompt(work) if generates else encoders.inputs(name, work)[0]
        with TemporaryDirectory() as scratch:
            dense = Path(scratch, "dense")
            for file, batch in (("given", given), ("example", example(name, work))):
                save_file({key: t.contiguous() for key, t in batch.items()}, Path(scratch, file))
            if name == "resnet18":
                wlra.save(work.model, dense)
            else:
                work.model.save_pretrained(dense)  # type: ignore[operator]
            for way, folder in (("dense", dense), ("small", cache.folder(name))):
                arguments = name, type(work.model).__name__, way, folder, scratch
                found = in_process(__name__, arguments, Path(scratch, way))
                row |= {f"{way} {key}": value for key, value in found.items()}
        rows.append(row)
    return {"startup": rows}


@torch.inference_mode()
def _answer(name: str, model: Any, given: dict[str, Any]) -> object:
    generates = name in workloads.LANGUAGE_MODELS
    return model.generate(**given, **generation.GREEDY) if generates else model(**given)


def _measure(name: str, model_class: str, way: str, folder: str, inputs: str) -> Row:
    """Imports come first and do not count, since both models need them."""
    import transformers

    with torch.device("meta"):
        blank = workloads.blank(name)
    family: Any = getattr(transformers, model_class, None)
    load, for_inference = wlra.load, wlra.for_inference
    given, batch = (load_file(Path(inputs, file)) for file in ("given", "example"))
    before, start = resident_bytes()["VmRSS"], time.perf_counter()
    if way == "small":
        model = for_inference(load(folder, blank), batch)
    else:
        model = family.from_pretrained(folder) if blank is None else load(folder, blank)
    seconds, loading = time.perf_counter() - start, peak_bytes() - before
    # This makes Linux forget the peak so far.
    Path("/proc/self/clear_refs").write_text("5")
    _answer(name, model, given)
    return {"seconds": seconds, "loading memory": loading, "memory": peak_bytes() - before}


if __name__ == "__main__":
    respond(_measure)
