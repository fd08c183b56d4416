import csv
from pathlib import Path

import pytest

from wlra_compress.pipeline.solving.methods import METHODS
from wlra_compress.tasks.benchmark import Benchmark


def rows():
    with Path("runs/sweep/sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_each_point_is_what_compress_gives(wlra, mlp):
    table = wlra.text(f"sweep {mlp} --rank 3,1 --method svd --method auto")
    points = {(row["method"], row["rank"]): row for row in rows()}
    assert list(points) == [("dense", ""), ("svd", "1"), ("svd", "3"), ("auto", "1"), ("auto", "3")]
    for method, rank in list(points)[1:]:
        score = wlra.json(f"compress {mlp} --method {method} --rank {rank}")["scores"][1]
        assert float(points[method, rank]["accuracy"]) == score["quality"]
        assert int(points[method, rank]["parameters"]) == score["parameters"]
        assert f"{score['quality']:.2%}" in table
    assert Path("runs/sweep/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_the_default_is_every_method(wlra, mlp):
    scores = wlra.json(f"sweep {mlp} --keep 0.5")["scores"]
    assert [score["method"] for score in scores] == ["dense", *METHODS]


def test_a_models_name_is_no_formula_in_the_table_or_the_plot(wlra, mlp):
    name = Path("mlp.pt").rename("=1+$_$,2.pt").name
    wlra.text(f"sweep {name} --data blobs.npz --rank 2 --method svd")
    assert {row["model"] for row in rows()} == {f"'{name}"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--keep 0.1 --rank 2", "one of them"),
        ("--keep 0.1,25", "--keep 0.25"),
        ("--keep 0.001", "out of reach"),
        ("--rank 2,x", "--rank 'x' is not valid"),
        ("--method auto,sdv", "Did you mean 'svd'"),
        ("--out mlp.pt", "Cannot write to"),
    ],
)
def test_refusals_come_first(wlra, mlp, no_long_work, flags, message):
    assert message in wlra.refusal(f"sweep {mlp} {flags}")


def test_a_size_out_of_reach_is_skipped_and_each_point_is_written_at_once(wlra, mlp, monkeypatch):
    written, score = [], Benchmark.score

    def noting(benchmark, result):
        written.append(len(rows()) if Path("runs/sweep/sweep.csv").exists() else 0)
        return score(benchmark, result)

    monkeypatch.setattr(Benchmark, "score", noting)
    code, out, err = wlra.run(f"sweep {mlp} --keep 0.0001,0.3,0.5 --method svd")
    assert code == 0 and "Skipped keep 0.0001" in out and err.startswith("Skipped")
    assert written == [0, 2] and [row["keep"] for row in rows()] == ["", "0.3", "0.5"]
    assert "out of reach" in wlra.refusal(f"sweep {mlp} --keep 0.0001 --method svd")
