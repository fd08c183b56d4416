import json
import subprocess
import sys

import pytest

from tests.processes import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from Linux's /proc")
def test_quick_mode_compares_every_contender_at_equal_loss():
    command = [sys.executable, ROOT / "scripts" / "benchmark_solvers.py", "--quick", "--json"]
    tables = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    rows = [row for table in tables.values() for row in table]
    assert len(tables) == 6
    assert max(row.get("excess loss, %", 0) for row in rows) <= 0.1
    assert all(row["its loss / em"] <= 1 for row in tables["auto against em at rank 20"])
    peers = {row["solver"].partition(",")[0] for row in rows if "solver" in row}
    assert peers == {"svd_w", "torch.svd_lowrank", "randomized_svd", "svds"}
