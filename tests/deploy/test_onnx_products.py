"""Each operator's nodes, run by onnxruntime, against a product in float64."""

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import assert_near

pytest.importorskip("onnxruntime")

from onnxscript import ir

from wlra_compress.deploy.onnx.files import Session, save
from wlra_compress.deploy.onnx.graph import FLOAT, OPSET, Builder
from wlra_compress.deploy.onnx.products import Int8, Operator, Packed, PackedInt8
from wlra_compress.deploy.onnx.weights import OnnxMatrix


def product(operator, x, path):
    given = ir.Value(name="x", type=ir.TensorType(FLOAT), shape=ir.Shape([None, None]))
    graph = ir.Graph([given], [], nodes=[], opset_imports={"": OPSET}, name="product")
    graph.outputs.append(operator(Builder(model := ir.Model(graph, ir_version=10), "w"), given))
    save(model, path)
    return Session(path).run({"x": x})[0].double()


@pytest.mark.parametrize("bits", range(1, 9))
@pytest.mark.parametrize("columns", [20, 157])
def test_each_operator_multiplies_by_the_matrix(bits, columns, tmp_path, monkeypatch):
    monkeypatch.setattr("wlra_compress.deploy.onnx.weights._MOST_LOOKED_UP", 500)
    (layer,) = wlra.compress(nn.Sequential(nn.Linear(columns, 51)), method="svd", bits=bits).model
    weights, x = OnnxMatrix(layer.matrix), torch.randn(9, columns)
    x[:, 3] *= 10
    exact, smoothing = x.double() @ layer.to_dense().double().T, x.abs().amax(0).sqrt().bfloat16()
    for operator in (Operator(weights), Packed(weights)):
        assert_near(product(operator, x, tmp_path / "m.onnx"), exact, 1e-5)
    for operator in (PackedInt8(weights), Int8(weights), Int8(weights, None, 48, smoothing)):
        assert_near(product(operator, x, tmp_path / "m.onnx"), exact, 0.04)
