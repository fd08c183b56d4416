"""Tables, arrays, pictures and checkpoints on the command line, and what a folder remembers."""

import base64
import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from safetensors.torch import save_file
from torch import nn

from wlra_compress.recipe import build_mlp
from wlra_compress.tasks.pictures import prepared
from wlra_compress.tasks.readers.models import NamedModel

QUICK = "--set hidden=32 --set epochs=8 --set lr=0.01 --set shrink=3 --set distill_epochs=0"
NETS = """
from torch import nn
def build():
    return nn.Sequential(nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(16 * 4 * 6, 2))
"""


def quality(result):
    return result["scores"][-1]["quality"]


@pytest.fixture
def table(blobs):
    _, inputs, labels = blobs
    frame = pd.DataFrame(inputs.reshape(400, 16), columns=[f"f{n}" for n in range(16)])
    return frame.assign(label=labels)


@pytest.fixture
def photos(wlra):
    """Dark cats and bright dogs of 6 x 8 pixels, in class folders and as arrays."""
    pixels = np.random.default_rng(0).integers(100, size=(20, 6, 8, 3), dtype=np.uint8)
    pixels[10:] += 150
    for number, image in enumerate(pixels):
        (folder := Path("photos", "cat" if number < 10 else "dog")).mkdir(
            parents=True, exist_ok=True
        )
        Image.fromarray(image).save(folder / f"{number:02}.PNG")
    Path("photos/cat/._00.PNG").write_bytes(b"left by macOS")
    return pixels


@pytest.fixture
def cnn(wlra):
    Path("picture_nets.py").write_text(NETS)
    exec(NETS, names := {})
    torch.save((model := names["build"]()).state_dict(), "cnn.pt")
    return model


def test_a_table_of_features_feeds_a_trained_mlp(wlra, mlp, table):
    expected = quality(wlra.json(f"evaluate {mlp} --all --no-latency"))
    words = table.assign(label=table.label.map(dict(enumerate("abcd"))))
    for frame in (
        table,
        words.rename(columns={"label": "kind"}),
        table.assign(label=table.label + 1),
    ):
        frame.to_csv("a.csv", sep=";", decimal=",")
        result = wlra.json("evaluate mlp.pt --data a.csv --all --no-latency")
        assert quality(result) == expected
    assert "Features: 'f0', 'f1', 'f2' ... 'f15' (16 in all). Label: 'label'" in result["data"][0]
    table.drop(columns="label").to_csv("b.csv", index=False)
    assert wlra.json("compress mlp.pt --data b.csv --rank 3")["metric"] == "fidelity"
    table.assign(extra=0.5).to_csv("c.csv", index=False)
    assert "--feature-columns" in wlra.refusal("evaluate mlp.pt --data c.csv")
    table.assign(f3=np.nan).to_csv("d.csv", index=False)
    assert "16 inputs" in wlra.refusal("evaluate mlp.pt --data d.csv")


def test_two_rows_of_features_are_enough(wlra):
    torch.save(build_mlp([3, 16, 16, 2]).state_dict(), "mlp.pt")
    Path("two.csv").write_text("a,b,c,label\n0.3,0.1,2.5,1\n0.9,0.4,0.1,0\n")
    assert wlra.json("compress mlp.pt --data two.csv --rank 2")["metric"] == "accuracy"


def test_a_table_alone_ends_as_a_smaller_model_that_remembers_its_columns(wlra, table):
    table = table.assign(f0=1e4 * table.f0, label=table.label.map(dict(enumerate("wxyz"))))
    table.to_csv("kinds.csv", index=False)
    dense, small, *_ = wlra.json(f"run kinds.csv {QUICK}")["scores"]
    assert (3 * small["bytes"] <= dense["bytes"], small["quality"] > 0.9) == (True, True)
    assert (
        quality(wlra.json("evaluate runs/kinds --data kinds.csv --no-latency")) == small["quality"]
    )
    table[table.label > "x"].iloc[:, ::-1].to_csv("new.csv", index=False)
    assert quality(wlra.json("evaluate runs/kinds --data new.csv --all --no-latency")) > 0.9
    assert wlra.json("inspect runs/kinds")["preprocessing"]["class_names"] == [*"wxyz"]


def test_real_labels_make_a_regression(wlra, table):
    table = table.assign(label=5e4 + 1e3 * (table.f1 - table.f2))
    table.to_csv("prices.csv", index=False)
    result = wlra.json(f"run prices.csv {QUICK}")
    assert (result["metric"], result["scores"][1]["quality"] > 0.95) == ("r2", True)
    model, inputs = build_mlp([16, 24, 24, 1]), table.iloc[:, :16].to_numpy(np.float32)
    targets = model(torch.tensor(inputs)).detach().numpy()[:, 0] + 0.01 * inputs[:, 0]
    torch.save(model.state_dict(), "mlp.pt")
    np.savez("real.npz", x=inputs, y=targets)
    expected = 1 - np.square(0.01 * inputs[:, 0]).mean() / targets.var()
    found = quality(wlra.json("evaluate mlp.pt --data real.npz --all --no-latency"))
    assert found == pytest.approx(expected, abs=1e-4)
    assert wlra.json("compress mlp.pt --data real.npz --max-drop 5%")["report"]["drop"] <= 0.05


