"""The section `images`."""

import copy
from functools import partial

import torch
from result_tables import Tables
from timing import medians

import wlra_compress as wlra
from model_speed.cache import Cache

BATCH = 16


@torch.no_grad()
def classify(cache: Cache) -> Tables:
    """The dense model is folded and channels last, and so are its inputs."""
    work, smaller = cache.models("resnet18")
    example = work.unlabelled[0][:BATCH]
    last = copy.deepcopy(work.model).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    models = {"dense": last} | {f.name: wlra.for_inference(m, example) for f, m in smaller.items()}
    *_, quantized = smaller.values()
    models["the same, unpacked"] = wlra.for_inference(quantized, example, kernels="float")
    pictures = work.test[0][0][:BATCH].contiguous(memory_format=torch.channels_last)
    seconds = medians({name: partial(m, pictures) for name, m in models.items()}, rounds=15)
    return {
        f"ResNet-18 on {BATCH} pictures": [
            {
                "model": name,
                "ms": 1e3 * seconds[name],
                "speed": seconds["dense"] / seconds[name],
                "accuracy": 100 * (wlra.evaluate(model, work.test, progress=False).accuracy or 0),
            }
            for name, model in models.items()
        ]
    }
