"""The sections `onnx-images` and `onnx-embeddings`: exports beside each runtime's own int8.

Each file is made once, and kept in the cache. Times are the least processor time on one thread.
"""

import math
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
import workloads
from result_tables import Table, Tables
from torch import Tensor, nn

import wlra_compress as wlra
from model_speed.cache import SHRINK, Cache

RESNETS = {"ResNet-18": ("resnet18.a1_in1k", 8), "ResNet-50": ("resnet50.a1_in1k", 12)}
"""timm's name, and the step between the classes whose pictures calibrate the compression."""
ENCODERS = {"all-MiniLM-L6-v2": workloads.MINILM, "e5-small-v2": "intfloat/e5-small-v2"}
KEEP_FLOPS = 0.7
ROUNDS = {"one": 25, "batch": 3}

Feed = dict[str, np.ndarray]
Run = Callable[[Feed], np.ndarray]


def images(cache: Cache) -> Tables:
    return {"ONNX images": [row for name in RESNETS for row in _resnet(cache, name)]}


def embeddings(cache: Cache) -> Tables:
    title = f"ONNX embeddings, {torch.backends.cpu.get_cpu_capability()}"
    return {title: [row for name in ENCODERS for row in _encoder(cache, name)]}


def _resnet(cache: Cache, name: str) -> Table:
    """The peer's ranges are from 100 pictures, and the test is the 500 odd classes."""
    import timm
    from onnxruntime import quantization

    def pictures(start: int, step: int, size: int) -> list[tuple[Tensor, Tensor]]:
        scaling = workloads.IMAGENET_MEAN, workloads.IMAGENET_STD
        return workloads.pictures(cache.data_dir, start, step, size, *scaling)

    def static_int8(path: Path) -> None:
        feeds = ({"x": x.numpy()} for x, _ in pictures(0, 10, 4))
        reader = SimpleNamespace(get_next=lambda: next(feeds, None))
        quantization.quant_pre_process(files["dense"], path, skip_symbolic_shape=True)
        unsigned = quantization.QuantType.QUInt8
        quantization.quantize_static(path, path, reader, per_channel=True, activation_type=unsigned)

    def compressed(**size: float) -> nn.Module:
        if not (saved := folder / "_".join(["small", *size])).exists():
            data = [x for x, _ in pictures(0, RESNETS[name][1], 8)]
            small = wlra.compress(dense(), data, shrink=SHRINK, **size).model  # type: ignore[arg-type]
            if size:
                wlra.finetune(small, [x for x, _ in pictures(0, 4, 10)], teacher=dense(), epochs=1)
            wlra.save(small, saved)
        return wlra.load(saved, dense())

    def dense() -> nn.Module:
        return timm.create_model(RESNETS[name][0], pretrained=True).eval()

    def exported(file: str, model: Callable[[], nn.Module]) -> Path:
        return _kept(folder / file, lambda path: print(wlra.export_onnx(model(), example, path)))

    folder, example = cache.root / "onnx" / name, pictures(0, 32, 32)[0][0]
    files = {"dense": exported("dense.onnx", dense)}
    files["static int8"] = _kept(folder / "static.onnx", static_int8)
    files["ours"] = exported("small.onnx", compressed)
    if name == "ResNet-18":
        tuned = exported("tuned.onnx", lambda: compressed(keep_flops=KEEP_FLOPS))
        files[f"ours, `keep_flops={KEEP_FLOPS}`"] = tuned
    test = pictures(1, 2, 25)

    def accuracy(run: Run) -> float:
        hits = [run({"x": x.numpy()}).argmax(1) == labels.numpy() for x, labels in test]
        return 100 * float(np.concatenate(hits).mean())

    feeds = {"one": {"x": example[:1].numpy()}, "batch": {"x": example[:16].numpy()}}
    runs = {(file, "onnxruntime"): path for file, path in files.items()}
    return _race(name, runs | {("ours", "OpenVINO"): files["ours"]}, feeds, accuracy)