def test_evaluate_uses_the_normalizing_that_compress_was_given(wlra, mlp, blobs):
    np.savez("raw.npz", x=blobs[1] * 4 + 64, y=blobs[2])
    scores = wlra.json("compress mlp.pt --data raw.npz --normalize 64 4 --rank 3 --out s")["scores"]
    again = wlra.json("evaluate s --data raw.npz --original mlp.pt --no-latency")["scores"]
    assert [score["quality"] for score in again] == [score["quality"] for score in scores]


def test_arrays_without_labels_and_of_zeros_and_ones(wlra, mlp, blobs):
    bits, labels = blobs[1] > 0, blobs[2]
    np.savez("bytes.npz", x=bits.astype(np.uint8), y=labels)
    np.savez("floats.npz", x=bits.astype(float), y=labels)
    np.savez("bare.npz", blobs[1])
    first, second = (
        wlra.json(f"compress mlp.pt --data {n}.npz --rank 3") for n in ("bytes", "floats")
    )
    assert first["scores"] == second["scores"]
    assert 0.5 < quality(wlra.json("compress mlp.pt --data bare.npz --rank 3 --tune-epochs 1")) < 1


def test_pictures_as_folders_and_as_arrays_with_channels_last(wlra, photos, cnn):
    labels, flags = np.arange(20) // 10, "--model picture_nets:build"
    scores = cnn(torch.tensor(photos).movedim(-1, 1) / 255)
    expected = (scores.argmax(1).numpy() == labels).mean()
    np.savez("last.npz", x=photos, y=labels)
    for data in ("photos", "last.npz"):
        assert (
            quality(wlra.json(f"evaluate cnn.pt {flags} --data {data} --all --no-latency"))
            == expected
        )
    assert "cat = 0, dog = 1" in wlra.text(f"compress cnn.pt {flags} --data photos --rank 2")
    assert "--model" in wlra.refusal("evaluate runs/compressed --data photos")
    assert wlra.json(f"compress cnn.pt {flags} --data photos/cat --rank 2")["metric"] == "fidelity"
    assert (
        wlra.json(f"run photos {QUICK} --set epochs=60 --set normalize=[0.5,0.3]")["scores"][1][
            "quality"
        ]
        == 1
    )
    Image.new("L", (9, 9)).save("photos/dog/odd.jpg")
    assert "--image-size" in wlra.refusal(f"evaluate cnn.pt {flags} --data photos")
    Path("photos/dog/odd.jpg").write_bytes(b"no picture")
    assert "odd.jpg" in wlra.refusal(f"evaluate cnn.pt {flags} --data photos")


def test_a_hugging_face_vision_model_brings_its_preprocessing(wlra, photos):
    import transformers as hf

    names = {0: "dog", 1: "cat"}
    config = hf.ResNetConfig(
        embedding_size=16, hidden_sizes=[16, 32], depths=[1, 1], id2label=names
    )
    hf.ResNetForImageClassification(config).save_pretrained("tiny")
    processor = hf.ConvNextImageProcessor(size={"shortest_edge": 28}, crop_pct=0.875)
    processor.save_pretrained("tiny")
    image = Image.fromarray(photos[0]).resize((80, 60))
    ours = prepared(image, NamedModel("tiny").open("relu").preprocessing.pictures)
    assert (ours - processor(image, return_tensors="pt")["pixel_values"][0]).abs().max() < 0.05
    result = wlra.json("compress tiny --data photos --bits 4 --distill-epochs 0 --out small")
    assert "Classes: dog = 0, cat = 1" in result["data"]
    assert quality(wlra.json("evaluate small --data photos --no-latency")) == quality(result)


@pytest.mark.parametrize("name", ["timm:test_resnet", "torchvision:squeezenet1_1"])
def test_a_named_architecture_takes_tuned_weights_and_is_remembered(wlra, photos, name):
    import timm
    from torchvision import models

    zoo, _, model_name = name.partition(":")
    model = (timm.create_model if zoo == "timm" else models.get_model)(model_name, num_classes=2)
    torch.save(model.state_dict(), "tuned.pt")
    flags = "--data photos --method svd --keep 0.5 --image-size 32 --out small"
    result = wlra.json(f"compress tuned.pt --model {name} {flags}")
    assert "cropped to 32 x 32" in result["data"][0]
    assert quality(wlra.json("evaluate small --data photos --no-latency")) == quality(result)


