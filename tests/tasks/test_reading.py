"""Labels, categories, headers, workbooks and typed numbers, as people bring them."""

import datetime
import json
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from openpyxl import Workbook

from tests.tasks.reading import read_examples
from wlra_compress import Error
from wlra_compress.recipe import load_dataset
from wlra_compress.tasks.datasets import read_dataset
from wlra_compress.tasks.labels import Request
from wlra_compress.tasks.tabular.cells import parsed, value
from wlra_compress.tasks.tabular.records import read_table
from wlra_compress.tasks.tabular.table import Choices, TableHints

FRUIT = pd.DataFrame(
    {
        "mass": [1.125 + n / 4 for n in range(24)],
        "colour": ["green", "green", "red"] * 8,
        "label": [0, 1] * 12,
    }
)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def write(tmp_path):
    def write(content, name="a.csv"):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def read(write):
    return lambda *args: load_dataset(str(write(*args)))


def assert_same(data, clean):
    torch.testing.assert_close((data.train, data.test), (clean.train, clean.test))
    assert data.preprocessing.updated(decimal=".") == clean.preprocessing


@pytest.mark.parametrize("decimal", ".,")
def test_cells_read_together_are_read_as_each_alone(decimal):
    cells = ["1", "-2.5", "3,5", "1e3", "", "NA", "1_0", "１２", "yes", "5%", "1,234.5", "x", "inf"]
    draw = np.random.default_rng(0)
    for some in (draw.choice(cells, 2).tolist() for _ in range(300)):
        each = [np.inf if (x := value(cell, decimal)) is None else x for cell in some]
        np.testing.assert_array_equal(parsed(some, decimal), each)


def test_a_workbook_gives_its_first_table(read):
    book = Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Fruit")
    for row in (["Harvest"], [], [None, *FRUIT], *([None, *row] for row in FRUIT.values.tolist())):
        sheet.append(row)
    book.save("a.xlsx")
    assert_same(data := load_dataset("a.xlsx"), read(FRUIT))
    assert "Of its sheets, 'Fruit' is read." in data.notes


def test_files_that_only_look_like_workbooks_are_named(tmp_path):
    (tmp_path / "a.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(99))
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        archive.writestr("a.csv", "1")
    for name, message in (("a.xls", "old or locked"), ("a.xlsx", "no Excel workbook")):
        with pytest.raises(Error, match=message):
            load_dataset(name)


@pytest.mark.parametrize("name", ["a.parquet", "a.json", "a.xlsx"])
def test_typed_numbers_ignore_the_decimal_comma_of_text(name, tmp_path):
    frame = pd.DataFrame({"typed": [1.125, 2.5, 3.375], "text": ["1,5", "2,25", "0,5"]})
    writers = {"a.parquet": frame.to_parquet, "a.xlsx": lambda n: frame.to_excel(n, index=False)}
    writers.get(name, lambda name: frame.to_json(name, orient="records"))(name)
    columns = read_table(tmp_path / name, TableHints()).every
    assert [c.values().tolist() for c in columns] == [[1.125, 2.5, 3.375], [1.5, 2.25, 0.5]]


def test_spellings_of_a_category_are_one(read):
    frame = FRUIT.copy()
    frame.loc[[0, 1, 3, 5], "colour"] = ["GREEN", "green.", "ｇｒｅｅｎ", "Red"]
    assert_same(read(frame), read(FRUIT))


@pytest.mark.parametrize("gap", ["NA", "?", "", "n/a"])
@pytest.mark.parametrize("labels", [["0", "1"], ["none", "some"], ["-", "+"], ["0.5", "2.25"]])
def test_a_row_with_a_missing_label_is_left_out(read, write, gap, labels):
    frame = FRUIT.assign(label=labels * 12)
    path = write(pd.concat([frame, frame[:2].assign(label=gap)]))
    choices = Choices()
    if gap and not labels[0][0].isdigit():
        with pytest.raises(Error, match=r"Line 26 .* missing_labels=empty if it is a class"):
            load_dataset(str(path))
        choices = Choices(missing_labels=[gap])
    data = read_dataset(str(path), None, Request(choices))
    assert_same(data, read(frame))
    assert len(data.train.labels.unique()) == 2
    assert any("2 rows have no label" in note and "line 26" in note for note in data.notes)


def test_a_text_with_a_missing_label_is_left_out(write):
    text = read_examples(write("text,label\nA fine play,good\nA play,\nA poor play,bad\n"))
    assert [(row.line, row.label) for row in text.rows] == [(2, "good"), (4, "bad")]


@pytest.mark.parametrize("name", ["label", "species", "y", "is_target", "survived"])
def test_an_empty_label_column_makes_no_other_the_label(read, name):
    with pytest.raises(Error, match=f"'{name}'"):
        read(FRUIT.drop(columns="label").assign(**{name: ""}))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Looks,,Verdict\nmass,colour,label", ["mass", "colour", "label"]),
        (",Looks,\nmass,colour,label", ["mass", "colour", "label"]),
        ("Looks,Looks,label\nmass,colour,", ["mass", "colour", "label"]),
        ("Q1,Q2,Q3\nmass,colour,label", ["mass", "colour", "label"]),
        ("Before,After,After\nstate,state,label", ["Before state", "After state", "label"]),
    ],
)
def test_a_header_of_two_rows_keeps_its_names(write, header, names):
    table = read_table(write(f"{header}\n{FRUIT.to_csv(index=False, header=False)}"), TableHints())
    assert ([column.name for column in table.every], len(table.lines)) == (names, 24)


