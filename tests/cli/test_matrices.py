"""`wlra approximate` and `wlra complete`."""

import csv
import re
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

from wlra_compress import approximate

RANDOM = np.random.default_rng(0)
TRUTH = RANDOM.normal(size=(30, 2)) @ RANDOM.normal(size=(2, 8))
HOLED = np.where(RANDOM.random(TRUTH.shape) < 0.1, np.nan, TRUTH)
FRAME = pd.DataFrame(HOLED, ["=1+1", *(f"r{n}" for n in range(29))], [*"abcdefg", "@h"])


def test_approximate_writes_labelled_factors_and_aligns_the_uncertainties(wlra):
    errors = FRAME.abs().fillna(1) + 0.1
    FRAME.to_csv("data.csv")
    errors.iloc[::-1, ::-1].to_csv("errors.csv", sep=";", decimal=",")
    result = wlra.json("approximate data.csv --uncertainty errors.csv --rank 1 --out fit")
    expected = approximate(FRAME, FRAME.notna() / errors, 1)
    left, right = (pd.read_csv(f"fit/{side}.csv", index_col=0) for side in ("left", "right"))
    assert result["loss"] == pytest.approx(expected.losses[-1])
    assert (left @ right).to_numpy() == pytest.approx(expected.to_dense())
    assert (left.index[0], left.index[1], right.columns[-1]) == ("'=1+1", "r0", "'@h")


def test_complete_changes_only_the_holes(wlra):
    FRAME.to_csv("data.csv", sep=";", decimal=",", float_format="%.5f")
    assert "Rank 2" in wlra.text("complete data.csv")
    before, after = (
        np.array(list(csv.reader(Path(name).read_text().splitlines(), delimiter=";")))[1:, 1:]
        for name in ("data.csv", "data_filled.csv")
    )
    assert np.array_equal(before == after, ~np.isnan(HOLED))
    assert np.char.replace(after, ",", ".").astype(float) == pytest.approx(TRUTH, abs=0.01)
    assert "would replace" in wlra.refusal("complete data.csv --out data.csv")


def test_npy_and_mat_files(wlra):
    np.save("data.npy", HOLED)
    savemat("data.mat", {"M": np.nan_to_num(HOLED), "W": 1.0 * ~np.isnan(HOLED)})
    savemat("two.mat", {"first": HOLED, "second": TRUTH})
    for name in ("data.npy", "data.mat", "two.mat:first"):
        wlra.text(f"complete {name} --rank 2")
    for filled in (
        np.load("data_filled.npy"),
        *(loadmat(f"{n}_filled")["M"] for n in ("data", "two")),
    ):
        assert filled == pytest.approx(TRUTH, abs=0.01)
    assert "first, second" in wlra.refusal("complete two.mat")
    np.save("errors.npy", np.zeros_like(TRUTH))
    assert "uncertainty 0" in wlra.refusal("complete data.npy --uncertainty errors.npy")


@pytest.mark.parametrize(
    "text",
    [
        "1.5,,3\n1000,5,6\n",
        "a,b,c\r\n1.5,NA,3\r\n1e3,5,6\r\n\r\n",
        'Samples of May\n\nname,a,b,c\nx,1.5,,3\ny,"1,000",5,6\n',
        ",0,1,2\n0,1.5,,3\n1,1000,5,6\n",
        "land;2001;2002;2003\nx;1,5;;3\ny;1.000;5;6\n",
        "id\ta\tb\tc\t\n7\t1.5\t-\t3\t\n8\t1\u00a0000\t5\t6\t\n",
    ],
)
def test_tables_as_people_save_them(wlra, text):
    Path("table.csv").write_text(text, encoding="utf-8-sig")
    assert wlra.json("complete table.csv --rank 1 --out filled.npy")["known"] == 5
    assert np.load("filled.npy").tolist() == [[1.5, ANY, 3], [1000, 5, 6]]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("name,a,b,c\nx,1.5,,3\ny,1000,5,6\nTotal,1001.5,5,9\n", 4),
        ("a,b,c\nkg,-,m/s\n1.5,,3\n1000,5,6\n", 2),
        ("a,b,c\n1.5,,3\n1000,5,6\n\nSource: a survey\n", 5),
    ],
)
def test_units_totals_and_remarks_stop_with_their_line(wlra, text, line):
    Path("table.csv").write_text(text)
    assert f"--skip-lines {line}" in wlra.refusal("complete table.csv")
    wlra.text(f"complete table.csv --rank 1 --skip-lines {line} --out filled.npy")
    assert np.load("filled.npy").tolist() == [[1.5, ANY, 3], [1000, 5, 6]]


def test_every_row_is_completed(wlra):
    Path("a.csv").write_text("name,a,b\nShell,-,-\nEsso,1,2\nAral,2,5\n,,\nBP,3,6\nTotal,4,8\n")
    Path("sums.csv").write_text("name,a,b\nEsso,1,2\nAral,2,5\nTotal,3,\n")
    assert wlra.json("complete a.csv --rank 1")["shape"] == [6, 2]
    assert wlra.json("complete sums.csv --rank 1 --skip-lines 0")["shape"] == [3, 2]


def test_a_word_among_numbers_is_refused_with_its_place(wlra):
    Path("table.csv").write_text("a,b\n1,2\n3,<0.1\n5,6\n")
    assert re.search(r"Line 3 .* '<0.1' in column 2", wlra.refusal("complete table.csv"))


@pytest.mark.parametrize(
    ("name", "write", "read"),
    [
        ("d.csv.gz", "to_csv", pd.read_csv),
        ("d.xlsx", "to_excel", pd.read_excel),
        ("d.parquet", "to_parquet", pd.read_parquet),
    ],
)
def test_a_filled_table_has_the_format_of_its_name(wlra, name, write, read):
    getattr(FRAME, write)(name, index=False)
    wlra.text(f"complete {name} --rank 2")
    assert read(name.replace("d.", "d_filled.")).values == pytest.approx(TRUTH, abs=0.01)
