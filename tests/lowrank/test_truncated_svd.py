import pytest
import torch
from torch.testing import assert_close

from tests.lowrank.problems import low_rank_weights, tail, uneven_weights, with_spectrum
from wlra_compress import Error, approximate, weighted_loss
from wlra_compress.lowrank import singular_values, truncated_svd
from wlra_compress.lowrank.svd import krylov, tiled, truncated

SPECTRA = {
    "flat": lambda i: 1.2 - 0.4 * i / len(i),
    "slow": lambda i: i**-0.5,
    "fast": lambda i: 0.85**i + 1e-5,
    "spike": lambda i: torch.where(i == 1, 1e4, i**-0.5),
}
each_algorithm = pytest.mark.parametrize("algorithm", ["krylov", "gram", "exact"])


def error(matrix, svd):
    u, s, vh = (part.double() for part in svd)
    return float((matrix.double() - (u * s) @ vh).norm())


def excess(matrix, rank, **options):
    return (error(matrix, truncated_svd(matrix, rank, **options)) / tail(matrix, rank)) ** 2 - 1


@pytest.mark.parametrize("algorithm", ["krylov", "gram"])
@pytest.mark.parametrize("shape", [(900, 150), (150, 150), (150, 500)])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_float32_input_is_solved_to_the_tolerance(algorithm, shape, spectrum):
    matrix = with_spectrum(*shape, SPECTRA[spectrum](torch.arange(1.0, 151))).float()
    for rank in (1, 10, 60):
        assert excess(matrix, rank, algorithm=algorithm) < 1e-3


def test_a_tail_below_the_rounding_of_the_total_is_solved_to_the_tolerance():
    for _ in range(20):
        matrix = with_spectrum(150, 150, SPECTRA["spike"](torch.arange(1.0, 151))).float()
        assert excess(matrix, 10, algorithm="krylov") < 1e-3


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 0])
def test_the_tolerance_is_the_callers(tolerance):
    matrix = with_spectrum(500, 200, torch.arange(1.0, 201) ** -0.3).float()
    assert excess(matrix, 10, algorithm="krylov", tolerance=tolerance) < tolerance + 1e-9


@pytest.mark.parametrize("algorithm", ["krylov", "gram"])
def test_float64_input_keeps_digits_that_squaring_would_lose(algorithm):
    matrix = with_spectrum(80, 60, 0.1 ** torch.arange(12.0))
    assert excess(matrix, 10, algorithm=algorithm) < 1e-3


@each_algorithm
@pytest.mark.parametrize("shape", [(90, 50), (50, 90)])
def test_the_result_is_an_svd_that_owns_its_memory(algorithm, shape):
    matrix = with_spectrum(*shape, 1 / torch.arange(1.0, 51)).float()
    u, s, vh = truncated_svd(matrix, 6, algorithm=algorithm)
    assert_close(s, 1 / torch.arange(1.0, 7), atol=0, rtol=5e-3)
    for gram in (u.T @ u, vh @ vh.T):
        assert_close(gram, torch.eye(6), atol=5e-3, rtol=0)
    assert all(t.is_contiguous() and t.untyped_storage().nbytes() == t.nbytes for t in (u, s, vh))


@each_algorithm
@pytest.mark.parametrize("true_rank", [0, 1, 4])
@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_a_matrix_of_lower_rank_is_reproduced_at_any_scale(algorithm, true_rank, scale):
    matrix = scale * torch.randn(70, true_rank) @ torch.randn(true_rank, 50)
    svd = truncated_svd(matrix, 8, algorithm=algorithm)
    assert error(matrix, svd) <= 1e-5 * matrix.double().norm()
    assert torch.equal(svd.s, svd.s.sort(descending=True).values)


@pytest.mark.parametrize("rank", [5, 20])
def test_rows_that_share_few_columns_are_solved_to_the_tolerance(rank):
    # A sample says little about such a matrix, so the start is poor and the gaps are narrow.
    matrix = torch.randn(600, 600) * (torch.rand(600, 600) < 0.01) * torch.arange(1, 601) ** -0.3
    assert all(excess(matrix, rank, algorithm="krylov", seed=seed) < 1e-3 for seed in range(3))