@pytest.mark.parametrize("labels", [["1", "0", "1"], ["good", "bad", "good"]])
@pytest.mark.parametrize("order", [["text", "label"], ["label", "text"]])
@pytest.mark.parametrize("cell", ["Fine\tplay\ntruly", "Fine\nplay\ttruly"])
def test_a_quoted_cell_with_a_tab_and_a_line_break_is_one(write, labels, order, cell):
    frame = pd.DataFrame({"text": ["So so", cell, "Poor play"], "label": labels})[order]
    text = read_examples(write(frame.to_csv(index=False, sep="\t"), "a.tsv"))
    assert [(*row.texts, row.label) for row in text.rows] == [*zip(frame.text, labels, strict=True)]


def test_each_column_that_is_left_out_has_its_reason(read):
    frame = pd.concat([FRUIT] * 5, ignore_index=True)
    days = [datetime.date(2024, 1, 1 + n % 9) for n in range(120)]
    towns = [f"town {n % 51}" for n in range(120)]
    more = {"day": days, "town": towns, "spare": "", "cost": [f"${n}.50" for n in range(120)]}
    notes = read(frame.assign(user_id=frame.index, **more)).notes
    assert "'cost' (numbers with units" in notes[5]
    reasons = "'user_id' (IDs)", "'day' (dates or times)", "'town' (more than 50 categories)"
    assert notes[1:5] == [f"Left out: {reason}." for reason in (*reasons, "'spare' (empty)")]


@pytest.mark.parametrize("sep", [",", ";", "\t"])
def test_a_table_of_many_chunks_is_read_whole(write, sep):
    numbers = np.random.default_rng(0).normal(size=(9000, 4)).round(3)
    numbers[:5000, 3], numbers[8000, 1] = 1, np.nan
    frame = pd.DataFrame(numbers, columns=[*"abcd"]).assign(word="é").astype({"d": object})
    frame.loc[7000, "word"] = f'"two"{sep}\nlines'
    body = frame.to_csv(
        index=False, sep=sep, decimal="," if sep == ";" else ".", columns=[*"abc", "word"]
    )
    table = read_table(write(f"Survey\n{body}{sep * 3}\n\n"), TableHints())
    np.testing.assert_array_equal(np.array([c.values() for c in table.every[:3]]).T, numbers[:, :3])
    assert (list(table.every[3]), table.lines[-1]) == (frame.word.tolist(), 9003)


def test_a_table_is_read_within_five_times_its_file(write):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 10)), columns=[*"abcdefghiy"])
    header, _, rows = frame.to_csv(index=False).partition("\n")
    path = write(f"{header}\n{rows * 12}")
    tracemalloc.start()
    try:
        load_dataset(str(path))
        assert tracemalloc.get_traced_memory()[1] < 5 * path.stat().st_size
    finally:
        tracemalloc.stop()


def test_a_named_column_of_too_many_categories_is_refused(write):
    path = write(pd.DataFrame({"town": [f"t{n}" for n in range(10_000)], "label": [0, 1] * 5000}))
    with pytest.raises(Error, match=r"'town' .* limit of 1,000 categories"):
        read_dataset(str(path), None, Request(Choices(feature_columns=["town"])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,label\n" + "1.5,0\n2,1\n" * 3 + "9" * 400_000 + "x,1\n", r"Line 8 .* '9{79} in"),
        ("a,label\n" + "1.5,0\n2,1\n" * 3 + "9" * 400_000 + ",1\n", "needs a number"),
        ("\n".join(json.dumps({f"k{n}": n}) for n in range(5000)), "the same keys"),
        ('{"a":' * 900 + "1" + "}" * 900, "nested over 32 deep"),
        ('{"a":' + "[" * 900 + "]" * 900 + "}", "nested over 32 deep"),
        ('{"a":' * 90_000, "nested over 32 deep"),
        (json.dumps({"k" * 2000: [1, 2]}), "key of over 1,000"),
        ("1," * 200_000 + "1", "100,000 columns"),
    ],
    ids=range(8),
)
def test_costly_files_are_refused_with_the_limit(read, content, message):
    with pytest.raises(Error, match=message):
        read(content)
