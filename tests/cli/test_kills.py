"""A command that is killed at any moment leaves all of its old files, or all of its new ones."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_hugging_face import lines, save_tiny  # noqa: F401
from wlra_compress import files, load
from wlra_compress.storage import transaction

OUT = Path("out")


def contents(place, hidden=False):
    names = (name for name in files.files_under(place) if hidden or ".wlra-" not in name)
    return {name: (place / name).read_bytes() for name in names}


def moments_of(work):
    """Run `work`, and copy what a kill would leave at each line of the writers, if that is new."""
    copies, seen, watched = [], [], {files.__file__, transaction.__file__}

    def tracer(frame, event, _):
        if frame.f_code.co_filename not in watched:
            return None
        if (now := contents(OUT, hidden=True)) not in seen:
            seen.append(now)
            copies.append(shutil.copytree(OUT, Path("moments", str(len(copies)))))
        return tracer

    sys.settrace(tracer)
    try:
        work()
    finally:
        sys.settrace(None)
    return copies


def table(shift):
    rows = np.random.default_rng(0).normal(size=(60, 6))
    labelled = np.c_[rows + shift, rows[:, 0] > 0]
    np.savetxt(f"{shift}.csv", labelled, "%g", ",", header="a,b,c,d,e,f,label", comments="")
    return f"{shift}.csv"


def commands(kind, mlp):
    if kind == "text":
        save_tiny("GPT2LMHeadModel")
        common = "compress tiny --data lines.txt --distill-epochs 0 --out out"
        return f"{common} --bits 4 --length 8", f"{common} --bits 8 --length 6"
    if kind == "arrays":
        return [f"compress {mlp} --rank {n} --normalize {n} 1 --out out" for n in (2, 3)]
    if kind == "run":
        return [f"run {table(n)} --set epochs=1 --set shrink=3 --out out" for n in (0, 9)]
    if kind == "sweep":
        return [f"sweep {mlp} --keep {n} --method svd --out out" for n in (0.3, 0.5)]
    if kind == "export":
        return [f"export {mlp} --activation {n} --out out/m.onnx" for n in ("relu", "tanh")]
    np.savetxt(
        "holes.csv", np.where(np.eye(6), np.nan, np.arange(36).reshape(6, 6) ** 2 % 7), "%g", ","
    )
    if kind == "approximate":
        return [f"approximate holes.csv --rank {n} --out out" for n in (1, 2)]
    return [f"complete holes.csv --rank {n} --out out/filled.csv" for n in (1, 2)]


@pytest.mark.parametrize(
    "kind", ["text", "arrays", "run", "sweep", "export", "approximate", "complete"]
)
def test_every_file_of_a_command_is_old_or_new_with_the_others(wlra, mlp, kind):
    first, second = commands(kind, mlp)
    wlra.text(first)
    old = contents(OUT)
    moments = moments_of(lambda: wlra.text(second))
    new, outcomes = contents(OUT), set()
    assert old != new and contents(OUT, hidden=True) == new
    for moment in moments:
        if kind == "run":
            load(moment / "dense")
        with transaction.reading(moment):
            found = contents(moment)
        assert found in (old, new)
        outcomes.add(found == new)
        if kind in ("text", "arrays", "run"):
            load(moment)
    assert outcomes == {False, True}

    # The next run clears what the kill left.
    littered = max(moments, key=lambda moment: len(contents(moment, hidden=True)))
    assert contents(littered, hidden=True) != contents(littered)
    shutil.rmtree(OUT)
    littered.rename(OUT)
    wlra.text(second)
    assert not list(OUT.rglob(".*"))
