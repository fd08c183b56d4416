import hashlib
import json
import random
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from safetensors.torch import load_file, save_file
from torch import nn

import wlra_compress as wlra
from tests.models import Wired, batched, examples, mlp, snapshot
from wlra_compress.storage.checkpoint import describe

FIXTURES = Path(__file__).parent / "format_1"


@pytest.fixture
def folder(tmp_path):
    wlra.save(
        wlra.compress(mlp(), batched(*examples()), rank=3, method="svd_w").model, tmp_path / "m"
    )
    return tmp_path / "m"


def edit(folder, change):
    """Change the manifest as a forger would, so that no checksum shows it."""
    weights, manifest = (
        folder / "model.safetensors",
        json.loads((folder / "manifest.json").read_text()),
    )
    weights.write_bytes(safetensors.torch.save(safetensors.torch.load(weights.read_bytes())))
    manifest["sha256"] = hashlib.sha256(weights.read_bytes()).hexdigest()
    change(manifest)
    (folder / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize(
    "options", [{}, {"method": "svd_w"}, {"method": "svd_w", "weight_rank": 2}, {"method": "svd"}]
)
def test_a_reloaded_model_is_identical_and_as_small_as_reported(options, tmp_path):
    (inputs, labels), state = examples(), None
    result = wlra.compress(mlp(bias=False), batched(inputs, labels), rank=3, **options)
    wlra.save(result.model, str(tmp_path))
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "manifest.json",
        "model.safetensors",
    ]
    for architecture in (None, mlp(bias=False), mlp(bias=False).to("meta")):
        state = torch.get_rng_state()
        assert torch.equal(wlra.load(tmp_path, architecture)(inputs), result.model(inputs))
        assert torch.equal(torch.get_rng_state(), state)
    summary = describe(tmp_path)
    assert summary["parameters"] == result.report.parameters_after
    assert 0 < summary["file_bytes"] - 4 * summary["parameters"] < 1200


def test_a_sequential_of_plain_modules_needs_no_architecture(tmp_path):
    body = nn.Sequential(nn.Linear(24, 20), nn.BatchNorm1d(20), nn.LeakyReLU(0.3), nn.Dropout())
    model = nn.Sequential(nn.Flatten(), body, nn.LayerNorm(20, bias=False), nn.Linear(20, 4))
    inputs = examples()[0].view(-1, 4, 6)
    model(inputs)
    small = wlra.compress(model, inputs, rank=3).model.eval()
    wlra.save(torch.compile(small), tmp_path)
    assert torch.equal(wlra.load(tmp_path)(inputs), small(inputs))
    wlra.save(Wired(None, net=small), tmp_path)
    with pytest.raises(wlra.Error, match="MyNet"):
        wlra.load(tmp_path)


def format_1_architecture():
    linears = (nn.Linear(12, 12) for _ in range(4))
    return nn.Sequential(nn.Conv2d(2, 3, 3, 2, 1), nn.Flatten(), *linears, nn.Linear(12, 2))


def test_format_1_opens_with_the_outputs_it_was_saved_with():
    expected = load_file(FIXTURES / "expected.safetensors")
    every_kind = wlra.load(FIXTURES / "every_kind", format_1_architecture())
    torch.testing.assert_close(every_kind(expected["images"]), expected["every_kind"])
    torch.testing.assert_close(wlra.load(FIXTURES / "mlp")(expected["rows"]), expected["mlp"])
    pytest.importorskip("transformers")
    torch.testing.assert_close(
        wlra.load(FIXTURES / "gpt2")(expected["ids"]).logits, expected["gpt2"]
    )


@pytest.mark.parametrize(
    ("architecture", "message"),
    [
        (lambda: mlp(24, 32, 29, 4), "'fc2'"),
        (lambda: mlp(24, 32, 28, 5), "'fc3.bias' is"),
        (lambda: mlp(24, 32, 28, 4, 4), "only the model has 'fc4.bias'"),
        (lambda: mlp(24, 32), "no such layer"),
    ],
)
def test_the_wrong_architecture_is_named_and_left_unchanged(folder, architecture, message):
    model = architecture()
    before = snapshot(model)
    with pytest.raises(wlra.Error, match=message):
        wlra.load(folder, model)
    assert snapshot(model) == before


@pytest.mark.parametrize("name", ["manifest.json", "model.safetensors"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(path.read_bytes()[:-9] + b"123456789"),
        lambda path: path.write_text("[" * 100_000),
        lambda path: save_file({"other": torch.ones(1)}, path),
        lambda path: path.unlink(),
        lambda path: path.symlink_to(path.rename(path.parents[1] / "outside")),
    ],
    ids=["cut off", "overwritten", "nested", "foreign", "missing", "link out"],
)
def test_a_damaged_file_is_named(folder, name, damage):
    damage(folder / name)
    with pytest.raises(wlra.Error, match=name):
        wlra.load(folder, mlp())


