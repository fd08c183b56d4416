import pytest
import torch

from tests.lowrank.problems import algorithm_1, loss, noisy_low_rank, uneven_weights
from tests.processes import run_processes
from wlra_compress import Error
from wlra_compress.lowrank import approximate_shards

WIDTHS = {2: [50, 13], 3: [61, 0, 2]}
GROWTHS = (1, 20)


def whole_problem(d):
    torch.manual_seed(d)
    A, W = noisy_low_rank(150, d, rank=8), uneven_weights(150, d)
    W[::7, ::3] = 0
    return A, W


def refusal(*arguments):
    try:
        approximate_shards(*arguments)
    except Error as error:
        return str(error)
    return ""


def serve(rank, count, folder):
    results = {}
    for growth in GROWTHS:
        widths = [width * growth for width in WIDTHS[count]]
        A, W = (matrix.split(widths, dim=1)[rank] for matrix in whole_problem(sum(widths)))
        fit, sent = approximate_shards(A.masked_fill(W == 0, torch.nan), W, 5)
        results[growth] = {"left": fit.left, "dense": fit.to_dense(), "sent": sent}
    results["bad entry"] = refusal(A, -W if rank == 0 else W, 5)
    results["other rank"] = refusal(A, W, 5 + rank)
    return results


@pytest.fixture(scope="module", params=WIDTHS)
def servers(request, tmp_path_factory):
    return run_processes(serve, request.param, tmp_path_factory.mktemp("servers"))


@pytest.mark.parametrize("growth", GROWTHS)
def test_the_shards_make_up_the_one_process_fit(servers, growth):
    A, W = whole_problem(63 * growth)
    dense = torch.cat([server[growth]["dense"] for server in servers], dim=1)
    assert loss(A, dense, W) == pytest.approx(loss(A, algorithm_1(A, W, 5), W), rel=1e-5)
    assert all(torch.equal(s[growth]["left"], servers[0][growth]["left"]) for s in servers)


def test_the_traffic_does_not_grow_with_the_columns(servers):
    assert all(0 < server[1]["sent"] == server[20]["sent"] for server in servers)


def test_bad_input_on_one_process_stops_all(servers):
    assert all("Weights must be finite" in server["bad entry"] for server in servers)
    assert all("differ in [rows, rank, rounds]" in server["other rank"] for server in servers)


def test_one_process_alone_sends_nothing():
    A, W = whole_problem(40)
    fit, sent = approximate_shards(A.numpy(), W.numpy() * 1e-20, 5)
    assert sent == 0
    assert loss(A, fit, W) == pytest.approx(loss(A, algorithm_1(A, W, 5), W), rel=1e-5)
    assert "Pass 40 or less" in refusal(A, W, 41)
