"""All solvers on a mixture of Gaussians."""

from result_tables import Tables

from paper.problems import mixture_problem
from paper.setting import Setting
from paper.sweep import sweep
from wlra_compress.recipe import figure


def run(setting: Setting) -> Tables:
    results = sweep([mixture_problem(seed) for seed in range(setting.trials)], setting)
    with figure(setting.image("mixture"), columns=2) as panels:
        results.draw(panels, "mixture of Gaussians", log_loss=True)
    return {"Mixture of Gaussians": results.table()}
