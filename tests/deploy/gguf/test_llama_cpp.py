"""llama.cpp computes with our files what torch does with the weights that they hold."""

import re
import shutil
import subprocess
from itertools import cycle

import gguf
import pytest
import torch

from tests.deploy.gguf.templates import prepared, with_weights_of
from tests.pipeline.streaming.stored import batches
from wlra_compress.deploy.gguf.job import compress_gguf
from wlra_compress.deploy.gguf.packing import pack
from wlra_compress.deploy.gguf.presets import PRESETS, preset_types
from wlra_compress.deploy.gguf.template import Template
from wlra_compress.deploy.gguf.types import TYPES
from wlra_compress.quantization import Weighting

pytestmark = pytest.mark.skipif(not shutil.which("llama-results"), reason="needs llama.cpp")


@torch.no_grad()
def assert_runs_as_in_torch(path, dense):
    """llama.cpp rounds its inputs, so it need only be far nearer than the dense model is."""
    command = ["llama-results", "-m", path, "-p", "Hello there", "-t", "1", "-dev", "none"]
    command += ["-o", out := path.with_name("results.gguf")]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    results = {tensor.name: torch.tensor(tensor.data) for tensor in gguf.GGUFReader(out).tensors}
    ours, original = (
        m(results["tokens"].view(1, -1)).logits for m in (with_weights_of(path, dense), dense)
    )
    assert (results["logits"].view_as(ours) - ours).norm() < 0.25 * (original - ours).norm()


@pytest.mark.parametrize("name", ["llama", "gpt2"])
def test_a_jobs_file(tmp_path, name):
    model, template = prepared(tmp_path, name)
    given = tmp_path / "in", batches(count=1), tmp_path / "out.gguf"
    compress_gguf(*given, template=template, shrink=2.3, held_out=False)
    assert_runs_as_in_torch(tmp_path / "out.gguf", model)


@pytest.mark.parametrize(
    "changes",
    [
        {"hidden_size": 256, "num_attention_heads": 4, "intermediate_size": 96},
        {"hidden_size": 32, "intermediate_size": 256, "tie_word_embeddings": True},
    ],
)
def test_each_preset_has_the_types_of_llama_quantize(tmp_path, changes):
    _, path = prepared(tmp_path, num_hidden_layers=17, **changes)
    template = Template(path)
    # The types of these depend on an importance matrix.
    for preset in {*PRESETS} - {"IQ4_NL", "IQ4_XS", "Q2_K_S"}:
        command = ["llama-quantize", "--dry-run", path, preset]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stderr
        theirs = dict(re.findall(r"\] (\S+) .*-> .* MIB \((\w+)\)", printed.upper()))
        assert {n.upper(): k.label for n, k in preset_types(template, preset).items()} == theirs


def test_a_file_with_every_type(tmp_path):
    model, path = prepared(tmp_path, hidden_size=256, intermediate_size=256, initializer_range=0.03)
    template = Template(path)
    kinds = dict(zip((n for n, t in template.types.items() if t == "F16"), cycle(TYPES.values())))
    assert len(kinds) >= len(TYPES)

    def new(name):
        if name not in kinds:
            return None
        sides = (Weighting.of(torch.ones(size)) for size in template.shapes[name])
        return pack(kinds[name], kinds[name].encode(template.read(name).float(), *sides).tensors)

    template.write(tmp_path / "out.gguf", kinds, new)
    assert_runs_as_in_torch(tmp_path / "out.gguf", model)
