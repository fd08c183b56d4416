"""From the command line to a model that runs fast."""

from pathlib import Path

import numpy as np
import pytest
import torch

from wlra_compress import load, predict

onnxruntime = pytest.importorskip("onnxruntime")


def test_compress_export_and_evaluate(wlra, mlp, blobs):
    flags = "--keep-flops 0.7 --shrink 4 --runtime onnxruntime --distill-epochs 0 --out small"
    report = wlra.json(f"compress {mlp} {flags}")["report"]
    assert report["multiply_adds_after"] <= 0.7 * report["multiply_adds_before"]
    assert 4 * report["bytes_after"] <= report["bytes_before"]

    export = wlra.json("export small --data blobs.npz --no-int8 --out deployed/small.onnx")
    assert export["file_bytes"] == Path("deployed/small.onnx").stat().st_size
    inputs = blobs[1].reshape(400, 16)
    (found,) = onnxruntime.InferenceSession("deployed/small.onnx").run(None, {"input": inputs})
    np.testing.assert_allclose(found, load("small")(torch.tensor(inputs)).detach(), atol=1e-3)

    line = "evaluate small --data blobs.npz --original mlp.pt"
    outcome = wlra.json(f"{line} --onnx deployed/small.onnx")
    timed = list(outcome["latency"]["seconds"])
    assert timed == ["mlp.pt", "small", "for_inference", "deployed/small.onnx"]
    assert outcome["latency"]["quality"] == pytest.approx(outcome["scores"][1]["quality"], abs=0.03)
    dense, int8, own = outcome["onnx"]
    assert [dense["name"], int8["name"], own["name"]] == ["dense", "dynamic int8", timed[-1]]
    assert dense["change"] < 1e-4 < int8["change"] < 0.1
    assert dense["file_bytes"] > int8["file_bytes"] and own["file_bytes"] == export["file_bytes"]
    assert "latency" not in wlra.json(f"{line} --no-latency")


def from_a_table(wlra, rows):
    rows = rows * np.arange(1, 17, dtype=np.float32) + 100
    lines = (",".join(map(str, [*row, n % 2])) for n, row in enumerate(rows))
    Path("rows.csv").write_text("\n".join([",".join([*"abcdefghijklmnop", "label"]), *lines]))
    quick = "--set epochs=1 --set hidden=[32] --set shrink=2 --set compare=[]"
    wlra.json(f"run rows.csv {quick} --set distill_epochs=0 --set normalize=[1,2] --out small")
    return "rows.csv", rows


def from_an_array(wlra, rows):
    np.savez("rows.npz", x=rows.reshape(-1, 4, 4))
    scaling = "--mean " + ",".join(map(str, range(16)))
    wlra.json(f"compress mlp.pt --data rows.npz {scaling} --rank 3 --out small")
    return "rows.npz", rows


@pytest.mark.parametrize("make", [from_a_table, from_an_array])
def test_a_file_takes_what_predict_takes(wlra, mlp, make):
    data, rows = make(wlra, np.random.default_rng(0).random((60, 16), np.float32))
    wlra.json(f"export small --data {data} --no-int8")
    expected = predict("small", rows, raw=True)
    rows[0, 3] = np.nan
    (found,) = onnxruntime.InferenceSession("model.onnx").run(None, {"input": rows})
    # The file keeps its inputs exact, and `predict` may round them to 8 bits.
    np.testing.assert_allclose(found[1:], expected["output"][1:], atol=5e-3)
    assert np.isnan(found[0]).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("export {} --out model.pt", "does not end in .onnx"),
        ("export mlp.pt", "Pass some as --data"),
        ("export {} --tolerance 0", "--tolerance 0.0 is not valid"),
        ("export {} --cache", "--cache is for a model of transformers"),
        ("compress {} --shrink 4 --runtime onnx", "Choose one of: onnxruntime"),
        ("compress {} --rank 4 --runtime onnxruntime", "limits a byte budget"),
        ("compress {} --shrink 4 --entropy --runtime onnxruntime", "has no entropy coding"),
        ("evaluate {} --onnx missing.onnx", "cannot load missing.onnx"),
        ("compress {} --keep-flops 50", "not between 0 and 1"),
    ],
)
def test_refusals(wlra, mlp, line, message):
    assert message in wlra.refusal(line.format(mlp))
