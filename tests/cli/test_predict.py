"""`wlra predict`, and the same call in Python."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from PIL import Image

from tests.cli.test_hugging_face import save_tiny, token_ids
from wlra_compress import Error, load, predict
from wlra_compress.cli import main
from wlra_compress.recipe import build_mlp

QUICK = "--set hidden=24 --set epochs=12 --set lr=0.02 --set bits=8 --set shrink=1.01"
QUICK += " --set distill_epochs=0 --set compare=[]"
NEW = pd.DataFrame({"colour": ["RED", "green", "red."], "id": [7, 8, 9], "mass": [800, 200, 480.5]})
TEXTS = ["w1 w2 w3 w4 w5", "w6", "w7 w8"]


def fruit():
    draw = np.random.default_rng(0)
    mass, colour = draw.normal(500, 90, 300).round(1), draw.choice(["red", "green"], 300)
    label = np.where(mass > 440 + 120 * (colour == "red"), "yes", "no")
    return pd.DataFrame({"mass": mass, "colour": colour, "label": label})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    fruit().to_csv(table := tmp_path_factory.mktemp("fruit") / "a.csv", index=False)
    with pytest.raises(SystemExit, match=r"^0$"):
        main(f"run {table} {QUICK} --out {table.parent / 'out'}".split())
    return table.parent / "out"


@pytest.fixture
def wlra(folder, wlra):
    wlra.capsys.readouterr()
    return wlra


def by_hand(folder):
    mass = json.loads((folder / "preprocessing.json").read_text())["features"][0]
    scaled = (NEW.mass - mass["mean"]) / mass["std"]
    inputs = torch.tensor(np.c_[scaled, [0, 1, 0], [1, 0, 1]]).float()
    return load(folder)(inputs).softmax(1).detach().numpy()


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.csv", pd.read_csv),
        ("a.csv.gz", pd.read_csv),
        ("a.tsv", pd.read_table),
        ("a.xlsx", pd.read_excel),
        ("a.parquet", pd.read_parquet),
        ("a.json", pd.read_json),
        ("a.jsonl", lambda name: pd.read_json(name, lines=True)),
    ],
)
def test_the_rows_come_back_with_a_class_and_its_probabilities(wlra, folder, name, read):
    NEW.to_csv("new.csv", index=False)
    assert wlra.json(f"predict {folder} --data new.csv --out {name}")["counts"] == {
        "no": 2,
        "yes": 1,
    }
    answers = read(name)
    pd.testing.assert_frame_equal(answers.iloc[:, :3], NEW)
    assert answers.prediction.tolist() == ["yes", "no", "no"]
    assert answers[["probability_no", "probability_yes"]].values == pytest.approx(
        by_hand(folder), abs=1e-5
    )


def test_python_takes_a_frame_records_columns_rows_and_a_path(folder, tmp_path):
    NEW.to_csv(path := tmp_path / "new.csv", sep=";", decimal=",")
    rows = NEW[["mass", "colour"]].values
    for data in (NEW, NEW.to_dict("records"), NEW.to_dict("list"), rows, rows.tolist(), path):
        answers = NEW.assign(**predict(folder, data))
        assert answers.probability_yes.values == pytest.approx(by_hand(folder)[:, 1], abs=1e-5)
    assert predict(folder, {"Mass": 800, "colour": "red"})["prediction"].tolist() == ["yes"]
    logits = torch.from_numpy(predict(folder, NEW, raw=True)["output"])
    assert logits.softmax(1).numpy() == pytest.approx(by_hand(folder), abs=1e-5)


def test_what_training_never_saw_gets_a_note_and_an_answer(wlra, folder):
    Path("new.csv").write_text("colour,mass,prediction\npurple,900,=1+1\nred,,old\n")
    text = wlra.text(f"predict {folder} --data new.csv")
    assert "'purple'" in text and "1 missing number" in text
    answers = pd.read_csv("predictions.csv")
    assert (answers.prediction[0], answers.earlier_prediction[0]) == ("yes", "'=1+1")
    with pytest.warns(UserWarning) as caught:
        assert len(predict(folder, [{"mass": None, "colour": None}] * 2)["prediction"]) == 2
    assert [each.filename for each in caught] == [__file__] * 2


@pytest.mark.parametrize(
    "rows",
    [
        "brand,mass,colour\nShell,1,red\nEsso,2,red\nTotal,3,red",
        "brand,mass,colour\nShell,-,-\nEsso,2,red\nShell,3,red",
        "brand,mass,colour\nShell,,\nEsso,2,red\n# 3,,",
        "-,red\n2,green\n3,green",
    ],
)
def test_every_row_gets_an_answer(wlra, folder, rows):
    Path("new.csv").write_text(rows)
    assert wlra.json(f"predict {folder} --data new.csv")["rows"] == 3


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.csv", lambda name: pd.read_csv(name, dtype=object, na_filter=False)),
        ("a.xlsx", lambda name: pd.read_excel(name, dtype=object, na_filter=False)),
        ("a.parquet", pd.read_parquet),
        ("a.json", lambda name: pd.DataFrame(json.loads(Path(name).read_bytes()))),
    ],
)
def test_copied_cells_stay_the_text_that_they_were(wlra, folder, name, read):
    cells = ["12E3", "NA", "None", "007", "1.50", "1,000", "--", "++", "e\u0301\u00a0x ", "9" * 20]
    copied = {f"c{place}": cell for place, cell in enumerate(cells)}
    NEW.assign(**copied).to_csv("new.csv", index=False)
    wlra.text(f"predict {folder} --data new.csv --out {name}")
    assert read(name).loc[0, [*copied]].tolist() == cells


def test_a_folder_remembers_how_its_numbers_were_written(wlra):
    rows = [f"{1 + 3 * (n % 2)}.{100 + n};1,{n};{('None', '--')[n % 2]}\n" for n in range(200)]
    Path("a.dat").write_text("price;mass;label\n" + "".join(rows))
    wlra.text(f"run a.dat {QUICK} --out out")

    def answer(row, flags=""):
        Path("new.csv").write_text(f"price;mass;version\n{row}\n")
        wlra.text(f"predict out --data new.csv --out a.json {flags}")
        return json.loads(Path("a.json").read_text())[0]["prediction"]

    assert {answer(row) for row in ("4.500;2,0;1", "4.500;2;1", "4.500;2;1.5")} == {"--"}
    assert predict("out", {"price": "4.500", "mass": 1.5})["prediction"].tolist() == ["--"]
    assert (answer("4.500;1.5;1"), answer("4.500;2;1", "--decimal .")) == ("None", "None")


def test_only_the_ends_of_a_long_text_are_tokenized(wlra, monkeypatch):
    from transformers import PreTrainedTokenizerFast as Tokenizer

    save_tiny("BertForSequenceClassification")
    sizes, encode = [], Tokenizer._encode_plus

    def spy(self, text, *args, **options):
        sizes.append(len(str(text)))
        return encode(self, text, *args, **options)

    monkeypatch.setattr(Tokenizer, "_encode_plus", spy)
    with pytest.warns(UserWarning, match="2 of the texts are cut"):
        found = predict("tiny", ["w1 w2 " * 10**6, "w1 w2 " * 50], length=8)["probability_1"]
    assert found[0] == pytest.approx(found[1]) and max(sizes) < 200_000


def test_refusals_name_the_cause_and_write_nothing(wlra, folder):
    Path("new.csv").write_text("weight,colour\n3,red\n")
    Path("word.csv").write_text("mass,colour\n3,red\nheavy,red\n")
    line = f"predict {folder} --data"
    assert "lacks 'mass'" in wlra.refusal(f"{line} new.csv")
    assert "Line 3 of word.csv has 'heavy'" in wlra.refusal(f"{line} word.csv")
    assert "would replace" in wlra.refusal(f"{line} new.csv --out new.csv")
    assert "cannot be written as a.xls" in wlra.refusal(f"{line} new.csv --out a.xls")
    assert not Path("predictions.csv").exists()
    assert wlra.json(f"{line} new.csv --feature-columns weight,colour")["rows"] == 1
    for data, message in (([], "empty"), (["a.png"], "rows of a table"), ([1, 2], "Each row")):
        with pytest.raises(Error, match=message):
            predict(folder, data)
    with pytest.raises(Error, match="'shrink' is unknown"):
        predict(folder, NEW, shrink=2)


def test_a_regression_answers_in_the_targets_units(wlra):
    fruit().assign(label=lambda frame: 1e4 + 30.5 * frame.mass).to_csv("a.csv", index=False)
    wlra.text(f"run a.csv {QUICK} --out out")
    answers = predict("out", NEW.assign(mass=[400, 500, 600]))
    assert [*answers] == ["prediction"]
    assert answers["prediction"] == pytest.approx([22200, 25250, 28300], rel=0.02)


def test_an_own_mlp_keeps_a_mean_and_a_deviation_for_each_column(wlra):
    torch.save(build_mlp([3, 24, 24, 3]).state_dict(), "mlp.pt")
    inputs = torch.randn(60, 3)
    raw = (inputs * torch.tensor([10, 0.5, 2]) + torch.tensor([-4, 100, 0])).numpy()
    np.savez("a.npz", x=raw, y=1 + np.arange(60) % 3)
    pd.DataFrame(raw, columns=[*"abc"]).to_csv("a.csv", index=False)
    line = "compress mlp.pt --data a.npz --rank 8 --out out --mean -4,100,0"
    wlra.text(f"{line} --std 10,0.5,2")
    expected = load("out")(inputs).detach()
    for data in ("a.csv", "a.npz", raw):
        assert predict("out", data, raw=True)["output"] == pytest.approx(expected, abs=1e-4)
    assert predict("out", raw)["prediction"].tolist() == (1 + expected.argmax(1)).tolist()
    assert "--mean has 3 numbers, and --std has 2" in wlra.refusal(f"{line} --std 1,2")
    assert "for 4 columns, and the data has 3" in wlra.refusal(f"{line},1")
    assert "--std holds 0" in wlra.refusal(f"{line} --std 1,0,1")


def test_one_score_is_the_odds_of_the_second_class(wlra):
    torch.save(build_mlp([3, 24, 24, 1]).state_dict(), "mlp.pt")
    np.savez("a.npz", x=(inputs := torch.randn(40, 3)).numpy(), y=np.arange(40) % 2)
    wlra.text("compress mlp.pt --data a.npz --rank 8 --out out")
    expected = load("out")(inputs)[:, 0].sigmoid().detach()
    assert predict("out", inputs)["probability_1"] == pytest.approx(expected, abs=1e-5)


def test_pictures_come_back_by_name(wlra):
    for number in range(20):
        Path("photos", name := ("night", "day")[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.new("L", (4, 3), 200 * (number % 2) + number).save(f"photos/{name}/{number}.png")
    wlra.text(f"run photos {QUICK} --set epochs=40 --out out")
    wlra.text("predict out --data photos --out a.csv.gz")
    answers = pd.read_csv("a.csv.gz")
    assert [Path(file).parent.name for file in answers.file] == answers.prediction.tolist()
    given = ["photos/day/1.png", Image.new("RGB", (40, 30))]
    assert predict("out", given)["prediction"].tolist() == ["day", "night"]


def test_texts_are_classified_in_their_order(wlra):
    model = save_tiny("BertForSequenceClassification")
    expected = (
        torch.cat([model(token_ids(text)[None]).logits for text in TEXTS]).softmax(1).detach()
    )
    Path("a.txt").write_text("\n".join(TEXTS))
    frame = pd.DataFrame({"id": range(3), "review": TEXTS})
    for data in (TEXTS, "a.txt", frame):
        answers = predict("tiny", data, batch_size=2)
        assert answers["probability_1"] == pytest.approx(expected[:, 1], abs=1e-5)
        assert answers["prediction"].tolist() == expected.argmax(1).tolist()
    with pytest.warns(UserWarning, match="1 of the texts are cut"):
        predict("tiny", TEXTS, length=3)


def test_a_language_model_writes_on_and_a_masked_one_is_refused(wlra):
    model, prompt = save_tiny("GPT2LMHeadModel"), token_ids(TEXTS[0])
    tokens = model.generate(prompt[None], max_length=16)[0, len(prompt) :]
    expected = " ".join(f"w{token - 4}" for token in tokens if token > 3)
    assert predict("tiny", TEXTS[:1])["prediction"].tolist() == [expected]
    save_tiny("BertForMaskedLM")
    with pytest.raises(Error, match="each token"):
        predict("tiny", TEXTS)


def test_a_tagger_gives_the_pipelines_entities_up_to_the_end_of_a_long_text(wlra):
    save_tiny("BertForTokenClassification")
    texts = ["w1 w2 w3 w4", "w5 w6 " * 20 + "w7"]
    wanted = transformers.pipeline("ner", "tiny", aggregation_strategy="simple")(texts[0])
    short, long = predict("tiny", texts)["prediction"]
    assert short == wanted
    assert long[-1]["end"] > len(texts[1]) * 0.8
    Path("texts.txt").write_text(texts[0])
    wlra.text("predict tiny --data texts.txt --out tags.csv")
    assert json.loads(pd.read_csv("tags.csv")["prediction"][0]) == short
