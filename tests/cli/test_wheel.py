import json
import os
import subprocess
import sys
import zipfile

from wlra_compress import kernels


def test_digits_runs_from_a_wheel_outside_the_checkout(request, tmp_path):
    checkout, site = request.config.rootpath, tmp_path / "site"

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site), "OMP_NUM_THREADS": "1"}
        child = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True
        )
        assert child.returncode == 0, child.stderr.decode()
        return child.stdout

    # This builds an sdist, and the wheel from that.
    python("-m", "build", "--outdir", tmp_path, checkout)
    with zipfile.ZipFile(next(tmp_path.glob("*-py3-none-any.whl"))) as wheel:
        wheel.extractall(site)
    shipped = site / "wlra_compress" / "configs"
    assert {p.name for p in shipped.iterdir()} == {p.name for p in (checkout / "configs").iterdir()}

    program = "from wlra_compress import kernels as k; print(k.__file__, *k.paths())"
    file, *paths = python("-c", program).decode().split()
    assert file.startswith(str(site)) and tuple(paths) == kernels.paths()

    # The checkout is importable too, so a mark shows whose recipe was read.
    with (shipped / "digits.yaml").open("a") as recipe:
        recipe.write("max_memory: 77MB\n")
    result = json.loads(python("-m", "wlra_compress", "run", "digits", "--json"))
    assert result["settings"]["max_memory"] == "77MB"
    dense, small, svd = result["scores"]
    assert dense["quality"] > 0.95
    assert small["quality"] > svd["quality"]
    assert small["tuned"] > 0.9
    assert (tmp_path / "runs" / "digits" / "accuracy.png").is_file()
