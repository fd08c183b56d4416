"""Times calibration, `record`, layers and whole models against their plain counterparts."""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from result_tables import Table, add_results_flag, publish
from timing import medians, peak_bytes
from torch import Tensor, nn
from workloads import DISTILBERT, DISTILGPT2

import wlra_compress as wlra
from wlra_compress.recipe import build_mlp

MLPS = ([784, 128, 10], [784, 512, 256, 10])


def random_batches(count: int, device: str, size: int = 128) -> list[tuple[Tensor, Tensor]]:
    return [
        (torch.rand(size, 784, device=device), torch.randint(10, (size,), device=device))
        for _ in range(count)
    ]


def backward_passes(model: nn.Module, data: Any, step: Callable[[], Any] = lambda: None) -> None:
    for inputs, labels in data:
        model.zero_grad()
        F.cross_entropy(model(inputs), labels).backward()
        step()


def calibration(options: argparse.Namespace) -> Table:
    """Time of a calibration pass over that of a plain forward and backward pass."""
    methods, rows = ("svd_w", "whiten", "auto"), []
    for widths in MLPS:
        for size in (128, 1024):
            model = build_mlp(widths).to(options.device)
            data = random_batches(max(1, options.examples // size), options.device, size)
            passes = {
                m: partial(wlra.calibrate, model, data, method=m, progress=False) for m in methods
            }
            plain = partial(backward_passes, model, data)
            times = medians({"plain": plain, **passes}, options.rounds, options.device)
            rows.append({"MLP": "-".join(map(str, widths)), "batch": size} | _over_plain(times))
    return rows


def recording(options: argparse.Namespace) -> Table:
    """Time of training with Adam under `record`, over that without it."""
    model = build_mlp([784, 256, 128, 10]).to(options.device)
    data = random_batches(max(1, options.examples // 128), options.device)
    train = partial(backward_passes, model, data, torch.optim.Adam(model.parameters()).step)

    def recorded(**settings: Any) -> None:
        with wlra.record(model, **settings):
            train()

    runs: dict[str, Callable[[], None]] = {
        "default": recorded,
        "every=10": partial(recorded, every=10),
        "method='svd_w'": partial(recorded, method="svd_w"),
    }
    times = medians({"plain": train, **runs}, options.rounds, options.device)
    return [{"MLP": "784-256-128-10"} | _over_plain(times)]


@torch.no_grad()
def layer(options: argparse.Namespace) -> Table:
    """Speed of a 768 to 3072 layer with a quarter of its weights, over the dense layer's."""
    dense = nn.Sequential(nn.Linear(768, 3072)).to(options.device)
    small = {
        f"multiple={multiple}": wlra.compress(
            dense, keep=0.25, method="svd", targets="0", multiple=multiple
        ).model
        for multiple in (1, 16)
    }
    rows = []
    for size in (1, 64, 512):
        inputs = torch.randn(size, 768, device=options.device)
        # In pairs, so that each follows the dense layer and finds the caches as cold as it does.
        pairs = (
            {"dense": partial(dense, inputs), "small": partial(m, inputs)} for m in small.values()
        )
        times = [medians(pair, 40 * options.rounds, options.device) for pair in pairs]
        speeds = (pair["dense"] / pair["small"] for pair in times)
        rows.append({"batch": size} | dict(zip(small, speeds, strict=True)))
    return rows


@torch.no_grad()
def models(options: argparse.Namespace) -> Table:
    """Latency of whole models. It depends on the ranks alone, so plain SVD makes the factors."""
    rows = []
    for name, dense, size, shapes in _models(options.quick):
        small = wlra.compress(dense, method="svd", progress=False, **size).model
        for shape in shapes:
            inputs = torch.rand(shape) if name.startswith("MLP") else torch.randint(9999, shape)
            runs = {
                label: partial(model.to(options.device).eval(), inputs.to(options.device))
                for label, model in (("dense", dense), ("small", small))
            }
            before, after = medians(runs, 2 * options.rounds, options.device).values()
            row = {"model": name, "input": " x ".join(map(str, shape))}
            rows.append(row | {"dense ms": 1e3 * before, "speed-up": before / after})
    return rows


def memory(options: argparse.Namespace) -> Table:
    """Peak resident memory of a fresh process in MB, on a stream of batches."""

    def peak(job: str, count: int) -> int:
        command = [sys.executable, __file__, "--peak-of", job, "--examples", str(count)]
        return int(subprocess.check_output(command))

    counts = options.examples // 3, options.examples // 3 * 10
    return [
        {"call": job} | {f"{count:,} examples": peak(job, count) for count in counts}
        for job in ("calibrate", "record", "compress")
    ]


def start_up(options: argparse.Namespace) -> Table:
    """Seconds until the command line has printed its help."""
    command = [sys.executable, "-m", "wlra_compress", "--help"]
    run = partial(subprocess.run, command, capture_output=True, check=True)
    return [medians({"seconds": run}, options.rounds)]


SECTIONS = {f.__name__: f for f in (calibration, recording, layer, models, memory, start_up)}


def _models(quick: bool) -> Iterator[tuple[str, nn.Module, dict[str, Any], list[tuple[int, int]]]]:
    yield "MLP 784-512-256-10, rank 10", build_mlp(MLPS[1]), {"rank": 10}, [(1, 784), (128, 784)]
    if quick:
        return
    from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification

    bert = AutoModelForSequenceClassification.from_pretrained(DISTILBERT)
    yield "DistilBERT, keep 0.1", bert, {"keep": 0.1, "targets": "distilbert"}, [(1, 32), (16, 32)]
    gpt = AutoModelForCausalLM.from_pretrained(DISTILGPT2)
    yield "distilgpt2, keep 0.5", gpt, {"keep": 0.5}, [(1, 1), (1, 256)]


def _peak_of(job: str, examples: int) -> int:
    model = build_mlp([784, 256, 128, 10])
    stream = (random_batches(1, "cpu")[0] for _ in range(examples // 128))
    if job == "record":
        with wlra.record(model):
            backward_passes(model, stream)
    elif job == "calibrate":
        wlra.calibrate(model, stream, progress=False)
    else:
        wlra.compress(model, stream, keep=0.1, progress=False)
    return peak_bytes() // 10**6


def _over_plain(times: dict[str, float]) -> dict[str, float]:
    return {name: seconds / times["plain"] for name, seconds in times.items() if name != "plain"}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--examples", type=int, default=60_000)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--quick", action="store_true", help="leave out the downloaded models")
    parser.add_argument("--peak-of", help=argparse.SUPPRESS)
    add_results_flag(parser)
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    if options.peak_of:
        print(_peak_of(options.peak_of, options.examples))
        return
    for name in options.only:
        print(SECTIONS[name].__doc__)
        publish({name: SECTIONS[name](options)}, options.results)


if __name__ == "__main__":
    main()
