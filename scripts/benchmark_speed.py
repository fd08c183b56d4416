"""Times deployed models and streaming, as ratios in one run, with quality beside each.

Compressed models are kept in --cache, and `prepare` only makes them. The sections need the extras
hf, onnx, peers and llama, and `generate` needs llama.cpp's programs on the PATH.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from model_speed import (
    exported,
    generation,
    loaded,
    loops,
    onnx_peers,
    products,
    startup,
    streaming,
)
from model_speed.cache import Cache
from model_speed.cases import CASES
from result_tables import Tables, add_results_flag, publish

DEPLOYED: dict[str, Callable[[Cache], Tables]] = {
    "generate": generation.generate,
    "startup": startup.startup,
    "onnx-images": onnx_peers.images,
    "onnx-embeddings": onnx_peers.embeddings,
    "onnx-generate": exported.generate,
}
STREAMED = {"scale": streaming.scale, "depth": streaming.depth, "chat": streaming.chat}
SECTIONS = ("prepare", "loaded", "loops", "products", *DEPLOYED, *STREAMED)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds sst2/ and so on")
    parser.add_argument("--cache", type=Path, default=Path("runs/speed"))
    parser.add_argument("--models", nargs="+", choices=[*CASES, "smollm2"], default=list(CASES))
    parser.add_argument("--against", type=Path, help="another checkout, for `loaded` and `loops`")
    add_results_flag(parser)
    options = parser.parse_args(arguments)
    cache = Cache(*(folders := (options.data_dir, options.cache)), options.models)
    for section in options.sections:
        tables: Tables = {}
        if section == "prepare":
            for name in options.models:
                CASES[name](name, cache) if name in CASES else cache.open(name)
        elif section == "loaded":
            for name in (name for name in options.models if name in CASES):
                publish(loaded.compare(name, cache, options.against), options.results)
        elif section == "loops":
            tables = loops.compare(options.against)
        elif section == "products":
            tables = products.one_row() | products.many_rows()
        else:
            tables = (
                STREAMED[section](*folders) if section in STREAMED else DEPLOYED[section](cache)
            )
        publish(tables, options.results)


if __name__ == "__main__":
    main()
