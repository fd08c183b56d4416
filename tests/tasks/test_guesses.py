"""What could be read in two ways is kept as data, or stops with the option that settles it."""

import json

import pytest

from tests.tasks.reading import read_examples
from wlra_compress import Error
from wlra_compress.tasks import labels
from wlra_compress.tasks.config import is_data
from wlra_compress.tasks.datasets import read_dataset
from wlra_compress.tasks.datasets.features import hints_for
from wlra_compress.tasks.labels import Classes, Request
from wlra_compress.tasks.preprocessing import Preprocessing
from wlra_compress.tasks.tabular.records import read_table
from wlra_compress.tasks.tabular.table import Choices, TableHints


@pytest.fixture
def write(tmp_path):
    def write(*lines, name="a.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def read(write):
    return lambda *lines, **said: read_dataset(str(write(*lines)), None, Request(Choices(**said)))


def count(data):
    return len(data.train.labels) + len(data.test.labels)


@pytest.mark.parametrize(
    "names",
    [
        ["--", "-", "o", "+", "++"],
        ["A", "A-", "A_", "A+", "a"],
        ["AA", "Aa", "aa"],
        ["01", "1", "001"],
        ["1.1", "1.10", "other", "rest", "more"],
        ["re-sign", "re sign", "re_sign"],
        ["12345678901234567", "12345678901234568"],
        ["EU", "NA", "AS"],
        ["None", "Mild", "Severe"],
        ["Yes", "No", "Maybe"],
        ["0", "1", "2", "3+"],
    ],
)
def test_classes_that_differ_keep_their_rows_and_their_names(read, names):
    data = read("a,label", *(f"{n / 2},{name}" for n, name in enumerate(names * 10)))
    assert (sorted(data.preprocessing.class_names), count(data)) == (sorted(names), 10 * len(names))
    found = data.preprocessing.class_names
    assert Classes(len(found), found).numbered(found[1:]) == {n: found.index(n) for n in found[1:]}


@pytest.mark.parametrize("names", [["None", "1", "2"], ["NA", "Europe", "Asia"]])
def test_a_label_that_may_be_missing_is_settled_by_the_user(read, names):
    lines = ["a,label", *(f"{n / 2},{name}" for n, name in enumerate(names * 10))]
    with pytest.raises(Error, match=f"Line 2 .* missing_labels={names[0]} "):
        read(*lines)
    assert [count(read(*lines, missing_labels=[x])) for x in (names[0], "empty")] == [20, 30]


@pytest.mark.parametrize(
    "cells",
    [["Yes", "No", "No internet service"], ["0", "1", "2", "3+"], ["-", "--", "+"], ["NA", "EU"]],
)
def test_words_among_a_few_numbers_are_categories(read, cells):
    data = read("a,label", *(f"{cell},{n % 2}" for n, cell in enumerate(cells * 10)))
    assert sorted(data.preprocessing.features[0].categories) == sorted(cells)


@pytest.mark.parametrize(
    ("place", "line"), [(1, "kg,cm,"), (21, "Total,190,10"), (21, "Source: a survey")]
)
def test_units_totals_and_remarks_stop_with_their_line(read, place, line):
    lines = ["a,b,label", *(f"{n % 3},{n},{n % 2}" for n in range(20))]
    lines.insert(place, line)
    with pytest.raises(Error, match=f"Line {place + 1} .* skip_lines={place + 1}"):
        read(*lines)
    assert count(read(*lines, skip_lines=[place + 1])) == 20


def test_a_brand_called_total_and_a_row_of_dashes_are_data(read):
    rows = [f"{('Shell', 'Total')[n % 2]},{n},{n % 2}" for n in range(20)]
    assert count(read("brand,price,label", "Shell,-,0", *rows)) == 21


def test_a_first_line_that_may_be_a_text_is_not_taken_for_a_header(write):
    path = write("Loved it", "A poor play", "So so")
    with pytest.raises(Error, match="header=False"):
        read_table(path, TableHints(predicts=True))
    assert len(read_table(path, TableHints(Choices(header=False), predicts=True)).lines) == 3


def test_a_number_with_two_readings_needs_its_decimal_mark(read):
    lines = ["price;label", *["950;0", "4.500;1"] * 10]
    with pytest.raises(Error, match=r"Line 3 .* decimal=, if it is 4500"):
        read(*lines)
    known = read(*lines, decimal=",").preprocessing
    assert (known.decimal, known.features[0].mean) == (",", 2725)


@pytest.mark.parametrize(
    ("row", "value"), [("4.500;2", 4.5), ("4,500;2", 4.5), ("4.500;2,5", 4500)]
)
def test_a_folder_that_remembers_no_decimal_mark_goes_by_the_file(write, row, value):
    known = Preprocessing.model_validate_json('{"version": 1, "features": [{"name": "a"}]}')
    table = read_table(write("a;b", row), hints_for(Request(known=known), predicts=True))
    table.check_decimal(table.every[0])
    assert table.every[0].values().tolist() == [value]


def test_rows_with_no_text_are_skipped(write):
    lines = (json.dumps({"text": text}) for text in ("", "A fine play", None, " ", "A poor play"))
    text = read_examples(write(*lines, name="a.jsonl"))
    assert [row.line for row in text.rows] == [2, 5]
    assert "Left out: 3 rows with no text." in text.notes


def test_too_many_classes_are_refused(read, monkeypatch):
    monkeypatch.setattr(labels, "MAX_CLASSES", 30)
    for name in ("c{}", "{}"):
        with pytest.raises(Error, match="31 different labels, over the limit of 30"):
            read("a,label", *(f"{n / 2},{name.format(n)}" for n in range(31)))


@pytest.mark.parametrize("name", ["a.json", "a.txt", "a.data", "a"])
def test_a_table_is_told_from_a_recipe_by_its_content(write, name):
    for table in ("a,label\n1,0", '[{"a": 1, "seed": 0}]', '{"seed": 1}\n{"seed": 2}'):
        assert is_data(str(write(table, name=name)))
    for recipe in ("dataset: digits", '{"dataset": "digits"}'):
        assert not is_data(str(write(recipe, name=name)))
