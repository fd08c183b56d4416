"""Writes each finished part as a shard, and at last all as a folder of `save_pretrained`."""

import json
import os
import shutil
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter
from torch import nn

from wlra_compress.errors import Error
from wlra_compress.hosts.transformers.adapters import ADAPTER_CONFIG
from wlra_compress.layers.coding.state import Encodings, coded, is_coded
from wlra_compress.layers.surgery.copying import Edit
from wlra_compress.layers.surgery.norms import halvable
from wlra_compress.layers.surgery.swap import plain_name
from wlra_compress.layers.surgery.unfusing import unfused
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.report import Report, build_report
from wlra_compress.pipeline.solving.blocks import Solution
from wlra_compress.pipeline.streaming.outline import PartOutline
from wlra_compress.pipeline.streaming.sweeps import Sweeps
from wlra_compress.pipeline.streaming.workspace import Workspace
from wlra_compress.storage import state
from wlra_compress.storage.config import TRANSFORMERS_KEY, settings_of
from wlra_compress.storage.folder import CONFIG, INDEX, Checksums, checksum
from wlra_compress.storage.manifest import least_version
from wlra_compress.storage.writer import check_ours, write_model


@dataclass
class Shard:
    name: str
    """Its name in the workspace."""
    sizes: dict[str, int]
    aliases: dict[str, str]
    encodings: Encodings
    is_coded: bool
    checksum: str


STORED = TypeAdapter(tuple[Shard, Report])


def store_part(
    sweeps: Sweeps,
    plan: Plan,
    quantized: bool,
    name: str,
    stage: PartOutline,
    solved: Solution,
    edit: Edit,
) -> Any:
    """Write a part's shard. Return that and the part's report, as `STORED` dumps them."""
    part, chain = stage.part, sweeps.activations.chain
    serving = [unfusing for unfusing in part.unfusings if unfusing.serves(edit.replacements)]
    with part.loaded(unfusings=[]), nullcontext() if part.name else chain.removed():
        if not part.name:
            edit = replace(edit, halves=[*halvable(part.module).values()] if edit.halves else [])
        with unfused(part.unfusings):
            known = stage.inventory, stage.trace, plan, solved, edit
            report = build_report("auto", part.module, *known)
        with unfused(serving), edit.applied(part.module, trial=True):
            shard = write_shard(sweeps.workspace, name, part.name, part.module, quantized)
    return STORED.dump_python((shard, report))


def write_shard(
    workspace: Workspace, name: str, path: str, module: nn.Module, quantized: bool
) -> Shard:
    """Store the tensors of `module`, which is at `path` in the model."""
    tensors, aliases, loose = state.extract(module)
    tensors = {key: tensor for key, tensor in tensors.items() if key not in loose}
    tensors |= state.placeholders(module) | state.codec_records(module)

    def whole(key: str) -> str:
        return plain_name(f"{path}.{key}".lstrip("."))

    tensors, encodings = coded({whole(key): tensor for key, tensor in tensors.items()}, quantized)
    workspace.write(name, None, tensors)
    return Shard(
        name,
        {key: tensor.nbytes for key, tensor in tensors.items()},
        {whole(alias): whole(key) for alias, key in aliases.items() if alias not in loose},
        encodings,
        is_coded(tensors),
        checksum(workspace.path(name)) if workspace.is_first else "",
    )


def check_replaceable(out: Path, names: Collection[str] = ()) -> None:
    """Refuse a folder `out` in which others wrote a model, or a file with one of these `names`."""
    if (adapter := out / ADAPTER_CONFIG).exists():
        raise Error(f"{adapter} would be applied to the new model. Write to another folder.")
    check_ours(out, [CONFIG, *names])


def publish(
    workspace: Workspace,
    shards: Sequence[Shard],
    config: dict[str, Any],
    add: Callable[[Path], None],
) -> None:
    """Put the `shards` and `config` in place of any older model in the folder around `workspace`.

    `add` writes further files into the folder that it is given.
    """
    settings = settings_of(
        version=least_version(
            coded=any(shard.is_coded or shard.encodings for shard in shards),
            folded=False,
            buffers=(key for shard in shards for key in shard.sizes),
        ),
        aliases={alias: key for shard in shards for alias, key in shard.aliases.items()},
        encodings={key: entry for shard in shards for key, entry in shard.encodings.items()},
        attributes={},
    )
    check_replaceable(out := workspace.folder.parent)
    link = partial(_link_shards, workspace, shards)
    write_model(out, link, config | {TRANSFORMERS_KEY: settings}, add)


def _link_shards(
    workspace: Workspace, shards: Sequence[Shard], staged: Path, _: Checksums
) -> Checksums:
    names = {f"model-{n:05}-of-{len(shards):05}.safetensors": s for n, s in enumerate(shards, 1)}
    for name, shard in names.items():
        if checksum(source := workspace.path(shard.name)) != shard.checksum:
            raise Error(f"{source} has changed. Delete {workspace.folder} to start again.")
        try:
            os.link(source, staged / name)
        except OSError:
            # Some file systems have no links.
            shutil.copyfile(source, staged / name)
    index = {
        "metadata": {"total_size": sum(sum(shard.sizes.values()) for shard in shards)},
        "weight_map": {key: name for name, shard in names.items() for key in shard.sizes},
    }
    (staged / INDEX).write_text(json.dumps(index, indent=2, sort_keys=True) + "\n")
    sums: Checksums = {name: shard.checksum for name, shard in names.items()}
    return sums | {INDEX: checksum(staged / INDEX)}
