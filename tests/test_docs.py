"""The manual's samples run, and its links lead somewhere."""

import re

import pytest

import wlra_compress as wlra
from tests.models import examples, mlp
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*filter(samples, PAGES)], ids=lambda page: page.name)
def test_the_samples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for sample in samples(page):
        exec(compile(sample, page.name, "exec"), names)
    assert len(names) > 2


def test_the_readmes_sample_runs_on_a_users_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (sample,) = re.findall(r"^```py\n(.*?)^```", PAGES[0].read_text(), re.DOTALL | re.MULTILINE)
    exec(sample, {"model": mlp(), "batches": examples()[0].split(32)})
    assert wlra.load("small", mlp()).fc1.rank < 24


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
