"""The manual's samples give what their pages say, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from sentence_transformers import SentenceTransformer

import wlra_compress as wlra
from tests.models import assert_near, examples, mlp
from tests.processes import ROOT
from tests.test_recipes import tiny_encoder
from wlra_compress.cli import main
from wlra_compress.layers import saved_bytes, stored_bytes

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def accuracy(model, split):
    return (model(split.inputs).argmax(1) == split.labels).float().mean()


def stored(model):
    return sum(parameter.numel() for parameter in model.parameters())


def check_api(names):
    assert names["stats"]["0"].fisher.min() > 0
    assert [layer.rank for layer in names["report"].layers] == [5, None]


def check_bytes(names):
    model, held_out, result = names["model"], names["held_out"], names["result"]
    assert 20 <= result.report.shrink < 20 / 0.98
    assert names["capped"].report.bytes_after <= 20_000
    assert [layer.bits for layer in names["factors"].report.layers] == [(4, 4), (4, 4), ()]
    assert accuracy(result.model, held_out) >= accuracy(model, held_out) - 0.02 > 0.9


def check_choosing(names):
    model, held_out = names["model"], names["held_out"]
    for name, keep in [("result", 0.2), ("quarter", 0.25)]:
        assert 0.95 * keep < names[name].report.kept <= keep
        assert stored(names[name].model) == names[name].report.parameters_after
    assert stored(names["smallest"].model) < stored(names["quarter"].model)
    for name in ("result", "quarter", "smallest"):
        assert accuracy(names[name].model, held_out) >= accuracy(model, held_out) - 0.01 > 0.9


def check_deployment(names):
    model, held_out, report = names["model"], names["held_out"], names["result"].report
    assert report.multiply_adds_after <= 0.25 * report.multiply_adds_before
    assert accuracy(names["result"].model, held_out) >= accuracy(model, held_out) - 0.02 > 0.9
    assert Path("small.onnx").stat().st_size < report.bytes_before / 5


def check_hugging_face(names):
    result, small, batch = names["result"], names["small"].eval(), names["batches"][0]
    assert 4 <= result.report.shrink < 4.1
    assert small.lm_head.reference is small.transformer.wte.reference
    assert_near(wlra.load("small-gpt2")(**batch).logits, result.model.eval()(**batch).logits)
    models = names["merged"].eval(), result.model
    merged, untuned = (model(**batch, labels=batch["input_ids"]).loss for model in models)
    assert merged < untuned
    assert names["tokens"].shape == (1, 32 + 5)


def check_matrices(names):
    A, W, W2 = names["A"], names["W"], names["W2"]

    def loss(matrix, weights):
        return np.linalg.norm(weights * (A - matrix))

    def truncated(rank):
        u, s, vh = np.linalg.svd(A, full_matrices=False)
        return u[:, :rank] * s[:rank] @ vh[:rank]

    assert loss(names["fit"].to_dense(), W) < loss(truncated(5), W)
    assert names["completion"].rank == 5
    assert np.std(names["table"] - A) < 1
    assert np.std(names["new_rows"] - A[150:]) < 1.2
    assert names["y"] == pytest.approx(names["fit"].to_dense().sum(1))
    assert names["seeded"].losses[-1] == pytest.approx(loss(names["seeded"].to_dense(), W))
    assert names["certificate"].weight_rank == 2
    assert 0 < names["certificate"].lower_bound <= loss(truncated(5), W2)
    assert loss(names["received"].to_dense(), W2) ** 2 <= 1.5 * loss(truncated(2), W2) ** 2
    assert names["row_sums"].shape == (names["n"],)
    assert names["row_sums"].isfinite().all()
    tail = np.linalg.norm(np.linalg.svd(W * A, compute_uv=False)[5:])
    assert loss(names["shard"].to_dense(), W) == pytest.approx(tail, rel=1e-3)


def check_models(names):
    result = names["result"]
    assert [layer.name for layer in result.report.layers] == ["weight_ih_l0", "weight_hh_l0"]
    assert stored(result.model) < 0.55 * stored(names["model"])


def check_training(names):
    model, optimizer = names["model"], names["optimizer"]
    assert stored(model) <= 0.25 * (64 * 256 + 256 * 128) + 256 + 128 + 129 * 10
    assert set(optimizer.param_groups[0]["params"]) == set(model.parameters())
    assert set(optimizer.state) == set(model.parameters())
    assert accuracy(model, names["load_dataset"]("digits").test) > 0.8
    for loaded in (names["fresh"], names["restored"].net):
        assert stored(loaded) < 0.3 * stored(names["build_mlp"]([64, 256, 128, 10]))
        assert accuracy(loaded, names["load_dataset"]("digits").test) > 0.8
    assert sum(name.endswith("latent.values") for name, _ in names["small"].named_parameters()) > 2
    assert stored(names["smaller"].model) < 0.6 * stored(model)


CHECKS = {
    "api.md": check_api,
    "bytes.md": check_bytes,
    "choosing.md": check_choosing,
    "deployment.md": check_deployment,
    "hugging-face.md": check_hugging_face,
    "matrices.md": check_matrices,
    "models.md": check_models,
    "training.md": check_training,
}


@pytest.mark.parametrize("name", sorted({page.name for page in PAGES if samples(page)} | {*CHECKS}))
def test_the_samples_of_a_page_run_in_order_and_give_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (page,) = (page for page in PAGES if page.name == name)
    names = {"__name__": "__main__"}
    for sample in samples(page):
        exec(compile(sample, name, "exec"), names)
    assert name in CHECKS, f"Add a check of the samples of {name} to CHECKS."
    CHECKS[name](names)


def test_the_readmes_sample_runs_on_a_users_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample = re.findall(r"^```py\n(.*?)^```", PAGES[0].read_text(), re.DOTALL | re.MULTILINE)[0]
    inputs = examples()[0]
    names = {"model": mlp(), "batches": inputs.split(32)}
    exec(sample, names)
    small = wlra.load("small", mlp())
    saved = load_file("small/model.safetensors")
    assert 8 * sum(tensor.nbytes for tensor in saved.values()) <= 4 * stored(mlp())
    assert torch.equal(small(inputs), names["result"].model(inputs))


def test_the_readmes_sentence_encoder_runs_on_packed_weights(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, lines = tiny_encoder()
    SentenceTransformer(model, device="cpu").save("dense", create_model_card=False)
    found = re.search(
        r"^wlra compress sentence\S+ (.*?)\n```\n\n```py\n(.*?)^```",
        PAGES[0].read_text(),
        re.DOTALL | re.MULTILINE,
    )
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["compress", "dense", *found[1].replace("texts.txt", lines).split()])
    exec(found[2].replace("texts.txt", lines), names := {})
    dense, texts = SentenceTransformer("dense", device="cpu"), Path(lines).read_text().splitlines()
    assert (
        dense.similarity_pairwise(dense.encode(texts), names["encoder"].encode(texts)).min() > 0.9
    )
    assert stored_bytes(names["encoder"]) < stored_bytes(dense) / 4


def test_the_readmes_commands_run_as_typed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = re.search(r"/wlra (.*)", (ROOT / "Makefile").read_text())[1]
    # The recipes for MNIST would download their data.
    top = PAGES[0].read_text().split("\n## ")[0]
    lines = re.findall(r"^wlra (?!.*mnist)(.*)", top, re.MULTILINE)
    for line in (demo, *lines):
        with pytest.raises(SystemExit, match=r"^0$"):
            main(line.split())
    assert stored_bytes(wlra.load("runs/demo/dense")) >= 50 * saved_bytes(wlra.load("small"))


def test_every_link_leads_to_a_file_and_a_heading():
    links = [
        (page, *link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    ]
    assert links
    for page, name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), f"{page.name} links to {name}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert anchor in slugs, f"{page.name} links to {name}#{anchor}"
