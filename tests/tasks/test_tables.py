"""Tables of text and of features, as people save them."""

import gzip
import json

import pandas as pd
import pytest
import torch

from tests.tasks.reading import read_examples
from wlra_compress import Error
from wlra_compress.recipe import load_dataset
from wlra_compress.tasks.examples import stratified_rows
from wlra_compress.tasks.labels import Classes
from wlra_compress.tasks.tabular.table import Choices

TEXTS = ["Worth the café trip", "Long, loud; and flat", 'A "must" for all', "Not for me at all"]
REVIEWS = pd.DataFrame({"text": TEXTS, "label": [1, 0, 1, 0]})
FLOWERS = pd.DataFrame(
    {
        "width": [0.5 + n / 4 for n in range(20)],
        "mass": [1000.25 + 7 * (n % 6) for n in range(20)],
        "class": [n % 2 for n in range(20)],
    }
)


def csv(frame, **options):
    return frame.to_csv(**{"index": False} | options)


VARIANTS = {
    "tabs.tsv": lambda f: csv(f, sep="\t"),
    "tabs.txt": lambda f: csv(f, sep="\t"),
    "tabs.csv": lambda f: csv(f, sep="\t"),
    "pipes.csv": lambda f: csv(f, sep="|"),
    "german.csv": lambda f: csv(f, sep=";", decimal=","),
    "quoted_decimal.csv": lambda f: csv(f, decimal=","),
    "declared.csv": lambda f: "sep=;\n" + csv(f, sep=";"),
    "all_quoted.csv": lambda f: csv(f, quoting=1),
    "backslashes.csv": lambda f: csv(f, quoting=2, doublequote=False, escapechar="\\"),
    "spaced.csv": lambda f: csv(f, sep="\t", quoting=2).replace("\t", ", "),
    "index.csv": lambda f: csv(f, index=True),
    "ids.csv": lambda f: csv(
        f.assign(userID=range(70, 70 + len(f)))
        .iloc[:, ::-1]
        .iloc[:, [0, *range(len(f.columns), 0, -1)]]
    ),
    "title.csv": lambda f: "Export of May\n\n" + csv(f),
    "padded_title.csv": lambda f: "Export" + "," * (len(f.columns) - 1) + "\n" + csv(f),
    "details.csv": lambda f: "# Exported: 2015-08-03\n# Source: a survey\n" + csv(f),
    "padded.csv": lambda f: f"Rows,4{',' * f.shape[1]}\n" * 2 + csv(f.assign(id=0, url=0)),
    "trailing.csv": lambda f: csv(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "fenced.jsonl": lambda f: "```json\n" + f.to_json(orient="records", lines=True) + "```",
    "joined.csv": lambda f: csv(f[:2]) + csv(f[2:]),
    "windows.csv": lambda f: csv(f, lineterminator="\r\n").encode("utf-8-sig"),
    "utf16.csv": lambda f: csv(f, sep="\t").encode("utf-16"),
    "packed.csv.gz": lambda f: gzip.compress(csv(f).encode()),
    "lines.jsonl": lambda f: f.to_json(orient="records", lines=True),
    "lines.txt": lambda f: f.to_json(orient="records", lines=True),
    "array.json": lambda f: f.to_json(orient="records", indent=2),
    "columns.parquet": lambda f: f.set_index(f.index * 3 % 23).to_parquet(),
}


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def pairs(text):
    return [(*row.texts, row.label) for row in text.rows]


@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_gives_the_clean_files_result(name, write):
    text = read_examples(write(name, VARIANTS[name](REVIEWS)))
    assert pairs(text) == list(zip(TEXTS, "1010", strict=True))
    clean = load_dataset(str(write("clean.csv", csv(FLOWERS))))
    data = load_dataset(str(write(name, VARIANTS[name](FLOWERS))))
    torch.testing.assert_close((data.train, data.test), (clean.train, clean.test))


@pytest.mark.parametrize(
    ("columns", "texts", "label"),
    [
        (
            {"RowId": range(4), "SentenceId": range(4), "Phrase": TEXTS, "Sentiment": "1010"},
            ["Phrase"],
            "Sentiment",
        ),
        (
            {"textID": ["a1f", "b2e", "c3d", "d4c"], "text": TEXTS, "label": "1010"},
            ["text"],
            "label",
        ),
        ({"text": TEXTS, "text_length": "9878", "label": "1010"}, ["text"], "label"),
        (
            {"sentence": TEXTS, "question": ["Go there?"] * 4, "label": "1010"},
            ["question", "sentence"],
            "label",
        ),
        (
            {"sentence1": TEXTS, "sentence2": TEXTS, "label": "1010"},
            ["sentence1", "sentence2"],
            "label",
        ),
        ({"id": range(4), "place": [""] * 4, "text": TEXTS, "target": "1010"}, ["text"], "target"),
        ({"text_q": TEXTS, "text_r": TEXTS}, ["text_q", "text_r"], None),
        ({"text": TEXTS, "labels": "1010"}, ["text"], "labels"),
        ({"text": TEXTS, "label": "1010", "label_text": "pnpn"}, ["text"], "label"),
        ({"Text": TEXTS, "Category": "pnpn"}, ["Text"], "Category"),
        ({"review": TEXTS, "sentiment": "pnpn"}, ["review"], "sentiment"),
        ({"Meinung": TEXTS, "Urteil": "pnpn"}, ["Meinung"], "Urteil"),
        ({"text": TEXTS, "label": [-1] * 4}, ["text"], None),
        ({"text": TEXTS}, ["text"], None),
    ],
)
def test_columns_are_found_by_name_and_content(columns, texts, label, write):
    frame = pd.DataFrame({name: list(cells) for name, cells in columns.items()})
    text = read_examples(write("a.csv", csv(frame)))
    assert ([column.name for column in text.taken], text.label and text.label.name) == (
        texts,
        label,
    )
    assert f"Text: {', '.join(map(repr, texts))}." in text.notes[0]


@pytest.mark.parametrize(
    ("name", "content", "first"),
    [
        ("a.tsv", 'text\tlabel\n"Fine.\nTruly."\t1\nPoor\t0\n', "Fine.\nTruly."),
        ("a.tsv", 'text\tlabel\n"Fine\tplay"\t1\nPoor\t0\n', "Fine\tplay"),
        ("a.tsv", 'text\tlabel\n"Fine\t1\nPoor"\t0\n', '"Fine'),
        ("a.csv", 'label, text\n1, "Fine, truly"\n0, "Poor"\n', "Fine, truly"),
        ("a.csv", f"text,label\n{'so ' * 99999}so,1\nPoor,0\n", "so " * 99999 + "so"),
        ("a.csv", 'text,label\n"[""a, \\""b\\""\\n""]",1\nPoor,0\n', '["a, \\"b\\"\\n"]'),
        ("a.tsv", "A fine play\t1\nA poor play\t0\n", "A fine play"),
    ],
    ids=range(7),
)
def test_a_quoted_or_long_cell_is_one_cell(name, content, first, write):
    text = read_examples(
        write(name, content), Choices(label_column="label" if "label" in content else "2")
    )
    assert (pairs(text)[0], len(text.rows)) == ((first, "1"), 2)


def test_a_header_above_words_is_no_title(write):
    text = read_examples(
        write("a.csv", "review,,sentiment\nA fine play,,good,\nA poor play,,bad,\n")
    )
    assert pairs(text) == [("A fine play", "good"), ("A poor play", "bad")]


def test_prose_with_commas_and_tabs_stays_prose(write):
    lines = ["Well, it rained", "Then, it stopped", "So, we left"]
    for prose in (lines, [f"\t{line}" for line in lines]):
        assert pairs(read_examples(write("a.txt", "\n".join(prose)))) == [(s, None) for s in lines]


def test_two_plausible_readings_are_named_and_a_choice_settles_it(write):
    frame = pd.DataFrame({"title": TEXTS, "review": TEXTS[::-1], "target": [1, 0] * 2, "class": 1})
    path = write("a.csv", csv(frame))
    with pytest.raises(Error, match=r"text could be 'title' or 'review'.*text_columns=title"):
        read_examples(path)
    with pytest.raises(Error, match="label could be 'target' or 'class'"):
        read_examples(path, Choices(["review"]))
    with pytest.raises(Error, match="Did you mean 'review'"):
        read_examples(path, Choices(["reviews"]))
    assert pairs(read_examples(path, Choices(["Review"], None, "target")))[0] == (TEXTS[3], "1")
    with pytest.raises(Error, match="label could be 'width' or 'mass'"):
        load_dataset(str(write("b.csv", csv(FLOWERS[["width", "mass"]]))))


@pytest.mark.parametrize(
    ("text", "encoding"), [("отличный фильм", "cp1251"), ("Un café", "cp1252"), ("Ok", "utf-16-le")]
)
def test_any_other_encoding_is_named_by_the_user(write, text, encoding):
    path = write("a.csv", f"text,label\n{text},1\n".encode(encoding))
    with pytest.raises(Error, match=r"not UTF-8 text.* encoding="):
        read_examples(path)
    assert read_examples(path, Choices(encoding=encoding)).rows[0].texts == (text,)


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["0", "1"], ["NEGATIVE", "POSITIVE"]),
        (["0.000000000000000000e+00", "1.0"], ["NEGATIVE", "POSITIVE"]),
        (["False", "TRUE"], ["NEGATIVE", "POSITIVE"]),
        (["negative", "Positive"], ["NEGATIVE", "POSITIVE"]),
        (["neg", "pos"], ["NEGATIVE", "POSITIVE"]),
        (["spam", "ham"], ["spam", "ham"]),
        (["ham", "spam"], ["LABEL_0", "LABEL_1"]),
        (["-1", "1"], []),
        (["1", "2"], []),
    ],
)
def test_labels_become_the_models_classes(labels, names):
    assert Classes(2, names).numbered(labels) == {labels[0]: 0, labels[1]: 1}


