import pytest
import torch
from safetensors.torch import load_file, save_file
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.lowrank.problems import compact_forms, low_rank_weights, uneven_weights
from wlra_compress import Error, lowrank
from wlra_compress.lowrank import Block

FORMS = compact_forms()
each_form = pytest.mark.parametrize(("weights", "dense"), FORMS.values(), ids=FORMS)


def operands(n=12, d=12, batch=(2, 5), dtype=torch.float32):
    shapes = (n, 3), (3, d), (*batch, d)
    return [torch.randn(shape).to(dtype).requires_grad_() for shape in shapes]


def dense_inverse_product(dense, left, right, x):
    scale = torch.where(dense > 0, 1 / dense.double(), 0)
    return x.double() @ (scale * (left.double() @ right.double())).T


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not result.is_sparse:
            self.size = max(self.size, result.numel())
        return result


@each_form
def test_a_form_has_the_entries_of_its_dense_matrix(weights, dense):
    weights.validate()
    rows, columns = torch.randint(12, (2, 300))
    matrix = torch.randn(12, 12).relu()
    assert_close(weights.to_dense(), dense)
    assert_close(weights.tile(slice(3, 8)), dense[3:8])
    assert_close(weights.at(rows, columns), dense[rows, columns])
    assert_close(weights.multiply(matrix), dense * matrix)
    assert_close(weights.multiply(matrix.to_sparse()).to_dense(), dense * matrix)
    assert weights.rank >= torch.linalg.matrix_rank(dense)


@each_form
@pytest.mark.parametrize("batch", [(), (0,), (2, 5)])
def test_the_inverse_product_and_its_gradients_match_the_dense_ones(weights, dense, batch):
    inputs = operands(batch=batch)
    actual, expected = weights.apply_inverse(*inputs), dense_inverse_product(dense, *inputs)
    assert_close(actual, expected.float(), atol=1e-4, rtol=1e-4)
    probe = torch.randn_like(actual)
    gradients = [torch.autograd.grad((y * probe).sum(), inputs) for y in (actual, expected)]
    assert_close(*gradients, atol=1e-3, rtol=1e-4)


@each_form
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("autocast", [False, True])
def test_the_inverse_product_works_in_half_precision(weights, dense, dtype, autocast):
    stored = torch.float32 if autocast else dtype
    inputs = operands(dtype=stored)
    with torch.autocast("cpu", dtype, enabled=autocast):
        actual = weights.to("cpu", stored).apply_inverse(*inputs)
    expected = dense_inverse_product(dense, *inputs)
    assert (actual - expected).norm() < 0.03 * expected.norm()
    gradients = [torch.autograd.grad(y.sum(), inputs) for y in (actual, expected)]
    for ours, theirs in zip(*gradients, strict=True):
        assert (ours - theirs).float().norm() < 0.05 * theirs.float().norm()


@each_form
def test_a_form_survives_a_safetensors_file(weights, dense, tmp_path):
    path = tmp_path / "weights.safetensors"
    save_file({name: t.contiguous() for name, t in weights.tensors().items()}, path)
    tensors = load_file(path)
    restored = lowrank.restore_weights(weights.kind, weights.shape, tensors)
    assert torch.allclose(restored.to_dense(), dense, atol=1e-6)
    assert restored.num_parameters == sum(t.numel() for t in tensors.values())


@pytest.mark.parametrize("name", ["rank 1", "rank 3", "lemma"])
def test_restoring_and_applying_traces_as_one_graph(name):
    weights, dense = FORMS[name]

    class Layer(torch.nn.Module):
        def forward(self, left, right, x, tensors):
            restored = lowrank.restore_weights(weights.kind, (12, 12), tensors)
            return restored.apply_inverse(left, right, x)

    inputs = (*operands(), weights.tensors())
    expected = dense_inverse_product(dense, *inputs[:3]).float()
    compiled = torch.compile(Layer(), fullgraph=True, backend="eager")
    for traced in (compiled, torch.export.export(Layer(), inputs).module()):
        assert_close(traced(*inputs), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("rank", [1, 3])
def test_low_rank_weights_never_build_or_keep_a_dense_matrix(rank):
    weights, inputs, kept = low_rank_weights(200, 100, rank), operands(200, 100, (2,)), []
    hooks = torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t)
    with LargestTensor() as largest, hooks:
        weights.apply_inverse(*inputs).sum().backward()
    assert largest.size <= 200 * 100 / 4
    assert sum(t.numel() for t in kept) < 200 * 100 / 4


