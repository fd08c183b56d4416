"""The manual's figures are those of its file of results."""

import importlib
import shutil

import pytest

from tests.processes import ROOT

PAGE = """Before.

<!-- sizes: {model} | {bytes:bytes} | {over dense:.1f}x -->

| model | file | speed |
|---|---|---|
{rows}
After.
"""


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


def test_writing_the_manual_again_changes_no_page(script, tmp_path):
    pages = [path.relative_to(ROOT) for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))]
    (tmp_path / "docs" / "images").mkdir(parents=True)
    for page in pages:
        shutil.copy(ROOT / page, tmp_path / page)
    script("write_manual").main(["--root", str(tmp_path)])
    assert [p for p in pages if (tmp_path / p).read_bytes() != (ROOT / p).read_bytes()] == []
    assert (tmp_path / "docs" / "images" / "bytes.png").stat().st_size > 0


def test_a_table_keeps_its_header_and_gets_new_rows(script):
    rows = [
        {"model": "resnet18", "bytes": 2500, "over dense": 2},
        {"model": "resnet18", "bytes": 9},
    ]
    stale = PAGE.replace("{rows}", "| stale | 1 B | 9x |\n")
    fresh = PAGE.replace("{rows}", "| ResNet-18 | 2.5 KB | 2.0x |\n| | 9 B | |\n")
    assert script("manual.pages").filled(stale, {"sizes": rows}) == fresh


def test_a_table_that_was_not_measured_is_refused(script):
    with pytest.raises(SystemExit, match="no table 'sizes'"):
        script("manual.pages").filled(PAGE.replace("{rows}", ""), {})


def test_a_run_replaces_only_its_own_table_and_model(script, tmp_path):
    tables, path = script("result_tables"), tmp_path / "results.jsonl"
    first = [{"model": "a", "ms": 1}, {"model": "a", "ms": 2}, {"model": "b", "ms": 3}]
    tables.save({"models": first, "plain": [{"ms": 4}], "other": [{"ms": 5}]}, path)
    tables.save({"models": [{"model": "a", "ms": 6}], "plain": [{"ms": 7}]}, path)
    kept = {title: [row["ms"] for row in rows] for title, rows in tables.read(path).items()}
    assert kept == {"models": [6, 3], "plain": [7], "other": [5]}