def _encoder(cache: Cache, name: str) -> Table:
    """Quality is the mean cosine between a passage's embedding and the dense model's."""
    from transformers import AutoModel

    from wlra_compress.deploy.onnx.baselines import dynamic_int8

    def static_int8(path: Path) -> None:
        import nncf
        import openvino

        data = nncf.Dataset([_feed(work.unlabelled[1], slice(n, n + 1)) for n in range(32)])
        model, kind = openvino.Core().read_model(source), nncf.ModelType.TRANSFORMER
        openvino.save_model(nncf.quantize(model, data, model_type=kind, subset_size=32), path)

    def export(model: nn.Module, path: Path) -> None:
        example = {key: tensor[:8] for key, tensor in work.unlabelled[0].items()}
        print(wlra.export_onnx(model, example, path, forward=_embed))

    def compress(path: Path) -> None:
        data = [{key: tensor[:16] for key, tensor in batch.items()} for batch in work.unlabelled]
        wlra.save(wlra.compress(dense, data, shrink=SHRINK).model, path)

    folder, work = cache.root / "onnx" / name, workloads.minilm(cache.data_dir)
    dense = AutoModel.from_pretrained(ENCODERS[name]).eval()
    source, saved = (
        _kept(folder / "dense.onnx", lambda p: export(dense, p)),
        _kept(folder / "small", compress),
    )
    runs = {
        ("dense", "onnxruntime"): source,
        ("dynamic int8", "onnxruntime"): _kept(
            folder / "int8.onnx", lambda p: dynamic_int8(source, p)
        ),
        ("static int8", "OpenVINO"): _kept(folder / "nncf.xml", static_int8),
        ("ours", "onnxruntime"): _kept(
            folder / "small.onnx", lambda p: export(wlra.load(saved), p)
        ),
    }
    batch = _feed(work.test[0], slice(32))
    expected = _opened(source, "onnxruntime")(batch)
    feeds = {"one": {key: array[:1, :16].copy() for key, array in batch.items()}, "batch": batch}
    return _race(name, runs, feeds, lambda run: float((run(batch) * expected).sum(1).mean()))


def _race(
    model: str,
    files: dict[tuple[str, str], Path],
    feeds: dict[str, Feed],
    quality: Callable[[Run], float],
) -> Table:
    """Run each file in its runtime. Speeds are over the second's, which is onnxruntime's int8."""
    runs, rows = [_opened(path, runtime) for (_, runtime), path in files.items()], Table()
    for ((file, runtime), path), run in zip(files.items(), runs, strict=True):
        size = sum(each.stat().st_size for each in path.parent.glob(f"{path.stem}.*"))
        rows.append({"model": model, "file": file, "runtime": runtime, "bytes": size})
        rows[-1]["quality"] = quality(run)
    for what, feed in feeds.items():
        least = [math.inf] * len(runs)
        for _ in range(ROUNDS[what]):
            for index, run in enumerate(runs):
                # A short call comes twice, so that the second finds its weights in the cache.
                for _ in range(2 if what == "one" else 1):
                    start = time.process_time()
                    run(feed)
                    least[index] = min(least[index], time.process_time() - start)
        for row, seconds in zip(rows, least, strict=True):
            row |= {f"{what}, ms": 1e3 * seconds, what: least[1] / seconds}
    return rows


def _opened(path: Path, runtime: str) -> Run:
    if runtime == "OpenVINO":
        import openvino

        compiled = openvino.Core().compile_model(path, "CPU", {"INFERENCE_NUM_THREADS": 1})
        return lambda feed: compiled(feed)[0]
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    return lambda feed: session.run(None, feed)[0]


def _kept(path: Path, make: Callable[[Path], object]) -> Path:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        make(path)
    return path


def _embed(model: Any, batch: dict[str, Tensor]) -> dict[str, Tensor]:
    sums = (model(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1)
    return {"sentence_embedding": F.normalize(sums)}


def _feed(batch: dict[str, Tensor], rows: slice) -> Feed:
    return {key: tensor[rows].numpy() for key, tensor in batch.items()}
