import json
import subprocess
import sys

import pytest

from tests.processes import ROOT


def reproduce(out, *arguments):
    script = ROOT / "scripts" / "reproduce_paper.py"
    command = [sys.executable, script, "--quick", "--no-progress", "--out", out, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def tables_of(out, *arguments):
    done = reproduce(out, *arguments)
    assert done.returncode == 0, done.stderr
    return json.loads((out / "tables.json").read_text(encoding="utf-8"))


def rank_20_losses(table):
    return {row["method"]: row["loss / svd, rank 20"] for row in table}


def test_quick_mode_runs_every_experiment_of_the_paper(tmp_path):
    tables = tables_of(tmp_path)
    images = {path.stem.removeprefix("paper-") for path in tmp_path.glob("*.png")}
    assert images == {"fisher", "solvers", "seeded-em", "mixture", "communication"}
    assert tables["Fisher spectrum"][0]["% in first singular value"] > 80
    for title in ("Solvers on digits", "Mixture of Gaussians"):
        losses = rank_20_losses(tables[title])
        assert losses["svd_w"] < 1
        assert losses["auto"] <= losses["em"] <= 1
    plain, *seeded = (row["loss / svd, 5 steps"] for row in tables["Seeded EM on digits"])
    assert max(seeded) < plain
    assert all(row["bits wrong"] == 0 and 1 < row["ratio"] < 50 for row in tables["Communication"])


def test_the_papers_results_hold_on_real_data(tmp_path, data_dir):
    paper = {"mnist": 0.773, "fashion_mnist": 0.880}
    tables = tables_of(tmp_path, *paper, "--data-dir", data_dir, "--only", "fisher", "air")
    for name, ratio in paper.items():
        losses = rank_20_losses(tables[f"Solvers on {name}"])
        # The mean of five networks is within 0.04. Quick mode trains one, which strays further.
        assert losses["svd_w"] == pytest.approx(ratio, abs=0.06)
        assert max(losses["em"], losses["adam"], losses["greedy"]) < 1
        assert losses["auto"] <= min(losses["em"], losses["svd_w"])
    assert [row["method"] for row in tables["Air samples"]] == ["auto", "svd_w", "em", "svd"]


def test_an_unknown_data_set_is_a_short_error(tmp_path):
    done = reproduce(tmp_path, "mnsit")
    assert done.returncode == 1
    assert "Did you mean 'mnist'" in done.stderr
    assert "Traceback" not in done.stderr
