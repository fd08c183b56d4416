"""Writes the manual's tables of figures, and the README's plot, from the file of results.

The benchmarks fill that file when they are given `--results docs/results.jsonl`.
"""

import argparse
from pathlib import Path

import result_tables
from byte_budgets import results
from manual import derived, pages, plot

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "results.jsonl"
PLOTTED = ("mnist", "distilgpt2", "resnet18")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=ROOT, help="holds README.md and docs/")
    root = parser.parse_args(arguments).root
    tables = derived.added_to(result_tables.read(RESULTS))
    paths = root / "README.md", *(root / "docs").glob("*.md")
    texts = {path: pages.filled(path.read_text(encoding="utf-8"), tables) for path in paths}
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
    rows = [row for row in results.read(RESULTS) if row.split == "test"]
    models = {name: [row for row in rows if row.model == name] for name in PLOTTED}
    plot.plot(models, root / "docs" / "images" / "bytes.png")


if __name__ == "__main__":
    main()
