import runpy
import sys

import pytest
from safetensors.torch import save_file

import wlra_compress as wlra
from wlra_compress.recipe import build_mlp, load_dataset, train


def test_the_script_compresses_a_weights_file(request, tmp_path, monkeypatch, capsys):
    data, model = load_dataset("digits"), build_mlp([64, 48, 10], "tanh")
    train(model, data.train, lr=0.01)
    save_file(model.state_dict(), tmp_path / "mlp.safetensors")
    line = "script mlp.safetensors --data digits --activation tanh --rank 8 --out small"
    monkeypatch.setattr(sys, "argv", line.split())
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(
            str(request.config.rootpath / "scripts/compress_mlp.py"), run_name="__main__"
        )
    printed = capsys.readouterr().out
    assert "Linear(64, 48), Tanh, Linear(48, 10)" in printed
    for measured in (model, wlra.load("small")):
        assert f"{wlra.evaluate(measured, [data.test]).accuracy:.2%}" in printed
