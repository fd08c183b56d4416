"""Measures what each method keeps of a model's accuracy, at equal size."""

import argparse
import copy
import json
import resource
import subprocess
import sys
import time
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory
from typing import Any

import torch
import torch.nn.functional as F
import workloads
from benchmark_first_call import divergence
from result_tables import Table, add_results_flag, publish
from torch import nn
from workloads import Workload

import wlra_compress as wlra
from wlra_compress.pipeline.solving.methods import METHODS
from wlra_compress.recipe import Batches, Dataset, build_mlp, draw_lines, figure, load_dataset

DEEP = (512, 256)
RANKS = (5, 10, 20)
PLOTTED_RANKS = (3, 5, 7, 10, 14, 20, 30)
FACTORS = (10, 15, 20, 25, 30, 35, 40, 50)
CONTENDERS: dict[str, dict[str, Any]] = {name: {"method": name} for name in METHODS}
CONTENDERS["svd_w, refit=False"] = {"method": "svd_w", "refit": False}
KEEP = {"distilbert": 0.1, "distilgpt2": 0.5}


class Benchmark:
    """The experiments. Each returns a table."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.seeds = options, range(options.seeds)
        self.data = cache(lambda name: load_dataset(name, options.data_dir))
        self.mlp = cache(lambda name, hidden, seed: workloads.mlp(self.data(name), hidden, seed))

    def quality(self, model: nn.Module, work: Workload) -> float:
        return work.quality(model, getattr(work, self.options.split))

    def tuned(self, model: nn.Module, data: Dataset, seed: int) -> nn.Module:
        wlra.finetune(model, Batches(*data.train, seed=seed), progress=False)
        return model

    def paper(self) -> Table:
        """784-128-10 at rank 10: the paper's method, then one epoch of finetune."""
        rows = []
        for name in self.options.datasets:
            work = self.mlp(name, (128,), 0)
            matrix = work.model.get_parameter("0.weight").detach()
            stats = wlra.calibrate(work.model, work.labelled, method="svd_w", progress=False)
            losses, dense = {}, self.quality(work.model, work)
            for method in ("svd", "svd_w", "auto"):
                fed = work.unlabelled if method == "auto" else stats
                result = wlra.compress(work.model, fed, rank=10, method=method, progress=False)
                fit = result.model.get_submodule("0").to_dense().detach()  # type: ignore[operator]
                losses[method] = wlra.weighted_loss(matrix, fit, stats["0"].fisher.sqrt())
                row = {"model": name, "method": method, "smaller": result.report.compression}
                row |= {"loss over svd's": losses[method] / losses["svd"], "dense": dense}
                row["untuned"] = self.quality(result.model, work)
                row["tuned"] = self.quality(self.tuned(result.model, self.data(name), 0), work)
                rows.append(row)
        return rows

    def methods(self) -> Table:
        """784-512-256-10 at the size of each rank, untuned: the mean over seeds."""
        ranks = PLOTTED_RANKS if self.options.plot else RANKS
        curves = {name: self._curves(name, ranks) for name in self.options.datasets}
        if self.options.plot:
            self._plot(curves)
        return [
            {"method": method}
            | {f"{name} {rank}": curves[name][method][rank][1] for name in curves for rank in RANKS}
            for method in ("dense", *CONTENDERS)
        ]

    def tuning(self) -> Table:
        """784-512-256-10 by how many times smaller it is, after one epoch: the mean over seeds."""
        rows = []
        for name in self.options.datasets:
            runs = []
            for seed in self.seeds:
                work = self.mlp(name, DEEP, seed)
                compressor = wlra.Compressor(work.model, work.unlabelled, progress=False)
                whole = sum(p.numel() for p in work.model.parameters())
                budgets = [whole // factor for factor in self.options.factors]
                models = [compressor.compress(max_parameters=size).model for size in budgets]
                models = [self.tuned(model, self.data(name), seed) for model in models]
                runs.append([self.quality(model, work) for model in (work.model, *models)])
            sizes = "dense", *(f"{factor}x" for factor in self.options.factors)
            means = map(mean, zip(*runs, strict=True))
            rows.append({"model": name} | dict(zip(sizes, means, strict=True)))
        return rows

    def distilling(self) -> Table:
        """784-512-256-10 at rank 5, taught on its calibration inputs: the mean over seeds."""

        def divergence(output: torch.Tensor, taught: torch.Tensor) -> torch.Tensor:
            return F.cross_entropy(output, taught.softmax(-1))

        rows = []
        for name in self.options.datasets:
            scores = []
            for work in (self.mlp(name, DEEP, seed) for seed in self.seeds):
                small, inputs = (
                    wlra.compress(work.model, work.unlabelled, rank=5).model,
                    torch.cat(work.unlabelled),
                )
                wlra.finetune(small, inputs, epochs=10, teacher=work.model, loss=divergence)
                scores.append(self.quality(small, work))
            rows.append({"model": name, "after 10 epochs": mean(scores)})
        return rows

    def loop(self) -> Table:
        """784-256-128-10, recorded in its second epoch and compressed in place to keep=0.1."""
        return [
            {"model": name, "seed": seed} | self._loop(self.data(name), seed)
            for name in self.options.datasets
            for seed in self.seeds
        ]

    def qat(self) -> Table:
        """The recipe fashion_mnist_qat: compressed inside its training loop, and after it."""
        rows = []
        for shrink in (100, 200):
            scores = self._scores_of("fashion_mnist_qat", f"--shrink={shrink}")
            rows.append({"shrink": shrink} | {s["method"]: 100 * s["quality"] for s in scores})
        return rows

    def recipes(self) -> Table:
        """The recipes of the data sets' names, as they are shipped."""
        rows = []
        for name in self.options.datasets:
            dense, *_ = scores = self._scores_of(name)
            for score in scores:
                row = {"model": name, "method": score["method"], "bytes": score["bytes"]}
                row |= {"shrink": dense["bytes"] / score["bytes"], "speed": score["speed"] or 1}
                accuracies = {"accuracy": score["quality"], "tuned": score["tuned"]}
                rows.append(row | {key: 100 * value for key, value in accuracies.items() if value})
        return rows

    def _scores_of(self, recipe: str, *flags: str) -> list[dict[str, Any]]:
        data = [f"--data-dir={self.options.data_dir}"] if self.options.data_dir else []
        with TemporaryDirectory() as out:
            command = "-m", "wlra_compress", "run", recipe, "--json", "--out", out, *flags, *data
            return json.loads(subprocess.check_output([sys.executable, *command]))["scores"]

    def searches(self) -> Table:
        """784-512-256-10 with BatchNorm on Fashion-MNIST: one size, max_drop, and no size."""
        work = workloads.normed_mlp(self.data("fashion_mnist"))
        calls: dict[str, dict[str, Any]] = {
            "max_bytes=20000, fold_norms=False": {"max_bytes": 20_000, "fold_norms": False},
            "max_bytes=20000": {"max_bytes": 20_000},
            "max_drop=0.01": {"max_drop": 0.01, "validation": work.held_out},
            "no size": {},
        }
        return self._calls(work, calls)

    def norms(self) -> Table:
        """ResNet-18 with its BatchNorms as they come. It needs the extra `peers`."""
        work = workloads.resnet18(self.options.data_dir, folded=False)
        calls: dict[str, dict[str, Any]] = {
            "shrink=12": {"shrink": 12},
            "shrink=18, entropy=True": {"shrink": 18, "entropy": True},
        }
        return self._calls(work, calls)

    def _calls(self, work: Workload, calls: Mapping[str, Mapping[str, Any]]) -> Table:
        """Make each of the `calls` of `compress` from the start, without labels."""
        rows: Table = [{"call": "dense", "accuracy": self.quality(work.model, work)}]
        for call, options in calls.items():
            start = time.process_time()
            result = wlra.compress(work.model, work.unlabelled, progress=False, **options)
            row = {"call": call, "seconds": time.process_time() - start}
            row |= {"shrink": result.report.shrink, "solves": result.report.solves}
            row |= {"accuracy": self.quality(result.model, work)}
            rows.append(row | {"KL": divergence(work, result.model)})
        return rows

    def transformers(self) -> Table:
        """Untuned. Peak memory is that of the process so far, so run one model at a time."""
        rows: Table = []
        for name in self.options.models:
            work = workloads.TRANSFORMERS[name](self.options.data_dir)
            work.model.to(self.options.device)
            for method in self.options.methods:
                fed, start = work.unlabelled if method == "auto" else work.labelled, time.time()
                small = wlra.compress(
                    work.model, fed, keep=KEEP[name], targets=work.targets, **CONTENDERS[method]
                ).model
                seconds = time.time() - start
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
                row = {"model": name, "method": method, "quality": self.quality(small, work)}
                rows.append(row | {"seconds": seconds, "peak GB": peak})
            rows.append(
                {"model": name, "method": "dense", "quality": self.quality(work.model, work)}
            )
        return rows

    def _curves(self, name: str, ranks: tuple[int, ...]) -> dict[str, dict[int, tuple[int, float]]]:
        works = [self.mlp(name, DEEP, seed) for seed in self.seeds]
        curves = {"dense": dict.fromkeys(ranks, (0, mean(self.quality(w.model, w) for w in works)))}
        for method, options in CONTENDERS.items():
            compressors = [
                wlra.Compressor(
                    w.model, w.unlabelled if method == "auto" else w.labelled, **options
                )
                for w in works
            ]
            curves[method] = {}
            for rank in ranks:
                # A rank-1 W stores as many numbers as one more rank does.
                results = [
                    each.compress(rank=rank - method.startswith("svd_w")) for each in compressors
                ]
                scores = (self.quality(r.model, w) for r, w in zip(results, works, strict=True))
                curves[method][rank] = results[0].report.parameters_after, mean(scores)
        return curves

    def _plot(self, curves: dict[str, dict[str, dict[int, tuple[int, float]]]]) -> None:
        with figure(self.options.plot, columns=len(curves)) as panels:
            for panel, (name, curve) in zip(panels, curves.items(), strict=True):
                lines: Any = {m: tuple(zip(*curve[m].values(), strict=True)) for m in CONTENDERS}
                labels: Any = {"xlabel": "stored numbers", "ylabel": "accuracy, %", "title": name}
                draw_lines(panel, lines, log="x", dense=curve["dense"][RANKS[0]][1], **labels)

    def _loop(self, data: Dataset, seed: int) -> dict[str, float]:
        model = build_mlp([data.features, 256, 128, data.classes], seed=seed)
        optimizer, batches = torch.optim.Adam(model.parameters()), Batches(*data.train, seed=seed)

        def epoch() -> nn.Module:
            for inputs, labels in batches:
                optimizer.zero_grad()
                F.cross_entropy(model(inputs), labels).backward()
                optimizer.step()
            return model

        epoch()
        with wlra.record(model) as stats:
            epoch()
        stages: dict[str, nn.Module] = {"after epoch 2": copy.deepcopy(model)}
        wlra.compress(model, stats, keep=0.1, inplace=True, optimizer=optimizer)
        stages |= {"after the swap": copy.deepcopy(model), "after epoch 3": epoch()}
        test = Batches(*data.test)
        return {k: 100 * (wlra.evaluate(m, test).accuracy or 0) for k, m in stages.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sections = ["paper", "methods", "tuning", "distilling", "loop", "qat", "transformers"]
    sections += ["recipes", "searches", "norms"]
    parser.add_argument("sections", nargs="+", choices=sections)
    parser.add_argument("--data-dir", type=Path, help="holds MNIST/, sst2/, wikitext2/ and so on")
    parser.add_argument("--datasets", nargs="+", default=["mnist", "fashion_mnist"])
    parser.add_argument("--models", nargs="+", choices=KEEP, default=list(KEEP))
    parser.add_argument("--methods", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--factors", nargs="+", type=int, default=FACTORS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--split", choices=["test", "held_out"], default="test")
    parser.add_argument("--device", default="cpu", help="where the transformers run")
    parser.add_argument("--plot", type=Path, help="where `methods` draws accuracy against size")
    add_results_flag(parser)
    options = parser.parse_args(arguments)
    if {"transformers", "norms"} & set(options.sections) and options.data_dir is None:
        parser.error("transformers and norms need --data-dir")
    benchmark = Benchmark(options)
    for name in options.sections:
        print((section := getattr(benchmark, name)).__doc__)
        publish({name: section()}, options.results)


if __name__ == "__main__":
    main()
