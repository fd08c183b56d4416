import random
from itertools import product

import pytest

from wlra_compress.planning.budget import Costs, allocate_by_error, allocate_uniformly, least_cost
from wlra_compress.planning.search import smallest_passing


def instance(seed):
    draw, costs, energies = random.Random(seed), {}, {}
    multiple = draw.choice([1, 1, 2, 4])
    for name in "abc":
        n, d = draw.randint(2, 30), draw.randint(2, 30)
        costs[name] = Costs(n * d, n + d, draw.choice([0, n]), multiple)
        scale, rate = 10 ** draw.uniform(-1, 1), draw.uniform(0.5, 1)
        energies[name] = [scale * rate**i for i in range(min(n, d))]
    return costs, energies, draw.randint(least_cost(costs), sum(c.current for c in costs.values()))


def cost(costs, ranks):
    return sum(costs[name].at(rank) for name, rank in ranks.items())


def error(energies, ranks):
    return sum(sum(energies[name][rank:]) for name, rank in ranks.items() if rank)


def test_no_allocation_exceeds_its_budget():
    for costs, energies, budget in map(instance, range(200)):
        for ranks in (
            allocate_by_error(costs, energies, budget),
            allocate_uniformly(costs, budget),
        ):
            assert cost(costs, ranks) <= budget
            assert all(rank in costs[name].choices for name, rank in ranks.items())


def test_allocation_by_error_is_near_the_best_of_all():
    found = best = 0
    for costs, energies, budget in map(instance, range(100)):
        every = (
            dict(zip(costs, r, strict=True)) for r in product(*(c.choices for c in costs.values()))
        )
        best += min(error(energies, ranks) for ranks in every if cost(costs, ranks) <= budget)
        found += error(energies, allocate_by_error(costs, energies, budget))
    assert best <= found <= 1.05 * best


def test_a_layer_with_a_flat_spectrum_stays_whole():
    costs = dict.fromkeys("ab", Costs(400, 40, 0, 1))
    energies = {"a": [1.0] * 20, "b": [9.0, 9.0] + [0.01] * 18}
    assert allocate_by_error(costs, energies, 480) == {"a": None, "b": 2}


@pytest.mark.parametrize("threshold", [0.001, 0.02, 0.3, 0.9])
def test_the_search_ends_within_3_percent(threshold):
    found = smallest_passing(lambda share: share if share >= threshold else None, 0.01, False)
    assert max(threshold, 0.01) <= found <= 1.03 * max(threshold, 0.01)