def test_a_tall_matrix_takes_one_pass_and_a_narrow_one(monkeypatch):
    matrix, passes = torch.randn(30_000, 200) * torch.arange(1, 201) ** -0.5, []
    grow = krylov.KrylovSpace.grow

    def noted(space, *towards):
        grow(space, *towards)
        passes.append(tuple(space.images[-1].shape))

    monkeypatch.setattr(krylov.KrylovSpace, "grow", noted)
    assert excess(matrix, 20, algorithm="krylov", tolerance=3e-3) < 3e-3
    assert [rows for rows, _ in passes[:5]] == [300] * 3 + [3000] * 2
    assert passes[5:] == [(30_000, 32), (30_000, 16)]


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("rows", [5, 1000, 2501])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_pass_gives_both_products_however_it_is_divided(monkeypatch, threads, rows, weighted):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(tiled, "_CPU_TILE", 30 * 1000)
    A, W, block = torch.randn(rows, 30), torch.rand(rows, 30), torch.randn(30, 4)
    matrix = tiled.Tiled(A, W) if weighted else tiled.Tiled(A * W)
    image, gram_image = krylov.round_trip(matrix, block, torch.float32)
    wanted = (A * W).double() @ block.double()
    assert_close(image, wanted.float())
    assert_close(gram_image, (wanted.T @ (A * W).double()).float(), atol=1e-2, rtol=0)


def test_the_gram_route_skips_float32_where_a_sample_shows_a_tiny_tail(monkeypatch):
    matrix, tried = with_spectrum(2000, 300, torch.arange(1.0, 301) ** -2).float(), []
    solve = truncated.gram_svd
    monkeypatch.setattr(truncated, "gram_svd", lambda *args: tried.append(args[2]) or solve(*args))
    assert excess(matrix, 100, algorithm="gram") < 1e-3
    assert tried == [torch.float64]


def test_one_heavy_row_with_a_direction_of_its_own_is_found():
    matrix = torch.block_diag(torch.randn(3000, 99), torch.tensor([[100.0]]))
    assert truncated_svd(matrix, 1, algorithm="krylov").s == pytest.approx(100, rel=1e-2)


@pytest.mark.parametrize("algorithm", ["krylov", "gram"])
@pytest.mark.parametrize("shape", [(300, 70), (70, 300)])
@pytest.mark.parametrize("weight_rank", [None, 1, 2])
@pytest.mark.parametrize("bfloat16", [False, True])
def test_tiles_add_up_to_the_whole_product(monkeypatch, algorithm, shape, weight_rank, bfloat16):
    monkeypatch.setattr(tiled, "_CPU_TILE", 1)
    monkeypatch.setattr(truncated, "has_fast_bfloat16", lambda _: bfloat16)
    A = torch.randn(shape)
    W = low_rank_weights(*shape, weight_rank) if weight_rank else uneven_weights(*shape)
    fit = approximate(A, W, 5, "svd_w", algorithm=algorithm)
    assert weighted_loss(A, fit, W) == pytest.approx(tail(W.to_dense() * A, 5), rel=5e-4)


@pytest.mark.parametrize("algorithm", ["krylov", "gram"])
def test_autocast_and_reduced_matmul_precision_cost_no_accuracy(algorithm):
    matrix = with_spectrum(300, 150, 0.8 ** torch.arange(150.0)).float()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            assert excess(matrix, 12, algorithm=algorithm) < 1e-3
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
def test_singular_values_match_a_full_svd(shape):
    matrix = with_spectrum(*shape, 0.5 ** torch.arange(20.0)).float()
    assert_close(singular_values(matrix), 0.5 ** torch.arange(20.0), atol=2e-7, rtol=0)


def test_bad_input_is_refused():
    matrix = torch.ones(4, 3)
    with pytest.raises(Error, match="krylov"):
        truncated_svd(matrix, 1, algorithm="krilov")
    with pytest.raises(Error, match="needs a dense matrix"):
        truncated_svd(matrix.to_sparse(), 1, algorithm="exact")
    matrix[2, 1] = torch.inf
    for call in (lambda: truncated_svd(matrix, 1), lambda: singular_values(matrix)):
        with pytest.raises(Error, match=r"\[2, 1\] is inf"):
            call()
