"""The file holds the model that the job measured, in the template's layout and within its size."""

import itertools
import sys
from dataclasses import replace

import gguf
import pytest
import torch
from safetensors.torch import save_file

import wlra_compress as wlra
from tests.deploy.gguf.templates import prepared, types_of, with_weights_of, write_template
from tests.pipeline.streaming.stored import batches, saved
from tests.pipeline.streaming.test_resuming import cut_off_after
from wlra_compress.deploy.gguf import search
from wlra_compress.deploy.gguf.job import compress_gguf
from wlra_compress.deploy.gguf.template import Template
from wlra_compress.deploy.gguf.types import TYPES
from wlra_compress.pipeline.streaming.sweeps import Sweeps

WEIGHTS = "in/model.safetensors"
DATA, (HELD,) = batches(count=2), batches(count=1, seed=1)


@pytest.fixture(autouse=True)
def _few_bands(monkeypatch):
    monkeypatch.setattr(search, "_BANDS", 2)


def compress(folder, out="out.gguf", template="f16.gguf", data=DATA, **options):
    options = {"held_out": [HELD], "progress": False} | options
    return compress_gguf(folder / "in", data, folder / out, template=folder / template, **options)


def metadata(path):
    fields = gguf.GGUFReader(path).fields.items()
    return {k: (f.types, f.contents()) for k, f in fields if not k.startswith("GGUF.")}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("llama", {"attention_bias": True, "pad_token_id": 0}),
        ("llama", {"tie_word_embeddings": True, "dtype": torch.bfloat16, "half": "BF16"}),
        ("gpt2", {}),
        ("mixtral", {}),
        ("llama4", {}),
        ("deepseek", {}),
        ("qwen3.5", {}),
    ],
)
@torch.no_grad()
def test_the_file_decodes_to_the_model_that_was_measured(tmp_path, name, changes):
    model, template = prepared(tmp_path, name, **changes)
    result = compress(tmp_path, shrink=2, dtype="float32")
    limit, size = template.stat().st_size / 2, (tmp_path / "out.gguf").stat().st_size
    assert 0.97 * limit < size == result.bytes_after <= limit
    found = [
        float(m(**HELD).loss)
        for m in (model.float(), with_weights_of(tmp_path / "out.gguf", model))
    ]
    assert result.losses == pytest.approx(found, rel=1e-3 if "dtype" in changes else 1e-5)
    assert 0 < result.output_change < 0.25
    old, new = types_of(template), types_of(tmp_path / "out.gguf")
    assert list(old) == list(new) and {(r.name, r.kind) for r in result.layers} < new.items()
    exact = {key for key in old if old[key] == "F32" and key != "position_embd.weight"}
    assert exact == {key for key in new if new[key] == "F32"}
    rearranged = [k for k in new if any(part in k for part in ("_exps", "attn_k_b", "ssm_out"))]
    assert not {new[key] for key in rearranged} & {"F16", "BF16"}
    assert len({*new.values()} - {"F32", "F16", "BF16"}) > 1, "the allocator mixes types"
    before, after = metadata(template), metadata(tmp_path / "out.gguf")
    assert {key: after[key] for key in before} == before
    assert after.keys() - before.keys() == {"general.file_type", "general.quantization_version"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["f16.gguf", "in", "out.gguf"]


def test_each_width_gets_only_the_types_that_it_allows(tmp_path):
    prepared(tmp_path, hidden_size=32, intermediate_size=256, head_dim=20)
    with pytest.raises(wlra.Error, match=r"out of reach.* takes [\d,]+ bytes") as refusal:
        compress(tmp_path, max_bytes="10KB")
    least = int(str(refusal.value).split("takes ")[1].split()[0].replace(",", ""))
    result = compress(tmp_path, max_bytes=least)
    by_width = {(row.shape[1], row.kind) for row in result.layers}
    assert by_width - {(32, "Q4_0"), (32, "IQ4_NL")} == {(256, "Q2_K"), (40, "F16")}
    assert least - 128 <= result.bytes_after <= least


def test_the_file_is_about_as_fast_as_the_preset(tmp_path, monkeypatch):
    prepared(tmp_path, tie_word_embeddings=True)

    def time(report):
        return sum(row.parameters_after * TYPES[row.kind].picoseconds for row in report.layers)

    usual = compress(tmp_path, like="q5_0")
    # The best types for these bytes become slow, all but the preset's own.
    for label in {row.kind for row in usual.layers} - {"Q5_0", "Q8_0"}:
        monkeypatch.setitem(TYPES, label, replace(TYPES[label], picoseconds=200))
    embedding, *others = (row.parameters_after for row in usual.layers)
    preset = embedding * TYPES["Q8_0"].picoseconds + sum(others) * TYPES["Q5_0"].picoseconds
    assert time(compress(tmp_path, like="q5_0")) < 1.07 * preset < time(usual)


def test_more_bytes_do_better(tmp_path):
    _, template = prepared(tmp_path)
    small, large, whole = (compress(tmp_path, shrink=1 / share) for share in (0.42, 0.6, 2))
    assert small.output_change > 3 * large.output_change > whole.output_change == 0
    assert types_of(tmp_path / "out.gguf") == types_of(template)


def test_what_is_ignored_or_not_loaded_stays_and_is_reported(tmp_path):
    model, template = prepared(tmp_path)
    save_file(model.state_dict() | {"mtp.fc": (extra := torch.randn(4, 32))}, tmp_path / WEIGHTS)
    write_template(model, template, change=lambda t: t | {"extra.weight": extra})
    result = compress(tmp_path, shrink=1.6, ignore="lm_head")
    assert "output.weight: ignored" in str(result) and "extra.weight: the model has" in str(result)
    for name in ("output.weight", "extra.weight"):
        assert torch.equal(
            Template(template).read(name), torch.tensor(data_of(tmp_path / "out.gguf", name))
        )


def data_of(path, name):
    return next(tensor.data for tensor in gguf.GGUFReader(path).tensors if tensor.name == name)


def test_bad_input_is_refused_before_any_work(tmp_path, monkeypatch):
    model, template = prepared(tmp_path, attention_bias=True)
    monkeypatch.setattr(Sweeps, "forward", lambda _: pytest.fail("work began"))

    def nudged(name):
        def change(tensors):
            (tensor := tensors[name].clone()).view(-1)[-1] += 0.01
            return tensors | {name: tensor}

        return write_template(model, tmp_path / name, change=change)

    (tmp_path / "cut").write_bytes(template.read_bytes()[:-100])
    templates = {
        "other weights: its 'blk.1.ffn_up.weight'": nudged("blk.1.ffn_up.weight"),
        "other weights: its 'blk.0.attn_k.bias'": nudged("blk.0.attn_k.bias"),
        "other weights|no matrix": write_template(saved(tmp_path / "b", "gpt2"), tmp_path / "gpt2"),
        "quantized already, to Q8_0": write_template(model, tmp_path / "q8", "Q8_0"),
        "no 16-bit tensors": write_template(model, tmp_path / "f32", "F32"),
        "Could not read .*cut as a GGUF": "cut",
        "Could not read .*json as a GGUF": "in/config.json",
        "is no file": "missing",
    }
    for words, path in templates.items():
        with pytest.raises(wlra.Error, match=f"({words}).*convert_hf_to_gguf"):
            compress(tmp_path, template=path, shrink=2)
    calls = {
        "exactly one size": {},
        "Give exactly one": {"shrink": 2, "like": "Q4_0"},
        "Q4_K_X.* is unknown.*Q4_K_M": {"like": "Q4_K_X"},
        "replace the input .*f16": {"shrink": 2, "out": "f16.gguf"},
        "replace the input .*in,": {"shrink": 2, "out": "in/config.json"},
        "is a folder": {"shrink": 2, "out": "in"},
    }
    for words, options in calls.items():
        with pytest.raises(wlra.Error, match=words):
            compress(tmp_path, **options)
    with pytest.raises(wlra.Error, match="first write it with save_pretrained"):
        compress_gguf(model, DATA, tmp_path / "out.gguf", template=template, shrink=2)
    saved(tmp_path / "one" / "in", num_hidden_layers=1)
    with pytest.raises(wlra.Error, match=r"cannot be cut.*Use llama-quantize"):
        compress(tmp_path / "one", template=template, shrink=2)
    monkeypatch.setitem(sys.modules, "gguf", None)
    with pytest.raises(wlra.Error, match=r"pip install .*\[gguf\]"):
        compress(tmp_path, shrink=2)
    assert not list(tmp_path.glob("out*"))


def test_cut_off_again_and_again_it_ends_with_the_same_bytes(tmp_path, monkeypatch):
    model, _ = prepared(tmp_path, tie_word_embeddings=True)
    expected, out = compress(tmp_path, "whole.gguf", shrink=2), tmp_path / "out.gguf"
    out.write_bytes(b"older")
    for runs in itertools.count():
        cut_off_after(20, monkeypatch)
        try:
            result = compress(tmp_path, shrink=2)
            break
        except KeyboardInterrupt as stop:
            assert "Run the same again" in stop.__notes__[0] and runs < 12
        assert out.read_bytes() == b"older"
        if not runs:
            write_template(model, tmp_path / "other.gguf", change=lambda t: dict(sorted(t.items())))
            with pytest.raises(wlra.Error, match="unfinished job with other max_bytes"):
                compress(tmp_path, shrink=2.1)
            with pytest.raises(wlra.Error, match="unfinished job with other template"):
                compress(tmp_path, template="other.gguf", shrink=2)
    assert runs >= 2 and result.losses == expected.losses
    assert out.read_bytes() == (tmp_path / "whole.gguf").read_bytes()
