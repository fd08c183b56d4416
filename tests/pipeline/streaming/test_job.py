"""A streamed job gives what compressing in memory does, from one part of the weights at a time."""

import json

import pytest
import torch
import transformers

import wlra_compress as wlra
from tests.pipeline.streaming.stored import assert_same_files, batches, saved, tensors_of
from tests.processes import run_processes
from wlra_compress.pipeline.streaming import forecast, parts

pytestmark = pytest.mark.filterwarnings("ignore::wlra_compress.OutputChangeWarning")
CASES = [
    ("llama", {"shrink": 6}),
    ("llama", {"shrink": 8, "entropy": True}),
    ("llama", {"keep": 0.5}),
    ("gpt2", {"bits": 4}),
    ("bert", {"shrink": 2.5, "ignore": "*.layer.0.*"}),
    ("t5", {"shrink": 5}),
    ("mixtral", {"shrink": 5}),
]


@torch.no_grad()
def change(small, dense, data):
    found, expected = (torch.cat([m(**b).logits.flatten() for b in data]) for m in (small, dense))
    return float((found - expected).float().norm() / expected.float().norm())


@pytest.mark.parametrize(("name", "size"), CASES)
def test_it_is_as_good_as_in_memory_and_opens_both_ways(tmp_path, name, size):
    dense, data, test = saved(tmp_path / "in", name), batches(name), batches(name, 2, seed=1)
    options = size | ({} if "keep" in size else {"distill_epochs": 0})
    out = tmp_path / "out"
    result = wlra.compress_checkpoint(tmp_path / "in", data, out, held_out=test, **options)
    whole = wlra.compress(dense, data, held_out=test, **options)
    assert result.report.output_change == pytest.approx(whole.report.output_change, rel=0.1)
    assert change(result.model, dense, test) == pytest.approx(
        change(whole.model, dense, test), rel=0.1
    )
    assert [row.name for row in result.report.layers] == [row.name for row in whole.report.layers]
    assert result.report.bytes_before == whole.report.bytes_before
    assert result.report.bytes_after == sum(t.nbytes for t in tensors_of(out).values())
    if "shrink" in size:
        assert size["shrink"] <= result.report.shrink < 1.03 * size["shrink"]
    assert change(type(dense).from_pretrained(out), result.model, test) == 0
    assert change(wlra.load(out, saved(tmp_path / "other", name, seed=1)), result.model, test) == 0
    with torch.no_grad():
        losses = [sum(m(**b).loss for b in test).item() / 2 for m in (dense, result.model)]
    assert result.losses == pytest.approx(losses, rel=1e-4)
    assert not [path for path in out.iterdir() if path.name.startswith(".")]


@pytest.mark.parametrize("entropy", [False, True])
def test_a_bfloat16_model_is_counted_and_saved_so_whatever_it_works_in(tmp_path, entropy):
    dense = saved(tmp_path / "in", dtype=torch.bfloat16, tie_word_embeddings=True)
    options = {"shrink": 3, "entropy": entropy, "dtype": "float32"}
    result = wlra.compress_checkpoint(tmp_path / "in", batches(), tmp_path / "out", **options)
    assert 3 <= result.report.shrink < 3.1 and result.model.dtype == torch.bfloat16
    assert torch.float32 not in {
        t.dtype for t in tensors_of(tmp_path / "out").values() if t.numel()
    }
    assert change(result.model, dense, batches(seed=1)) < 0.2
    assert "Distilling was tried" in str(result.report)


def test_at_most_one_block_is_ever_in_memory(tmp_path, monkeypatch):
    saved(tmp_path / "in")
    fill, known, most = parts.Part._fill, {}, []

    def is_loaded(part):
        return bool(part.name) and any(t.ndim > 1 and t.stride(0) for t in part.tensors.values())

    def counting(part, *arguments):
        fill(part, *arguments)
        known[part.name] = part
        most.append(sum(map(is_loaded, known.values())))

    monkeypatch.setattr(parts.Part, "_fill", counting)
    wlra.compress_checkpoint(tmp_path / "in", batches(), tmp_path / "out", bits=4)
    assert len(known) == 4 and max(most) == 1