def test_a_torchvision_name_loads_its_weights_and_transforms(wlra, photos, monkeypatch):
    from torchvision import models

    weights, model = models.SqueezeNet1_1_Weights.DEFAULT, models.squeezenet1_1()
    monkeypatch.setenv("TORCH_HOME", str(Path("torch").absolute()))
    (cache := Path("torch/hub/checkpoints")).mkdir(parents=True)
    torch.save(model.state_dict(), cache / weights.url.rpartition("/")[2])
    loaded, image = NamedModel("torchvision:squeezenet1_1").open("relu"), Image.fromarray(photos[0])
    torch.testing.assert_close(loaded.model.state_dict(), model.state_dict())
    assert torch.equal(prepared(image, loaded.preprocessing.pictures), weights.transforms()(image))
    assert (loaded.preprocessing.class_names[1], loaded.aliases["n01443537"]) == ("goldfish", 1)


def test_a_folder_cannot_name_code(wlra, mlp):
    wlra.text(f"compress {mlp} --rank 2 --out small")
    Path("small/preprocessing.json").write_text(json.dumps({"architecture": "os:abort"}))
    assert "preprocessing.json cannot be read" in wlra.refusal("evaluate small --data blobs.npz")


def test_a_lightning_checkpoint_loses_its_prefix(wlra, photos, cnn):
    state = {f"model.{key}": value for key, value in cnn.state_dict().items()}
    torch.save({"epoch": 3, "state_dict": state | {"loss.weight": torch.ones(2)}}, "last.ckpt")
    flags = "--model picture_nets:build --data photos --rank 2"
    plain, wrapped = (wlra.json(f"compress {name} {flags}") for name in ("cnn.pt", "last.ckpt"))
    assert plain["report"] == wrapped["report"]


def test_inspect_shows_where_a_weights_files_bytes_are(wlra):
    model = nn.Sequential(nn.Embedding(50, 8), nn.Linear(8, 8), nn.Linear(8, 50, bias=False))
    model[2].weight = model[0].weight
    torch.save({"state_dict": model.state_dict()}, "tied.pt")
    assert [layer["bytes"] for layer in wlra.json("inspect tied.pt")["layers"]] == [1600, 288, 0]
    assert "50 x 8  float32         400  1,600  84.7%" in wlra.text("inspect tied.pt")


def test_a_drop_is_a_percentage_or_a_small_share(wlra, mlp):
    first, second = (wlra.json(f"compress {mlp} --max-drop {drop}") for drop in ("2%", "0.02"))
    assert first["scores"] == second["scores"]
    for drop in ("1", "0.5"):
        assert f"--max-drop {drop}% for the first" in wlra.refusal(
            f"compress {mlp} --max-drop {drop}"
        )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (
            "--rank 2 --shrink 2",
            "at most one of --rank, --keep, --max-parameters, --max-drop, --shrink,",
        ),
        ("--keep 0.5 --rank 2", "Got: --rank and --keep."),
        ("--rank 2 --targets fc", "--targets 'fc' matches no layer"),
        ("--rank 2 --distill-epochs 1", "--distill-epochs tunes quantized layers. Pass --bits"),
        ("--max-drop one", "--max-drop 'one' is not valid"),
    ],
)
def test_errors_name_flags(wlra, mlp, flags, message):
    assert message in wlra.refusal(f"compress {mlp} {flags}")


def test_the_sweeps_page_stands_alone_and_keeps_names_as_text(wlra, mlp, blobs):
    trap = '<img src=x onerror="alert(1)">'
    save_file({trap + key: t for key, t in blobs[0].state_dict().items()}, name := "<b>m.pt")
    scores = wlra.json(f"sweep {name} --data blobs.npz --rank 2,4 --method auto,svd")["scores"]
    tags, texts, page = [], [], HTMLParser()
    page.handle_starttag, page.handle_data = lambda *tag: tags.append(tag), texts.append
    page.feed(Path("runs/sweep/sweep.html").read_text())
    names = [tag for tag, _ in tags]
    assert (names.count("details"), names.count("img")) == (4, 1)
    assert {"script", "link"}.isdisjoint(names)
    (link,) = (text for _, pairs in tags for key, text in pairs if key in ("src", "href"))
    plot = base64.b64decode(link.removeprefix("data:image/png;base64,"))
    assert plot == Path("runs/sweep/sweep.png").read_bytes()
    assert {name, f"{trap}0"} <= set(texts)
    assert all(f"{score['bytes']:,} bytes" in "".join(texts) for score in scores)


def test_the_demo_beats_the_plain_ways_at_their_nearest_sizes(wlra):
    dense, ours, *plain = wlra.json("run demo --latency")["scores"]
    assert [score["method"] for score in plain] == ["plain_svd", "plain_rounding"]
    assert ours["quality"] > dense["quality"] - 0.02
    for score in plain:
        assert (score["bytes"] > 0.9 * ours["bytes"], score["speed"] > 0) == (True, True)
        assert score["quality"] < ours["quality"]
