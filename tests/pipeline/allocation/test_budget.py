import random
from itertools import product

from wlra_compress.pipeline.allocation.knapsack import Candidate, pick_by_error, pick_uniformly


def candidates(n, d, energies, fixed=0, multiple=1):
    """The costs and errors of each rank that makes a matrix smaller, then of leaving it dense."""
    ranks = [r for r in range(multiple, n, multiple) if fixed + r * (n + d) < n * d]
    return [fixed + r * (n + d) for r in ranks] + [n * d], [sum(energies[r:]) for r in ranks] + [0]


def instance(seed):
    draw, costs, errors = random.Random(seed), {}, {}
    multiple = draw.choice([1, 1, 2, 4])
    for name in "abc":
        n, d = draw.randint(2, 30), draw.randint(2, 30)
        fixed, scale, rate = draw.choice([0, n]), 10 ** draw.uniform(-1, 1), draw.uniform(0.5, 1)
        energies = [scale * rate**i for i in range(min(n, d))]
        costs[name], errors[name] = candidates(n, d, energies, fixed, multiple)
    return costs, errors, draw.randint(*(sum(map(end, costs.values())) for end in (min, max)))


def allocate(pick, costs, errors, budget):
    """Return the index of each site's pick, which stands in the place of its form."""
    lists = {n: [*map(Candidate, range(len(costs[n])), costs[n], errors[n])] for n in costs}
    return {name: candidate.form for name, candidate in pick(lists, budget).items()}


def total(values, picks):
    return sum(values[name][index] for name, index in picks.items())


def test_no_allocation_exceeds_its_budget():
    for costs, errors, budget in map(instance, range(200)):
        for picks in (
            allocate(pick_by_error, costs, errors, budget),
            allocate(pick_uniformly, costs, errors, budget),
        ):
            assert total(costs, picks) <= budget
            assert all(0 <= picks[name] < len(costs[name]) for name in costs)


def test_allocation_by_error_is_near_the_best_of_all():
    found = best = 0
    for costs, errors, budget in map(instance, range(100)):
        indices = product(*(range(len(listed)) for listed in costs.values()))
        every = (dict(zip(costs, each, strict=True)) for each in indices)
        best += min(total(errors, picks) for picks in every if total(costs, picks) <= budget)
        found += total(errors, allocate(pick_by_error, costs, errors, budget))
    assert best <= found <= 1.05 * best


def test_a_layer_with_a_flat_spectrum_stays_dense():
    (costs, flat), (_, steep) = (
        candidates(20, 20, [1.0] * 20),
        candidates(20, 20, [9.0, 9.0] + [0.01] * 18),
    )
    picks = allocate(pick_by_error, {"a": costs, "b": costs}, {"a": flat, "b": steep}, 480)
    assert (costs[picks["a"]], costs[picks["b"]]) == (400, 80)