@pytest.mark.parametrize(
    ("build", "row_sums"),
    [
        (lambda n: lowrank.all_but_diagonal(n), lambda n: n - 1),
        (lambda n: lowrank.all_but_band(n, 3), lambda n: n - 7),
        (lambda n: lowrank.all_but_blocks([n // 200] * 200), lambda n: n - n // 200),
        (lambda n: lowrank.monotone_missing(torch.arange(n) // 1000 * 1000, n), lambda n: n // 2),
    ],
)
def test_storage_and_products_follow_the_structure_at_a_large_size(build, row_sums):
    n = 100_000
    weights, ones = build(n), torch.ones(n, 1)
    with LargestTensor() as largest:
        product = weights.apply_inverse(ones, ones.T, ones[:, 0])
    assert product[n // 2] == row_sums(n)
    assert largest.size <= n
    assert weights.num_parameters < 40 * n
    assert weights.multiply_adds(1) < 40 * n


def block(rows, columns, weight=1.0):
    return Block(rows, columns, [weight] * len(rows), [1.0] * len(columns))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lowrank.structured((3, 3), [block([0, 1], [1]), block([1], [1, 2])]), "overlap"),
        (lambda: lowrank.structured((3, 3), [block([0, 0], [1])]), "twice"),
        (lambda: lowrank.structured((3, 3), [block([3], [1])]), "from 0 to 2"),
        (lambda: lowrank.structured((3, 3), [block([0.5], [1])]), "int64"),
        (lambda: lowrank.structured((3, 3), [block([0], [1], -1.0)]), "negative"),
        (lambda: lowrank.structured((3, 3), [block([0], [0])], -2 * torch.eye(3)), "negative"),
        (lambda: lowrank.structured((3, 3), [], torch.eye(4)), "must have"),
        (lambda: lowrank.structured((3, 3), [([0], [0])]), "four vectors"),
        (lambda: lowrank.all_but_band(5, -1), "width"),
        (lambda: lowrank.all_but_blocks([2, 0]), "size"),
        (lambda: lowrank.all_but_blocks(4), "list"),
        (lambda: lowrank.monotone_missing([1, 9], 4), "above d=4"),
        (lambda: lowrank.monotone_missing([], 4), "number of rows"),
        (lambda: lowrank.LowRankWeights(torch.ones(3), torch.ones(3)).validate(), r"\(n, r\)"),
        (lambda: lowrank.LowRankWeights(torch.ones(3, 2), torch.ones(1, 3)).validate(), "shape"),
        (lambda: lowrank.LowRankWeights(torch.eye(3), torch.eye(3).half()).validate(), "one dtype"),
        (lambda: lowrank.restore_weights("lowrank", (3, 3), {}), "low_rank"),
        (lambda: lowrank.restore_weights("structured", (3, 3), {}), "entry_rows"),
        (lambda: lowrank.fit_weights(-torch.ones(3, 3), 1), "is -1"),
        (lambda: lowrank.fit_weights(torch.ones(0, 3), 1), "empty"),
    ],
)
def test_bad_weights_are_refused(build, message):
    with pytest.raises(Error, match=message):
        build()


@pytest.mark.parametrize("rank", [1, 2, 5])
def test_fitted_weights_are_positive_and_do_not_depend_on_scale(rank):
    dense = uneven_weights() * (torch.rand(40, 1) > 0.2) * (torch.rand(24) > 0.2)
    fitted = lowrank.fit_weights(dense, rank)
    assert fitted.num_parameters == (40 + 24) * rank
    assert fitted.to_dense().min() >= 0.1**2
    assert fitted.to_dense().mean() == pytest.approx(1, abs=0.05)
    for scale in (1e-20, 1e20):
        scaled = lowrank.fit_weights(dense * scale, rank)
        assert_close(scaled.to_dense(), fitted.to_dense(), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("rank", [1, 3])
def test_fitted_weights_recover_weights_of_that_rank(rank):
    dense = (torch.rand(40, rank) + 0.2) @ (torch.rand(rank, 24) + 0.2)
    fitted = lowrank.fit_weights(dense, rank).to_dense()
    assert (fitted - dense / dense.mean()).norm() < 0.02 * fitted.norm()


@pytest.mark.parametrize("rank", [1, 2])
def test_all_zero_weights_are_fitted_by_ones(rank):
    fitted = lowrank.fit_weights(torch.zeros(5, 4), rank)
    assert_close(fitted.to_dense(), torch.ones(5, 4), atol=1e-3, rtol=0)