def first_child(manifest):
    return manifest["architecture"]["description"]["children"][0][1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(format_version=6), "Upgrade"),
        (lambda m: m["layers"][0].update(rank=2**30), "'fc1'"),
        (lambda m: m["layers"][0].update(kind="os.system"), "layers.0.kind"),
        (lambda m: m["aliases"].update(a="b"), "'b'"),
        (lambda m: first_child(m).update(type="Module"), "cannot be built"),
    ],
)
def test_a_wrong_manifest_is_refused(folder, change, message):
    edit(folder, change)
    with pytest.raises(wlra.Error, match=message):
        wlra.load(folder)


def test_a_manifest_cannot_ask_for_code(tmp_path):
    pytest.importorskip("transformers")
    wlra.save(wlra.load(FIXTURES / "gpt2"), tmp_path)
    (tmp_path / "planted.py").write_text("raise SystemExit")
    remote = {"auto_map": {"AutoModel": "planted.Model"}, "_attn_implementation": "planted"}
    edit(tmp_path, lambda m: m["architecture"]["description"]["config"].update(remote))
    config = wlra.load(tmp_path).config
    assert not hasattr(config, "auto_map")
    assert config._attn_implementation == "sdpa"
    edit(tmp_path, lambda m: m["architecture"]["description"].update({"class": "pipeline"}))
    with pytest.raises(wlra.Error, match="no model 'pipeline'"):
        wlra.load(tmp_path)


CAPPED = """
import resource, sys, transformers, wlra_compress as wlra
wlra.load(sys.argv[1])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(resource.getrusage(0)[:2])) + 30,) * 2)
for folder in sys.argv[2:]:
    try:
        wlra.load(folder)
    except wlra.Error as error:
        print("memory" if "MemoryError" in str(error) or "allocate" in str(error) else "refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")
def test_absurd_sizes_are_refused_under_a_cap_on_memory_and_time(folder, tmp_path):
    pytest.importorskip("transformers")
    edit(folder, lambda m: first_child(m)["arguments"].update(in_features=10**10))
    folders, model = [folder], wlra.load(FIXTURES / "gpt2")
    for key, size in [("n_layer", 10**6), ("num_labels", 10**9), ("vocab_size", 10**11), ("", 0)]:
        folders.append(tmp_path / f"absurd-{key}")
        wlra.save(model, folders[-1])
        edit(folders[-1], lambda m: m["architecture"]["description"]["config"].update({key: size}))  # noqa: B023
    with (folders[-1] / "manifest.json").open("ab") as file:
        file.truncate(2**33)
    command = [sys.executable, "-c", CAPPED, FIXTURES / "gpt2", *folders]
    child = subprocess.run(command, capture_output=True, text=True)
    assert child.stdout.split() == ["refused"] * 5, child.stderr


def slots(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from slots(node[key])


@pytest.mark.parametrize("name", ["every_kind", "mlp"])
def test_a_fuzzed_manifest_loads_or_is_refused(name, tmp_path):
    draw, refused = random.Random(0), 0
    odd = [
        None,
        True,
        -1,
        0,
        1,
        3,
        2**31,
        2**70,
        0.5,
        "",
        "0",
        "2.left",
        "structured",
        [],
        [[]],
        {},
    ]
    (tmp_path / "model.safetensors").write_bytes(
        (FIXTURES / name / "model.safetensors").read_bytes()
    )
    for _ in range(250):
        manifest = json.loads((FIXTURES / name / "manifest.json").read_text())
        node, key = draw.choice(list(slots(manifest)))
        if draw.random() < 0.2:
            del node[key]
        else:
            node[key] = draw.choice(odd)
        (tmp_path / "manifest.json").write_text(json.dumps(manifest))
        try:
            describe(tmp_path)
            wlra.load(tmp_path, format_1_architecture() if name == "every_kind" else None)
        except wlra.Error:
            refused += 1
    assert 150 < refused < 250


def test_a_buffer_that_the_saving_release_did_not_have_is_computed(tmp_path):
    hf = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    model = hf.BertModel(hf.BertConfig(num_hidden_layers=1, vocab_size=9, **sizes)).eval()
    ids = torch.randint(9, (2, 5))
    expected = model(ids).last_hidden_state
    del model.embeddings.position_ids
    wlra.save(model, tmp_path)
    assert torch.equal(wlra.load(tmp_path)(ids).last_hidden_state, expected)
