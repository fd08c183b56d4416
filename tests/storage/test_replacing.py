"""A model replaces only files that we wrote, and leaves none of the model before it."""

import json
import sys

import pytest
import torch
import transformers

import wlra_compress as wlra
from tests.models import mlp
from tests.pipeline.streaming.stored import batches, saved
from wlra_compress.files import check_not_input, files_under
from wlra_compress.tensor_files import TensorFile

TEMPLATE = "additional_chat_templates/tool_use.jinja"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs links and sparse files")


def stream(source, out):
    data = batches(count=1)
    return wlra.compress_checkpoint(source, data, out, bits=8, distill_epochs=0, held_out=False)


@pytest.fixture
def streamed(tmp_path):
    saved(source := tmp_path / "in", num_hidden_layers=2)
    (source / TEMPLATE).parent.mkdir()
    (source / TEMPLATE).write_text("{{ tools }}")
    return stream(source, tmp_path / "out").folder


def test_a_streamed_folder_has_and_checks_named_chat_templates(streamed):
    assert (streamed / TEMPLATE).read_text() == "{{ tools }}"
    (streamed / TEMPLATE).write_text("{{ fools }}")
    with pytest.raises(wlra.Error, match=r"tool_use\.jinja has changed"):
        wlra.load(streamed)


def test_companions_stay_with_a_model_that_is_saved_back_and_go_with_it(streamed):
    (streamed / "notes.txt").write_text("mine")
    model = wlra.load(streamed)
    for save in (model.save_pretrained, lambda folder: wlra.save(model, folder)):
        save(streamed)
        assert (streamed / TEMPLATE).exists() and not list(streamed.glob("model-*"))
        transformers.AutoModelForCausalLM.from_pretrained(streamed)
    wlra.save(mlp(), streamed)
    left = {path.name for path in streamed.iterdir()}
    assert left == {"manifest.json", "model.safetensors", "notes.txt"}


def test_a_second_job_leaves_nothing_of_the_first_and_spares_the_users_files(streamed, tmp_path):
    (tmp_path / "in" / TEMPLATE).unlink()
    stream(tmp_path / "in", streamed)
    assert not (streamed / TEMPLATE).exists()
    for folder, text in ((tmp_path / "in", "the source's"), (streamed, "mine")):
        (folder / "chat_template.jinja").write_text(text)
    with pytest.raises(wlra.Error, match=r"chat_template\.jinja is not ours"):
        stream(tmp_path / "in", streamed)
    assert (streamed / "chat_template.jinja").read_text() == "mine"


def test_the_shards_of_a_dense_model_are_not_hidden_by_a_save(tmp_path):
    model = saved(tmp_path)
    before = files_under(tmp_path)
    with pytest.raises(wlra.Error, match=r"index\.json is not ours"):
        wlra.save(model, tmp_path)
    assert files_under(tmp_path) == before


@on_linux
def test_an_output_keeps_its_permissions_and_its_link(tmp_path):
    stats = wlra.calibrate(mlp(), torch.randn(8, 24))
    for name in ("stats", "model"):
        (tmp_path / name).symlink_to(f"real-{name}")
    files = [tmp_path / "real-stats", tmp_path / "real-model/model.safetensors"]
    for again in (False, True):
        stats.save(tmp_path / "stats")
        wlra.save(mlp(), tmp_path / "model")
        for file in files:
            assert (file.stat().st_mode & 0o777 == 0o604) == again
            file.chmod(0o604)
    assert (tmp_path / "stats").is_symlink() and (tmp_path / "model").is_symlink()


@on_linux
def test_an_input_is_known_under_any_name(tmp_path):
    (source := tmp_path / "source").mkdir()
    for name in ("blob", "other", "source/config.json", "source/small.gguf", "source/a.csv"):
        (tmp_path / name).touch()
    (source / "model.safetensors").symlink_to("../blob")
    (tmp_path / "link").symlink_to("source/config.json")
    for name in ("source", "source/config.json", "source/model.safetensors", "blob", "link"):
        with pytest.raises(wlra.Error, match="would replace the input"):
            check_not_input(tmp_path / name, None, "owner/name", source)
    for name in ("other", "source/new.json", "source/a.csv", "source/small.gguf"):
        check_not_input(tmp_path / name, source)


@on_linux
def test_a_shard_that_is_larger_than_memory_opens(tmp_path):
    size = 2**40
    entries = {
        "small": {"dtype": "U8", "shape": [8], "data_offsets": [0, 8]},
        "huge": {"dtype": "BF16", "shape": [size // 2], "data_offsets": [8, 8 + size]},
    }
    header = json.dumps(entries).encode()
    with (path := tmp_path / "sparse.safetensors").open("wb") as file:
        file.write(len(header).to_bytes(8, "little") + header + bytes(range(8)))
        file.truncate(file.tell() + size)
    try:
        assert TensorFile(path).read("small").tolist() == list(range(8))
    finally:
        path.unlink()
