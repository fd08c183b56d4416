"""Beyond the paper: the US EPA's St. Louis air samples, weighted by 1 / uncertainty."""

import numpy as np
import torch
from result_tables import Tables

from paper.setting import Setting
from paper.sweep import measure
from wlra_compress import Error
from wlra_compress.errors import wrap_errors


def run(setting: Setting) -> Tables:
    if setting.data_dir is None:
        raise Error("The air samples are not downloaded. Pass a --data-dir that holds epa_pmf/.")
    paths = [setting.data_dir / f"epa_pmf/Dataset-StLouis-{name}.csv" for name in ("con", "unc")]
    with wrap_errors("Could not read the air samples", f"Put them at {paths[0]} and {paths[1]}."):
        A, uncertainty = (
            torch.tensor(np.genfromtxt(path, delimiter=",")[1:, 1:]) for path in paths
        )
    return {
        "Air samples": [
            {
                "method": method,
                **{f"rank {k}": measure(A, 1 / uncertainty, k, method)[1] for k in range(2, 7)},
            }
            for method in ("auto", "svd_w", "em", "svd")
        ]
    }
