"""Shrink a model in stages while it trains, then stop and resume.

Run it with python, or on several processes with `torchrun --standalone --nproc-per-node 2`.
"""

import sys
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import wlra_compress as wlra
from wlra_compress.recipe import Batches, build_mlp, load_dataset

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/training_loop")
rank, processes = 0, 1
if dist.is_torchelastic_launched():
    dist.init_process_group("gloo")
    rank, processes = dist.get_rank(), dist.get_world_size()

digits = load_dataset("digits")
# DDP needs as many steps from each process.
shard = digits.train.take(slice(rank, len(digits.train.labels) // processes * processes, processes))
batches = Batches(*shard, size=32, seed=0)


def make_optimizer(model: nn.Module) -> tuple[torch.optim.AdamW, torch.optim.lr_scheduler.StepLR]:
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)
    return optimizer, torch.optim.lr_scheduler.StepLR(optimizer, step_size=5, gamma=0.7)


def train(epochs: int) -> None:
    # A DDP wrapper knows the parameters that it was made with, so each stage makes its own.
    wrapped = DistributedDataParallel(model) if processes > 1 else model
    wrapped.train()
    for _ in range(epochs):
        for inputs, labels in batches:
            optimizer.zero_grad()
            F.cross_entropy(wrapped(inputs), labels).backward()
            optimizer.step()
        scheduler.step()


model: nn.Module = build_mlp([64, 256, 128, 10])
optimizer, scheduler = make_optimizer(model)
for keep in (0.4, 0.4):
    with wlra.record(model, every=2, decay=0.98) as stats:
        train(epochs=5)
    result = wlra.compress(model, stats, keep=keep, inplace=True, optimizer=optimizer)

wlra.save(model, folder)
if rank == 0:
    print(result.report)
    torch.save([optimizer.state_dict(), scheduler.state_dict()], folder / "optimizer.pt")
if processes > 1:
    dist.barrier()

# A new run would start here: first the model, then an optimizer on its parameters.
model = wlra.load(folder)
optimizer, scheduler = make_optimizer(model)
optimizer_state, scheduler_state = torch.load(folder / "optimizer.pt", weights_only=True)
optimizer.load_state_dict(optimizer_state)
scheduler.load_state_dict(scheduler_state)
train(epochs=5)

if rank == 0:
    print(f"accuracy: {wlra.evaluate(model, Batches(*digits.test)).accuracy:.1%}")
if processes > 1:
    dist.destroy_process_group()
