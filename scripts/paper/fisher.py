"""Hidden layers weighted by their Fisher information: its spectrum, all solvers, seeded EM."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from result_tables import Table, Tables

from paper.problems import fisher_problem
from paper.setting import Setting
from paper.sweep import Problems, measure, sweep
from wlra_compress.lowrank import singular_values
from wlra_compress.progress import track
from wlra_compress.recipe import draw_lines, figure, load_dataset

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EM_RANK = 20


def run(setting: Setting) -> Tables:
    problems = {}
    for name in setting.datasets:
        data = load_dataset(name, setting.data_dir)
        seeds = track(range(setting.trials), f"Training on {name}", setting.progress)
        problems[name] = [fisher_problem(data, seed) for seed in seeds]

    tables = {"Fisher spectrum": _spectra(problems, setting)}
    with figure(setting.image("solvers"), columns=2, rows=len(problems)) as panels:
        for row, (name, trials) in enumerate(problems.items()):
            results = sweep(trials, setting)
            results.draw(panels[2 * row : 2 * row + 2], name)
            tables[f"Solvers on {name}"] = results.table()
    with figure(setting.image("seeded-em"), columns=len(problems)) as panels:
        for panel, (name, trials) in zip(panels, problems.items(), strict=True):
            tables[f"Seeded EM on {name}"] = _seeded_em(trials, panel, name)
    return tables


def _spectra(problems: Mapping[str, Problems], setting: Setting) -> Table:
    table: Table = []
    with figure(setting.image("fisher"), columns=2, rows=len(problems)) as panels:
        for row, (name, trials) in enumerate(problems.items()):
            fishers = [W.square() for _, W in trials]
            spectra = torch.stack([singular_values(fisher) for fisher in fishers])
            shares = spectra[:, 0].square() / spectra.square().sum(1)
            table.append({"data": name, "% in first singular value": 100 * float(shares.mean())})
            _draw_fisher(panels[2 * row : 2 * row + 2], fishers[0], spectra[0], name)
    return table


def _draw_fisher(
    panels: Sequence["Axes"], fisher: torch.Tensor, spectrum: torch.Tensor, name: str
) -> None:
    image = panels[0].imshow((fisher / fisher.max()).T, aspect="auto", interpolation="nearest")
    panels[0].set(xlabel="pixel", ylabel="neuron", title=name)
    panels[0].figure.colorbar(image, label="Fisher / largest")
    top = (spectrum[:50] / spectrum[0]).tolist()
    line = {"Fisher matrix": (range(1, len(top) + 1), top)}
    draw_lines(
        panels[1], line, xlabel="index", ylabel="singular value / first", title=name, log="y"
    )


def _seeded_em(trials: Problems, panel: "Axes", name: str) -> Table:
    starts = {"svd": {}, "svd_w": {}, "svd_w, rank-1 W": {"weight_rank": 1}}
    curves = {}
    for label, options in starts.items():
        histories = []
        for A, W in trials:
            start, _, _ = measure(A, W, _EM_RANK, label.partition(",")[0], **options)
            fit, _, _ = measure(A, W, _EM_RANK, "em", start=start)
            histories.append(torch.tensor(fit.losses) / (W * A).norm())
        curves[label] = torch.stack(histories).mean(0).tolist()
    lines = {f"from {label}": (range(len(curve)), curve) for label, curve in curves.items()}
    draw_lines(panel, lines, xlabel="em steps", ylabel="weighted loss / ‖W∘A‖", title=name)
    return [
        {
            "start": label,
            **{f"loss / svd, {i} steps": curve[i] / curves["svd"][0] for i in (0, 5, 25)},
        }
        for label, curve in curves.items()
    ]