def test_words_that_are_not_the_models_names_are_not_guessed():
    assert Classes(2, ["NEGATIVE", "POSITIVE"]).numbered(["sport", "weather"]) == {}


def test_features_are_standardized_by_the_training_rows_and_categories_are_spread(write):
    frame = FLOWERS.assign(soil=["sand", "clay"] * 10).assign(**{"class": ["rose", "iris"] * 10})
    frame.loc[3, "mass"] = None
    data = load_dataset(str(write("a.csv", csv(frame))))
    assert (data.features, data.preprocessing.class_names) == (4, ["iris", "rose"])
    torch.testing.assert_close(data.train.inputs[:, :2].mean(0), torch.zeros(2))
    assert data.train.inputs[:, 0].std(correction=0) == pytest.approx(1)
    assert torch.equal(data.train.inputs[:, 3].long(), data.train.labels)


def test_a_list_in_json_is_a_row_of_features(write):
    rows = [json.dumps({"x": [n / 2, n % 3, 0.5], "target": n / 7}) for n in range(10)]
    data = load_dataset(str(write("a.jsonl", "\n".join(rows))))
    assert (data.features, data.train.labels.shape) == (3, (8, 1))


@pytest.mark.parametrize("sizes", [(5, 5), (90, 10), (97, 3), (40, 30, 20, 2, 1)])
def test_a_split_holds_every_class_in_proportion(sizes):
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    train, test = stratified_rows(labels, 0.2)
    assert sorted([*train.tolist(), *test.tolist()]) == list(range(len(labels)))
    assert torch.equal(test, stratified_rows(labels, 0.2)[1])
    for size, count in zip(sizes, labels[test].bincount(minlength=len(sizes)), strict=True):
        assert abs(count - 0.2 * size) <= 1
        assert size == 1 or 0 < count < size
