"""`load` takes a name on the Hub. These tests use a cache of their own, and no network."""

import hashlib

import pytest
import torch

import wlra_compress as wlra
from tests.hosts.families import logits, small

constants = pytest.importorskip("huggingface_hub.constants")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    return tmp_path / "hub"


def publish(folder, repository):
    """Lay out `folder` as a download does, and return its snapshot."""
    snapshot = repository / "snapshots" / (commit := "a" * 40)
    for part in (snapshot, repository / "blobs", repository / "refs"):
        part.mkdir(parents=True)
    (repository / "refs/main").write_text(commit)
    for file in list(folder.iterdir()):
        name = hashlib.sha256(file.read_bytes()).hexdigest()
        file.rename(repository / "blobs" / name)
        (snapshot / file.name).symlink_to(f"../../blobs/{name}")
    return snapshot


@pytest.mark.parametrize(
    "save", [wlra.save, lambda m, f: m.save_pretrained(f, max_shard_size="5KB")]
)
def test_a_name_or_its_snapshot_opens(save, cache, tmp_path):
    save(model := small("llama", "packed"), tmp_path / "made")
    snapshot = publish(tmp_path / "made", cache / "models--owner--small")
    for place in (snapshot, "owner/small"):
        assert torch.equal(logits(wlra.load(place)), logits(model))


def test_an_unknown_name_and_a_link_out_of_the_cache_are_refused(cache, tmp_path):
    with pytest.raises(wlra.Error, match="no folder owner/absent, and no such model"):
        wlra.load("owner/absent")
    wlra.save(small("llama", "rank"), tmp_path / "made")
    weights = publish(tmp_path / "made", cache / "models--owner--small") / "model.safetensors"
    elsewhere = weights.resolve().rename(tmp_path / "elsewhere")
    weights.unlink()
    weights.symlink_to(elsewhere)
    with pytest.raises(wlra.Error, match="leaves its folder"):
        wlra.load("owner/small")


def test_a_mistyped_folder_is_not_put_down_to_the_network_alone(cache):
    with pytest.raises(wlra.Error, match="There is no folder 'smal'"):
        wlra.predict("smal", ["A text."])
