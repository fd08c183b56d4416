"""Each operator's nodes, run by onnxruntime, against a product in float64."""

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import assert_near

pytest.importorskip("onnxruntime")

from onnxscript import ir

from wlra_compress.deploy.onnx.files import Session, least_runtime, save
from wlra_compress.deploy.onnx.graph import OWN, Builder
from wlra_compress.deploy.onnx.products import Float, Int8Operator, Packed, PackedInt8
from wlra_compress.deploy.onnx.weights import OnnxMatrix


def written(operator, path):
    x = ir.Value(name="x", type=ir.TensorType(ir.DataType.FLOAT), shape=ir.Shape([None, None]))
    node = ir.node("Step", [x], domain=OWN)
    node.outputs[0].name, node.outputs[0].type = "y", x.type
    graph = ir.Graph([x], node.outputs, nodes=[node], opset_imports={"": 20}, name="product")
    op = Builder(model := ir.Model(graph, ir_version=10), "w")
    op.replace("Step", lambda _: operator.write(op, x))
    save(model, path)
    return model


@pytest.mark.parametrize("bits", range(1, 9))
@pytest.mark.parametrize("columns", [20, 157])
def test_an_operator_adds_the_noise_that_it_predicts(bits, columns, tmp_path):
    (layer,) = wlra.compress(nn.Sequential(nn.Linear(columns, 50)), method="svd", bits=bits).model
    weights, matrix, x = (
        OnnxMatrix(layer.matrix),
        layer.to_dense().detach(),
        torch.randn(9, columns),
    )
    x[:, 3] *= 30
    smoothing = x.abs().amax(0).sqrt().bfloat16()
    exact, errors = x.double() @ matrix.double().T, []
    operators = [Float(weights), Packed(weights), PackedInt8(weights), PackedInt8(weights, (3, 18))]
    for operator in [
        *operators,
        Int8Operator(weights),
        Int8Operator(weights, 24, smoothing),
    ]:
        model = written(operator, path := tmp_path / "m.onnx")
        (found,) = Session(path).run({"x": x})
        errors.append(float((found - exact).norm()))
        predicted = float(operator.noise(x, matrix).norm())
        # A processor without VNNI has one bit less for the weights.
        assert 0.5 * predicted <= errors[-1] <= 2.5 * predicted + 1e-5 * exact.norm()
        assert_near(found.double(), exact, 0.1)
        packs_bytes = isinstance(operator, Packed) and bits > 4
        assert least_runtime(model) == ("1.23" if packs_bytes else "1.20")
    assert errors[3] < 0.3 * errors[2]