def test_it_says_what_it_needs_and_refuses_what_cannot_fit(tmp_path, monkeypatch, capsys):
    saved(tmp_path / "in")
    given = tmp_path / "in", batches(), tmp_path / "out"
    with pytest.raises(wlra.Error, match="out of reach"):
        wlra.compress_checkpoint(*given, shrink=5000)
    assert "Streaming 3 blocks. That needs about" in capsys.readouterr().err
    with pytest.raises(wlra.Error, match="Pass max_memory="):
        wlra.compress_checkpoint(*given, shrink=5, max_memory=100)
    with pytest.raises(wlra.Error, match="max_drop cannot be streamed"):
        wlra.compress_checkpoint(*given, max_drop=0.1)
    with pytest.raises(wlra.Error, match=r"cannot choose a size.*shrink=4"):
        wlra.compress_checkpoint(*given)
    for name, value in {"method": "svd", "loss": torch.dist, "batch_dim": 1}.items():
        with pytest.raises(wlra.Error, match=f"{name} cannot be streamed"):
            wlra.compress_checkpoint(*given, shrink=5, **{name: value})
    monkeypatch.setattr(forecast, "free_disk", lambda _: 10**4)
    with pytest.raises(wlra.Error, match=r"of disk at .* 10 KB are free"):
        wlra.compress_checkpoint(*given, shrink=5)
    monkeypatch.setattr(forecast, "free_bytes", lambda _: 10**4)
    with pytest.raises(wlra.Error, match="largest part of the model needs about"):
        wlra.compress_checkpoint(*given, shrink=5)
    assert not (tmp_path / "out").exists()


def test_statistics_that_the_disk_has_no_room_for_are_gathered_again(tmp_path, monkeypatch):
    saved(tmp_path / "in")
    wlra.compress_checkpoint(tmp_path / "in", batches(), tmp_path / "kept", shrink=6)
    monkeypatch.setattr(forecast.Forecast, "spare_disk", lambda *_: 0)
    wlra.compress_checkpoint(tmp_path / "in", batches(), tmp_path / "again", shrink=6)
    assert_same_files(tmp_path / "kept", tmp_path / "again")


def test_files_that_are_not_a_whole_model_are_refused(tmp_path):
    saved(source := tmp_path / "in")
    with pytest.raises(wlra.Error, match="would replace the input"):
        wlra.compress_checkpoint(source, batches(), source, bits=4)
    config = json.loads((source / "config.json").read_text())
    changes = {"has no weights for": {"num_hidden_layers": 4}, "asks for": {"vocab_size": 9}}
    for message, fields in changes.items():
        (source / "config.json").write_text(json.dumps(config | fields))
        with pytest.raises(wlra.Error, match=message):
            wlra.compress_checkpoint(source, batches(), tmp_path / "out", bits=4)
    next(source.glob("model-*")).unlink()
    with pytest.raises(wlra.Error, match="lacks its shard"):
        wlra.compress_checkpoint(source, batches(), tmp_path / "out", bits=4)


def test_a_model_that_cannot_be_cut_is_refused(tmp_path):
    saved(tmp_path / "in", "albert")
    with pytest.raises(wlra.Error, match="no list of two or more different blocks"):
        wlra.compress_checkpoint(tmp_path / "in", batches(), tmp_path / "out", bits=4)


def stream_a_share(rank, count, folder):
    options = {"shrink": 6, "held_out": batches(count=1, seed=1) * (not rank)}
    wlra.compress_checkpoint(folder / "in", batches()[rank::count], folder / "shared", **options)


def test_processes_share_the_batches(tmp_path):
    dense, test = saved(tmp_path / "in"), batches(seed=1)
    run_processes(stream_a_share, 2, tmp_path)
    alone = wlra.compress_checkpoint(
        tmp_path / "in", batches(), tmp_path / "alone", shrink=6, held_out=False
    )
    shared = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "shared")
    assert change(shared, dense, test) == pytest.approx(change(alone.model, dense, test), rel=0.1)
