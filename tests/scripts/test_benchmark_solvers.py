import json
import subprocess
import sys

import pytest

from tests.processes import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from Linux's /proc")
def test_quick_mode_compares_every_contender_at_equal_loss():
    command = [sys.executable, ROOT / "scripts" / "benchmark_solvers.py", "--quick", "--json"]
    tables = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    assert len(tables) == 6
    peers = [rows for title, rows in tables.items() if title.startswith("svd_w at rank 20 on")]
    assert len(peers) == 2
    for rows in peers:
        solvers = {row["solver"].partition(",")[0] for row in rows}
        assert solvers == {"svd_w", "torch.svd_lowrank", "randomized_svd", "svds"}
    # No fit beats the optimum by more than rounding, so a loss below it was measured wrongly.
    for rows in (*peers, tables["Truncated SVD, in ms"]):
        assert {-1e-3 <= row["excess loss, %"] <= 0.1 for row in rows} == {True}
    assert {0 < row["its loss / em"] <= 1 for row in tables["auto against em at rank 20"]} == {True}
