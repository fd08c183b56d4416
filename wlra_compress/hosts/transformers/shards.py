"""Writes each finished part as a shard, and at last all as a folder of `save_pretrained`."""

import json
import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter
from torch import nn

from wlra_compress.errors import Error
from wlra_compress.hosts import pretrained
from wlra_compress.hosts.pretrained import CONFIG, TRANSFORMERS_KEY
from wlra_compress.hosts.transformers.adapters import ADAPTER_CONFIG
from wlra_compress.layers.coding.state import Encodings, coded, is_coded
from wlra_compress.layers.surgery.copying import Edit
from wlra_compress.layers.surgery.norms import halvable
from wlra_compress.layers.surgery.opening import opened
from wlra_compress.layers.surgery.swap import plain_name
from wlra_compress.pipeline.allocation.plan import Plan
from wlra_compress.pipeline.report import Report, build_report
from wlra_compress.pipeline.solving.blocks import Solution
from wlra_compress.pipeline.streaming.outline import PartOutline
from wlra_compress.pipeline.streaming.sweeps import Sweeps
from wlra_compress.pipeline.streaming.workspace import Workspace
from wlra_compress.storage import folder as files
from wlra_compress.storage import state
from wlra_compress.storage.folder import INDEX
from wlra_compress.storage.manifest import FORMAT, FORMAT_VERSION, UNCODED_VERSION
from wlra_compress.storage.transaction import reading, writing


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
    entropy: bool,
    name: str,
    stage: PartOutline,
    solved: Solution,
    edit: Edit,
) -> Any:
    """Write a part's shard. Return that and the part's report, as `STORED` dumps them."""
    part, chain = stage.part, sweeps.activations.chain
    serving = [opening for opening in part.openings if opening.serves(edit.replacements)]
    with part.loaded(openings=[]), nullcontext() if part.name else chain.removed():
        if not part.name:
            edit = replace(edit, halves=[*halvable(part.module).values()] if edit.halves else [])
        with opened(part.openings):
            known = stage.inventory, stage.trace, plan, solved, edit
            report = build_report("auto", part.module, *known)
        with opened(serving), edit.applied(part.module, trial=True):
            shard = write_shard(sweeps.workspace, name, part.name, part.module, entropy)
    return STORED.dump_python((shard, report))


def write_shard(
    workspace: Workspace, name: str, path: str, module: nn.Module, entropy: bool
) -> Shard:
    """Store the tensors of `module`, which is at `path` in the model."""
    tensors, aliases, loose = state.extract(module)
    tensors = {key: tensor for key, tensor in tensors.items() if key not in loose}
    tensors |= state.placeholders(module) | state.codec_records(module)

    def whole(key: str) -> str:
        return plain_name(f"{path}.{key}".lstrip("."))

    tensors, encodings = coded({whole(key): tensor for key, tensor in tensors.items()}, entropy)
    workspace.write(name, None, tensors)
    return Shard(
        name,
        {key: tensor.nbytes for key, tensor in tensors.items()},
        {whole(alias): whole(key) for alias, key in aliases.items() if alias not in loose},
        encodings,
        is_coded(tensors),
        files.checksum(workspace.path(name)) if workspace.is_first else "",
    )


def check_replaceable(out: Path) -> None:
    """Refuse a folder that holds a model which something else wrote."""
    with reading(out):
        _check(out)


def _check(out: Path) -> None:
    if (adapter := out / ADAPTER_CONFIG).exists():
        raise Error(f"{adapter} would be applied to the new model. Write to another folder.")
    if pretrained.read_config(out) is None:
        files.check_ours(out)
        foreign = (out / name for name in (CONFIG, INDEX) if not (out / files.MANIFEST).exists())
        for path in filter(Path.exists, foreign):
            raise Error(f"{path} is not ours to replace. Write to another folder, or move it.")


def publish(
    workspace: Workspace,
    shards: Sequence[Shard],
    config: dict[str, Any],
    add: Callable[[Path], None],
) -> None:
    """Put the model in place of any older one, with the files that `add` writes."""
    out, count = workspace.folder.parent, len(shards)
    names = {f"model-{n:05}-of-{count:05}.safetensors": s for n, s in enumerate(shards, 1)}
    version = FORMAT_VERSION if any(shard.is_coded for shard in shards) else UNCODED_VERSION
    settings: dict[str, Any] = {"quant_method": FORMAT, "format_version": version}
    settings["aliases"] = {alias: key for each in shards for alias, key in each.aliases.items()}
    if encodings := {key: entry for each in shards for key, entry in each.encodings.items()}:
        settings["encodings"] = encodings

    def outdated() -> list[str]:
        _check(out)
        whole = files.WEIGHTS, files.MANIFEST, files.PENDING, *files.listed_files(out)
        return [*whole, *files.shard_files(out)]

    with writing(out, outdated) as staged:
        add(staged)
        for name, shard in names.items():
            if files.checksum(source := workspace.path(shard.name)) != shard.checksum:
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
        sums = {name: shard.checksum for name, shard in names.items()}
        sums[INDEX] = files.checksum(staged / INDEX)
        config = config | {TRANSFORMERS_KEY: settings}
        pretrained.write_config(staged, config, TRANSFORMERS_KEY, sums)
