"""Times deployed models and `compress` itself, as ratios in one run, with quality beside each.

Compressed models are kept in --cache, and `prepare` only makes them. Run the other sections
with nothing else on the machine. They need the extras hf, onnx, peers and llama.
"""

import argparse
from pathlib import Path

from model_speed import (
    compressing,
    exported,
    generation,
    images,
    products,
    startup,
    streaming,
    text,
)
from model_speed.cache import SIZES, Cache
from result_tables import as_text

DEPLOYED = {
    "generate": generation.generate,
    "startup": startup.startup,
    "embeddings": text.embeddings,
    "sentences": text.sentences,
    "images": images.classify,
    "onnx-embeddings": exported.embeddings,
    "onnx-generate": exported.generate,
}
STREAMED = {"scale": streaming.scale, "depth": streaming.depth, "chat": streaming.chat}
SECTIONS = ("prepare", "products", *DEPLOYED, "sooner", *STREAMED)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds sst2/ and so on")
    parser.add_argument("--cache", type=Path, default=Path("runs/speed"))
    parser.add_argument("--models", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--baseline", type=Path, help="a checkout for `sooner` to compare with")
    options = parser.parse_args(arguments)
    cache = Cache(*(folders := (options.data_dir, options.cache)))
    for section in options.sections:
        if section == "prepare":
            for name in options.models:
                cache.models(name)
        elif section == "products":
            print(as_text(products.one_row() | products.many_rows()), flush=True)
        elif section == "sooner":
            names = [name for name in options.models if name in compressing.SHRINK]
            print(as_text(compressing.sooner(*folders, names, options.baseline)))
        elif section in STREAMED:
            print(as_text(STREAMED[section](*folders)), flush=True)
        else:
            print(as_text(DEPLOYED[section](cache)), flush=True)


if __name__ == "__main__":
    main()
