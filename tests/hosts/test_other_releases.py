"""Whatever another library renames, dense models work, and ours work or are refused."""

import json
import subprocess
import sys

import pytest
import torch
from huggingface_hub import ModelHubMixin, PyTorchModelHubMixin
from safetensors.torch import save_file
from torch import nn

from tests.hosts.uses import ROWS, USES, Net, save_models

REFUSED = {
    "arguments": {"load_in_diffusers", "load_and_save_in_transformers", "attach_and_merge_lora"},
}
REFUSED["functions"] = REFUSED["arguments"] | {"load_and_save_with_the_mixin"}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    home = tmp_path_factory.mktemp("saved")
    for folder in (home / "dense", home / "compressed"):
        save_models(folder, compressed=folder.name == "compressed")
        for use in USES:
            torch.save(use(folder).detach(), folder / f"{use.__name__}.pt")
    return home


@pytest.mark.parametrize("renamed", REFUSED)
def test_a_release_with_other_names(renamed, saved, request):
    command = [sys.executable, "-m", "tests.hosts.in_other_release", renamed, saved]
    run = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout.splitlines()[-1])
    names = [use.__name__ for use in USES]
    assert found["dense"] == dict.fromkeys(names, "right")
    assert found["compressed"] == {
        n: "refused" if n in REFUSED[renamed] else "right" for n in names
    }


def test_a_dense_file_may_have_keys_that_end_like_ours(tmp_path):
    (model := Net()).save_pretrained(tmp_path)
    extra = {"0.left": torch.ones(24, 3), "0.right": torch.ones(3, 24)}
    save_file(model.state_dict() | extra, tmp_path / "model.safetensors")
    assert torch.equal(Net.from_pretrained(tmp_path)(ROWS), model(ROWS))


def test_the_mixin_still_serves_a_holder_that_is_no_module(tmp_path):
    class Holder(PyTorchModelHubMixin):
        module = nn.Linear(2, 2)

    Holder().save_pretrained(tmp_path)
    assert (tmp_path / "model.safetensors").exists()


def test_the_override_of_a_later_base_class_is_not_hidden(tmp_path):
    class Own(ModelHubMixin):
        def save_pretrained(self, folder):
            return "own"

    class Model(Net, Own):
        pass

    assert Model().save_pretrained(tmp_path) == "own"
