"""The source of a GGUF job: the model, the file that it is laid out as, and the size."""

from dataclasses import dataclass, replace
from pathlib import Path

from wlra_compress.deploy.gguf.model import GgufModel
from wlra_compress.deploy.gguf.presets import PRESETS, nearest_preset, preset_bytes
from wlra_compress.deploy.gguf.template import HOW_TO_GET_ONE, Template
from wlra_compress.errors import Error, check_number
from wlra_compress.files import check_not_input
from wlra_compress.hosts.transformers.stored import StoredModel
from wlra_compress.hosts.transformers.streaming import CheckpointSource
from wlra_compress.options import Size
from wlra_compress.storage.folder import UNFINISHED, checksum
from wlra_compress.text import choose, parse_bytes


@dataclass
class GgufSource(CheckpointSource):
    """A GGUF file, or a checkpoint whose GGUF file is at `template_path`."""

    template_path: Path | None
    like: str | None
    """A preset of llama-quantize, as the size."""

    def __post_init__(self) -> None:
        if [self.like, self.size.max_bytes, self.size.shrink].count(None) != 2:
            raise Error("Give exactly one size: `like=Q4_K_M`, `max_bytes` or `shrink`.")
        if self.out.is_dir():
            raise Error(f"{self.out} is a folder. Pass the name of a new file as `out`.")
        self.template = self._read_template()
        self.limit = self._bytes_allowed()
        self.preset = self.like or nearest_preset(self.template, self.limit)
        # llama.cpp has no place for a new bias, nor for the gains that distilling tunes.
        self.size = Size(max_bytes=self.limit, distill_epochs=0)
        self.solving = replace(self.solving, biases=False)
        super().__post_init__()

    def _read_template(self) -> Template:
        path = self.template_path or Path(self.name)
        if self.template_path and Path(self.name).is_file():
            raise Error(
                f"`template` goes with a Hugging Face folder or name, and {self.name} is neither. "
                "A GGUF file needs none."
            )
        if not path.is_file():
            fix = "" if self.template_path else " A folder or a name needs that as its `template`."
            raise Error(f"{path} is no file. {HOW_TO_GET_ONE}.{fix}")
        check_not_input(self.out, path)
        return Template(path)

    def _bytes_allowed(self) -> int:
        if self.like is not None:
            self.like = choose("like", str(self.like), PRESETS)
            return preset_bytes(self.template, self.like)
        if self.size.max_bytes is not None:
            return parse_bytes("max_bytes", self.size.max_bytes)
        return int(self.template.path.stat().st_size / check_number("shrink", self.size.shrink))

    def open(self) -> StoredModel:
        if self.template_path:
            return super().open()
        self.stored = GgufModel(self.template)
        return self.stored

    def checksums(self) -> dict[str, str]:
        own = {"template": checksum(self.template_path)} if self.template_path else {}
        return super().checksums() | own | {"preset": self.preset}

    def work_folder(self) -> Path:
        return self.out.with_name(self.out.name + UNFINISHED)
