"""Measures what whole models keep of their quality at a budget of bytes, beside other libraries.

Each measurement is appended to --results at once, and one that is there already is skipped.
`peers` needs the extra of that name, and so does resnet18. whisper needs the program flite.
"""

import argparse
from pathlib import Path

from byte_budgets import peers, report, results
from byte_budgets.benchmark import PRETRAINED, Benchmark
from byte_budgets.compression import CURVES, Compression
from byte_budgets.gguf_rounding import LLAMA_CPP
from byte_budgets.neural_network_coding import NNCODEC
from families import FAMILIES
from manual import plot

SECTIONS = ("ours", "entropy", "curves", "finetune", "peers", "report")
MODELS = ("mnist", "fashion_mnist", "distilgpt2", "distilbert", "resnet18")
CONTENDERS = (*CURVES, *peers.PEERS)


def measure(name: str, options: argparse.Namespace) -> None:
    benchmark = Benchmark(name, options.data_dir, options.split, options.results, options.cache)
    compression = Compression(benchmark, options.shrink)
    benchmark.record_dense()
    # `ours` goes first, so that the peak memory is its own.
    if "ours" in options.sections:
        compression.ours()
    if "entropy" in options.sections:
        compression.entropy(options.distill_epochs)
    if "curves" in options.sections:
        compression.curves(options.contenders)
    if "finetune" in options.sections:
        compression.finetune()
    if "peers" in options.sections:
        peers.measure(benchmark, options.contenders)


def show(options: argparse.Namespace) -> None:
    rows = [row for row in results.read(options.results) if row.split == options.split]
    models = {
        name: found for name in options.models if (found := [r for r in rows if r.model == name])
    }
    if not models:
        raise SystemExit(f"{options.results} holds nothing for these models on {options.split}.")
    print("\n\n".join(map(report.summary, models.values())))
    if options.plot:
        plot.plot(models, options.plot)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--data-dir", type=Path, help="holds MNIST/, sst2/, wikitext2/ and so on")
    parser.add_argument(
        "--models", nargs="+", choices=[*results.TITLES, *FAMILIES, "digits"], default=MODELS
    )
    parser.add_argument("--results", type=Path, required=True, help="a file of JSON lines")
    parser.add_argument("--cache", type=Path, help="keeps the models of `ours` for benchmark_speed")
    parser.add_argument("--split", choices=["test", "held_out"], default="test")
    parser.add_argument("--shrink", nargs="+", type=float, help="replaces each model's own sizes")
    parser.add_argument("--distill-epochs", type=int, help="replaces the default in `entropy`")
    parser.add_argument(
        "--contenders",
        nargs="+",
        type=lambda name: name.replace("_", " "),
        choices=CONTENDERS,
        default=[name for name in CONTENDERS if name not in (NNCODEC, LLAMA_CPP)],
        help="what `curves` and `peers` run, by default not nncodec or llama.cpp; _ is a space",
    )
    parser.add_argument("--plot", type=Path, help="where `report` draws quality against bytes")
    options = parser.parse_args(arguments)
    if set(options.sections) - {"report"}:
        if options.data_dir is None and (needy := [n for n in options.models if n in PRETRAINED]):
            parser.error(f"{needy[0]} needs --data-dir")
        options.results.parent.mkdir(parents=True, exist_ok=True)
        for name in options.models:
            measure(name, options)
    if "report" in options.sections:
        show(options)


if __name__ == "__main__":
    main()
