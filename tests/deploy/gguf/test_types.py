"""Each type's bytes decode to what its codec holds, and the search does what its formula says."""

import gguf
import pytest
import torch
from torch.testing import assert_close

from wlra_compress.deploy.gguf import search
from wlra_compress.deploy.gguf.packing import pack
from wlra_compress.deploy.gguf.planning import input_rounding_loss
from wlra_compress.deploy.gguf.types import TYPES
from wlra_compress.quantization.weighting import Weighting, loss

every_type = pytest.mark.parametrize("kind", TYPES.values(), ids=TYPES)


def correlated(width, dtype=torch.float32):
    rows = torch.randn(2 * width, width) * torch.rand(width)
    rows += 0.3 * torch.randn(2 * width, 4) @ torch.randn(4, width)
    return Weighting.of((rows.T @ rows / width).to(dtype), 0.01)


def plain(width):
    return Weighting.of(torch.ones(width))


def decoded(kind, data):
    return torch.from_numpy(gguf.dequantize(data.numpy(), gguf.GGMLQuantizationType[kind.label]))


@every_type
def test_the_bytes_decode_in_gguf_to_the_codecs_values(kind):
    matrix = torch.randn(9, 512) * torch.rand(9, 32).repeat_interleave(16, 1)
    matrix[0], matrix[1], matrix[2] = 0, 0.5, -matrix[2].abs()
    matrix[3] *= 1e-9
    matrix[4] *= 1e9
    matrix[5, ::37] *= 50
    encoded = kind.encode(matrix, plain(9), correlated(512))
    data = pack(kind, encoded.tensors)
    assert data.dtype == torch.uint8 and data.numel() == kind.nbytes((9, 512))
    assert_close(decoded(kind, data), encoded.values, rtol=1e-6, atol=0)
    assert encoded.values[0].abs().max() < 1e-5 and encoded.values.isfinite().all()
    assert (encoded.values - matrix)[6:].norm() < 2.5 * 2**-kind.bits * matrix[6:].norm()
    assert encoded.tensors["levels"].min() > -128
    found = {key: (tuple(t.shape), t.dtype) for key, t in encoded.tensors.items()}
    assert found == kind.layout((9, 512))


@every_type
def test_the_estimate_foretells_the_loss(kind):
    problem = torch.randn(24, 256), Weighting.of(torch.rand(24)), correlated(256)
    found = loss(kind.encode(*problem).values - problem[0], *problem[1:])
    assert kind.estimate_loss(*problem) == pytest.approx(float(found), rel=0.3)


@pytest.mark.parametrize("label", ["Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0"])
def test_each_side_lowers_the_loss_from_that_of_ggufs_own_rounding(label):
    matrix, rows, columns, kind = torch.randn(50, 64), correlated(50), correlated(64), TYPES[label]
    data = torch.from_numpy(gguf.quantize(matrix.numpy(), gguf.GGMLQuantizationType[label]))
    fits = [decoded(kind, data)]
    fits += [kind.encode(matrix, side, columns).values for side in (plain(50), rows)]
    theirs, one, both = (loss(fit - matrix, rows, columns) for fit in fits)
    assert both < 0.8 * one < 0.8 * 0.7 * theirs


def one_entry_at_a_time(matrix, kind, rows, columns):
    """With a band for each row, entry (i, j) cancels all that later ones add to it in LᵀEL."""
    units = kind.units(matrix)[rows.order][:, columns.order[:: kind.group] // kind.group]
    values, levels = matrix[rows.order][:, columns.order], matrix.new_tensor(kind.levels)
    up, left = rows.root / rows.root.diagonal(), columns.root / columns.root.diagonal()
    errors = torch.zeros_like(values)
    for i in reversed(range(len(values))):
        for start in reversed(range(0, values.shape[1], kind.group)):
            group, tried = slice(start, start + kind.group), []
            later = (up.T @ errors @ left)[i, group]
            target = values[i, group] + later @ left[group, group].inverse()
            ends = target.min().view(1, 1, 1), target.max().view(1, 1, 1)
            offered = kind.candidates(*ends, units[i, start // kind.group].view(1, 1, 1, 2))
            for scale, offset in zip(*(each.flatten() for each in offered), strict=True):
                trial, grid = errors.clone(), levels * scale + offset
                for j in reversed(range(start, group.stop)):
                    wanted = values[i, j] + up[:, i] @ trial @ left[:, j]
                    trial[i, j] = values[i, j] - grid[(grid - wanted).abs().argmin()]
                tried.append(trial)
            errors = min(tried, key=lambda e: (up.T @ e @ columns.root)[i, group].norm())
    return (values - errors)[rows.order.argsort()][:, columns.order.argsort()]


@pytest.mark.parametrize(("label", "width"), [("Q4_1", 96), ("IQ4_NL", 96), ("Q3_K", 256)])
def test_the_search_is_error_feedback_at_the_best_candidate(label, width):
    kind, matrix = TYPES[label], torch.randn(3, width, dtype=torch.float64)
    rows, columns = correlated(3, torch.float64), correlated(width, torch.float64)
    columns = search.grouped(columns, kind.group)
    expected = one_entry_at_a_time(matrix, kind, rows, columns)
    assert_close(kind.encode(matrix, rows, columns).values, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("diagonal", [False, True])
def test_grouping_keeps_the_loss_and_each_group_together(diagonal):
    columns = Weighting.of(torch.rand(64) + 0.1) if diagonal else correlated(64)
    new, error = search.grouped(columns, 16), torch.randn(5, 64)
    assert_close(loss(error, plain(5), new), loss(error, plain(5), columns), rtol=1e-4, atol=0)
    assert [len(set(each.tolist())) for each in new.order.view(4, 16) // 16] == [1] * 4


@pytest.mark.parametrize("block", [32, 256])
@pytest.mark.parametrize("outlier", [1, 100])
def test_the_loss_of_8_bit_inputs_is_foretold(block, outlier):
    inputs, costs = torch.randn(500, 512, dtype=torch.float64), torch.rand(512).double()
    inputs[:, 7] *= outlier
    blocks = inputs.view(500, -1, block)
    steps = blocks.abs().amax(2, keepdim=True) / 127
    found = ((blocks / steps).round() * steps - blocks).flatten(1).square().mean(0) @ costs
    assert input_rounding_loss(inputs.square().mean(0), costs, block) == pytest.approx(
        float(found), 0.3
    )
