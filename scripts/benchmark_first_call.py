"""Times the default call, `compress(model, data, shrink=...)`, beside that of an older checkout.

Each call runs in a fresh process. Its quality is given on the test split and on held-out inputs,
with the KL divergence from the dense model on the latter. resnet18 needs the extra `peers`.
"""

import argparse
import json
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
import torch.nn.functional as F
import workloads
from model_speed.processes import CHECKOUT, in_process
from result_tables import Row, Table, add_results_flag, publish
from timing import peak_bytes
from torch import Tensor, nn

import wlra_compress as wlra

MODELS = ("minilm", "minilm_sentences", "distilgpt2", "distilbert", "resnet18")


@torch.no_grad()
def divergence(work: workloads.Workload, small: nn.Module) -> float:
    """Return the mean KL divergence of a held-out prediction from the dense one, in nats."""

    def log_probabilities(model: nn.Module, batch: dict[str, Tensor] | tuple[Tensor]) -> Tensor:
        if isinstance(batch, dict):
            return model(**workloads.without_labels([batch])[0]).logits.log_softmax(-1)
        return model(batch[0]).log_softmax(-1)

    divergences = []
    for batch in work.held_out:
        found, expected = (log_probabilities(model, batch) for model in (small, work.model))
        terms = F.kl_div(found, expected, reduction="none", log_target=True)
        divergences.append(terms.sum(-1).flatten())
    return float(torch.cat(divergences).mean())


def measure(name: str, data_dir: str, shrink: float, every: int) -> Row:
    work = workloads.PRETRAINED[name](Path(data_dir))
    model, data = work.model.eval(), work.unlabelled[::every]
    start, start_of_cpu = time.perf_counter(), time.process_time()
    small = wlra.compress(model, data, shrink=shrink, progress=False).model
    row = {
        "seconds": time.perf_counter() - start,
        "CPU seconds": time.process_time() - start_of_cpu,
        "peak GB": peak_bytes() / 1e9,
        "metric": work.metric,
        "test": work.quality(small, work.test),
        "held out": work.quality(small, work.held_out),
    }
    # Embeddings are no distribution, and their cosine serves instead.
    return row if work.metric == "cosine" else row | {"KL": divergence(work, small)}


def compare(name: str, options: argparse.Namespace) -> Table:
    """Return a row for each checkout, with its speed over that of the first."""
    settings = {"shrink": options.shrink, "every": options.every}
    call = json.dumps({"name": name, "data_dir": str(options.data_dir)} | settings)
    rows: Table = []
    for label, checkout in {"older": options.against, "this": CHECKOUT}.items():
        if checkout:
            with TemporaryDirectory() as scratch:
                kept = Path(scratch) / name
                row = in_process(Path(__file__).stem, ["--child", call], kept, checkout)
            rows.append({"model": name, "checkout": label} | settings | row)
    return [row | {"speed": rows[0]["seconds"] / row["seconds"]} for row in rows]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, help="holds sst2/, wikitext2/ and so on")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--shrink", type=float, default=8)
    parser.add_argument("--every", type=int, default=1, help="calibrate on one batch in so many")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="an older checkout")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    add_results_flag(parser)
    options = parser.parse_args(arguments)
    if options.child:
        print(json.dumps(measure(**options.child)))
        return
    if options.data_dir is None:
        parser.error("the models need --data-dir")
    # Without a package there, the child would silently import the installed one.
    if options.against and not (options.against / "wlra_compress").is_dir():
        parser.error(f"{options.against} is no checkout: it has no folder wlra_compress")
    for name in options.models:
        publish({"first call": compare(name, options)}, options.results)


if __name__ == "__main__":
    main()
