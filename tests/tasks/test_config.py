from pathlib import Path

import pytest

from wlra_compress import Error
from wlra_compress.tasks.config import find_config, read_recipe, shipped_configs
from wlra_compress.tasks.datasets import READERS

CLEAN = "# Größe\ndataset: mnist\nhidden: [64, 32]\nlr: 0.001\nmethod: svd_w\nkeep: 0.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *overrides):
        path = tmp_path / "recipe.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        recipe = read_recipe(path, overrides)
        recipe.size()
        return recipe

    return read


def test_every_data_set_has_a_valid_recipe():
    assert set(shipped_configs()) == {
        *READERS,
        "demo",
        "your_data",
        "fashion_mnist_qat",
        "mnist_paper",
    }
    for name in READERS:
        recipe = read_recipe(find_config(name.upper().replace("_", "-")))
        assert recipe.dataset == name
        assert ("shrink" if "mnist" in name else "rank") in recipe.size()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32")),
        ("\ufeff" + CLEAN).encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("svd_w", "SVD-W"),
        CLEAN.replace("64", "064"),
        "---\n" + CLEAN + "rank:\n",
    ],
    ids=range(10),
)
def test_files_as_people_save_them(read, content):
    assert read(content) == read(CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "epoch: 3", "'epoch' is unknown. Did you mean 'epochs'"),
        (CLEAN + "lr: 0.1", "'lr' is repeated on line 7"),
        (CLEAN + "rank: 3", "at most one of.*rank and keep"),
        (CLEAN + "epochs: true", "epochs='true' is not valid"),
        (CLEAN + "epochs: 0", "greater than 0"),
        (CLEAN + "activation: rellu", "Did you mean 'relu'"),
        (CLEAN + "device: gpu", "device='gpu' cannot be used"),
        (CLEAN + "max_memory: lots", "max_memory='lots'"),
        (CLEAN + "data_dir: nowhere", "nowhere does not exist"),
        (CLEAN + "targets: [[a]]", "targets is nested too deeply"),
        (CLEAN + "seed: !!python/object/apply:os.getpid []", "seed=.* is not valid"),
        (CLEAN.replace("0.25", "25"), "keep=25.* is not between 0 and 1.*keep=0.25"),
        (CLEAN.replace("0.001", "nan"), "lr='nan' is not valid"),
        (CLEAN.replace("]", ""), r'(?s)not valid YAML.*recipe.yaml", line 3'),
        (CLEAN.encode("cp1252"), "not UTF-8 text near '# Gr"),
        ("keep: 0.5".encode("utf-16-le"), "Save the file as UTF-8"),
        ("keep: 0.5", "'dataset' is missing"),
        ("", "not a recipe"),
    ],
    ids=range(18),
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(Error, match=message):
        read(content)


def test_overrides_replace_values_and_the_size(read):
    recipe = read(CLEAN, "rank={0: 5}", "hidden=[8, 9]", "targets=*", "lr = 1e-2")
    assert recipe.size() == {"rank": {"0": 5}}
    assert (recipe.hidden, recipe.targets, recipe.lr) == ([8, 9], ["*"], 0.01)


@pytest.mark.parametrize(
    ("override", "message"), [("rank", "Write key=value"), ("rnak=3", "Did you mean 'rank'")]
)
def test_bad_overrides(read, override, message):
    with pytest.raises(Error, match=message):
        read(CLEAN, override)


def test_paths_count_from_the_file_but_overrides_from_the_working_folder(read, tmp_path):
    recipe = read("dataset: a.npz\ncheckpoint: a.pt\nrank: 1", "checkpoint=b.pt")
    assert (recipe.dataset, recipe.checkpoint) == (str(tmp_path / "a.npz"), Path("b.pt"))


def test_an_unknown_recipe_gets_the_nearest_name():
    with pytest.raises(Error, match="Did you mean 'digits'"):
        find_config("digit")


def test_a_no_break_space_is_a_space(tmp_path):
    (path := tmp_path / "pasted.yaml").write_text(
        "dataset: digits\nhidden:\u00a0[16]\nrank: 3\n", "utf-8"
    )
    assert read_recipe(path).hidden == [16]
