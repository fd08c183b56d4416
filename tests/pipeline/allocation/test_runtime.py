"""A budget in bytes for a runtime that is fast only at some widths and forms."""

import math

import wlra_compress as wlra
from tests.models import examples, mlp
from wlra_compress.layers.compressed import compressed_layers


def test_onnxruntime_gets_its_widths_and_only_factors_that_save_arithmetic():
    compressor = wlra.Compressor(mlp(24, 200, 120, 4), examples(512)[0], held_out=False)

    def suits(**more):
        result = compressor.compress(shrink=5.5, distill_epochs=0, **more)
        assert 5.5 * result.report.bytes_after <= result.report.bytes_before
        return all(
            set(layer.bits) <= {1, 2, 3, 4, 8}
            and (not layer.rank or layer.rank * sum(layer.shape) <= 0.75 * math.prod(layer.shape))
            for layer in compressed_layers(result.model).values()
        )

    assert suits(runtime="onnxruntime")
    assert not suits()
