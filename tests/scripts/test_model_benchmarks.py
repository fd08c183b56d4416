"""The model benchmarks run to the end on a small scale. No time is asserted."""

import importlib
import sys

import pytest

from tests.processes import ROOT


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "scripts")

    def main(script, *arguments):
        importlib.import_module(script).main(list(map(str, arguments)))
        return [line.split() for line in capsys.readouterr().out.splitlines() if line]

    return main


def test_accuracy_on_digits(run, tmp_path):
    sections = "methods", "tuning", "distilling", "loop"
    options = "--datasets", "digits", "--seeds", 1, "--factors", 10, "--plot", tmp_path / "plot.png"
    rows = {row[0]: row[1:] for row in run("benchmark_accuracy", *sections, *options)}
    assert float(rows["auto"][0]) > float(rows["svd"][0])
    assert (tmp_path / "plot.png").stat().st_size > 0


def test_the_papers_method_on_mnist(run, data_dir):
    rows = run("benchmark_accuracy", "paper", "--datasets", "mnist", "--data-dir", data_dir)
    _, _, smaller, loss_ratio, _, _, tuned = next(row for row in rows if row[1:2] == ["svd_w"])
    assert float(smaller) > 8
    assert float(loss_ratio) < 0.85
    assert float(tuned) >= 95


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's /proc")
def test_overhead(run, tmp_path):
    sections = "calibration", "recording", "layer", "models", "start_up"
    options = "--quick", "--examples", 128, "--rounds", 1, "--results", tmp_path / "results.jsonl"
    run("benchmark_overhead", *options, "--only", *sections)
    tables = importlib.import_module("result_tables").read(tmp_path / "results.jsonl")
    assert [len(tables[section]) for section in sections] == [4, 1, 3, 2, 1]
    assert int(run("benchmark_overhead", "--peak-of", "compress", "--examples", 256)[0][0]) > 0


def test_bytes_on_digits(run, tmp_path):
    options = "--models", "digits", "--shrink", 30, "--results", tmp_path / "results.jsonl"
    run("benchmark_bytes", "ours", "entropy", *options, "--split", "held_out", "--cache", tmp_path)
    assert (tmp_path / "digits" / "shrink=30" / "model.safetensors").is_file()
    rows = run("benchmark_bytes", "report", *options, "--split", "held_out")
    ours = [row[row.index("shrink=30") + 1 :] for row in rows if "shrink=30" in row]
    assert len(ours) == 3
    for _, _, smaller, accuracy, *_ in ours:
        assert float(smaller.rstrip("x")) >= 30
        assert float(accuracy) > 85


def test_the_fitted_constants_are_turned_off_one_at_a_time(run):
    rows = {
        row[0]: row[1:] for row in run("fitted_constants", "--models", "cnn", "--dataset", "digits")
    }
    assert float(rows["INPUT_DAMPING.few_samples"][0]) != 1
    assert rows["_MOST_ENERGY_GAIN"] == []
