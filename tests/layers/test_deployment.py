"""A compressed model goes wherever a plain one does."""

import copy
import subprocess
import sys

import pytest
import torch
from torch import nn

import wlra_compress as wlra
from tests.models import assert_near

IMAGES = torch.randn(40, 3, 5, 5, generator=torch.Generator().manual_seed(0))


def compressed(**options):
    convolution = nn.Conv2d(3, 12, 3, padding=1, padding_mode="reflect")
    model = nn.Sequential(
        convolution, nn.Flatten(), nn.Linear(300, 30), nn.GELU(), nn.Linear(30, 4)
    )
    return wlra.compress(model.eval(), (IMAGES, torch.arange(40) % 4), rank=3, **options).model


@pytest.fixture(
    params=[{}, {"method": "svd_w"}, {"method": "svd_w", "weight_rank": 2}],
    ids=["plain", "rank-1 W", "rank-2 W"],
)
def model(request):
    return compressed(**request.param)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_deepcopy_and_dtype(model, dtype):
    output = copy.deepcopy(model).to(dtype)(IMAGES.to(dtype))
    assert output.dtype == dtype
    assert_near(output, model(IMAGES), 0.03)


def test_autocast(model):
    with torch.autocast("cpu"):
        output = model(IMAGES)
    output.sum().backward()
    assert_near(output, model(IMAGES), 0.03)


def test_compile_without_graph_breaks(model):
    torch.compiler.reset()
    assert_near(torch.compile(model, fullgraph=True, backend="aot_eager")(IMAGES), model(IMAGES))


def test_export_with_any_batch_size(model):
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(model, (IMAGES,), dynamic_shapes=shapes)
    assert_near(program.module()(IMAGES[:7]), model(IMAGES[:7]))


@pytest.mark.filterwarnings("ignore")
def test_onnx(model, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    path = str(tmp_path / "model.onnx")
    torch.onnx.export(model, (IMAGES,), path, input_names=["x"], dynamo=True, verbose=False)
    session = runtime.InferenceSession(path, providers=["CPUExecutionProvider"])
    assert_near(torch.tensor(session.run(None, {"x": IMAGES.numpy()})[0]), model(IMAGES))


def test_plain_modules_run_without_this_package(tmp_path):
    model = compressed(method="svd_w")
    torch.save([wlra.to_torch(model), IMAGES, model(IMAGES).detach()], tmp_path / "plain.pt")
    program = (
        "import sys, torch; sys.modules['wlra_compress'] = None;"
        "model, x, y = torch.load('plain.pt', weights_only=False);"
        "torch.testing.assert_close(model(x), y)"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 0
