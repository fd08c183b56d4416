import re
import runpy

from tests.processes import ROOT


def test_the_recipe_fills_in_missing_entries_best_with_auto(capsys):
    runpy.run_path(str(ROOT / "recipes" / "weighted_matrix.py"))
    svd, em, auto = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert auto < 5 < min(svd, em)
