"""The methods of `approximate`. A new one is a file here and a line in `SOLVERS`.

A solver takes a `Problem`, and by keyword those options of `approximate` that it has a use for.
"""

from collections.abc import Callable

from wlra_compress.lowrank.factors import FactorPair

from . import adam, als, auto, columns, em, greedy, sample, svd, svd_w, varpro

SOLVERS: dict[str, Callable[..., FactorPair]] = {
    "auto": auto.solve,
    "svd_w": svd_w.solve,
    "als": als.solve,
    "em": em.solve,
    "adam": adam.solve,
    "greedy": greedy.solve,
    "sample": sample.solve,
    "columns": columns.solve,
    "svd": svd.solve,
    "varpro": varpro.solve,
}
