"""The plan's functions, each by itself: numbers in, a choice out."""

import math

import numpy as np
import oracle
import pytest
from scipy.stats import norm

import kerdock
from kerdock._search import costs_for, plan
from kerdock._store import LEVELS, Geometry

M, N = 100_000, 384
GEOMETRY = Geometry(N, 2, "int4", True, 0, rounds=3)
COSTS = costs_for(GEOMETRY, M, 4 * N)
NORMAL = norm.isf(0.5 ** np.arange(1, LEVELS + 1)).tolist()
GIVE_UP = -1


def forecast(cut, **others):
    """Of a random unit vector's products with random unit rows."""
    usual = {"above": NORMAL, "below": NORMAL, "mean": 0, "spread": N**-0.5, "rows": M}
    return usual | {"cut": cut, "filter_cut": 0, "sigmas": 5, "parts": 1, "by_value": True} | others


def looks_from(rows, guessed):
    return plan.looks_from(COSTS, plan.look_of_size(COSTS, forecast(0.3), rows), guessed)


def looks(candidates, current=0):
    """At 16, 24, 40 ... table rows, with so many candidates."""
    counts = [*candidates, *[math.inf] * 8][:8]
    return looks_from(16, False) | {"current": current, "candidates": counts}


@pytest.mark.parametrize(("m", "n"), [(2000, 64), (2000, 384), (2000, 1024), (40_000, 256)])
def test_the_noise_that_is_expected_is_that_of_a_real_look(m, n):
    """With many rows, the pursuit takes small steps, and comes back to each basis many times."""
    A, X = oracle.unit_rows(m, n), oracle.unit_rows(20, n, seed=1)
    sketch = kerdock.build(A, rank=0)
    noise = np.std(sketch.estimate(X, kerdock.Greedy()) - X @ A.T)  # from n / 4 table rows
    costs = costs_for(sketch._contents.design.geometry, len(A), 4 * n)
    assert plan.noise_of_look(costs, n / 4) == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize("noise", [0, 0.02, 0.05])
@pytest.mark.parametrize("cut", [0.3, 0.4])
def test_candidates_among_normal_values(cut, noise):
    distance = cut - 0.1 - 5 * noise
    expected = M * norm.sf(distance, scale=math.hypot(N**-0.5, noise)) if distance > 0 else M
    found = plan.rows_reaching(forecast(cut, mean=0.1), noise)
    assert found == pytest.approx(expected, rel=0.25)


def test_both_tails_count_by_magnitude():
    one = plan.rows_reaching(forecast(0.2), 0.01)
    assert plan.rows_reaching(forecast(0.2, by_value=False), 0.01) == pytest.approx(2 * one)
    shifted = forecast(0, mean=-1.0)
    assert plan.kth_value(shifted, 10) == pytest.approx(-1 + norm.isf(10 / M) / N**0.5, abs=1e-3)
    assert plan.kth_value(shifted | {"by_value": False}, 10) > 1.18


def test_an_equivalent_cut_counts_what_a_quieter_look_would_leave():
    values = forecast(0.35)
    now = plan.rows_reaching(values | {"cut": plan.equivalent_cut(values, 0.06, 0.04)}, 0.06)
    assert now == pytest.approx(plan.rows_reaching(values, 0.04), rel=0.2)


@pytest.mark.parametrize("cut", [0.2, 0.3, 0.5, 0.9])
def test_no_look_is_much_cheaper_than_the_one_chosen(cut):
    every = [plan.look_of_size(COSTS, forecast(cut), rows)["cost"] for rows in range(8, N, 8)]
    assert plan.cheapest_look(COSTS, forecast(cut))["cost"] <= 1.03 * min(every)


def test_looks_shrink_as_entries_stand_out():
    sizes = [plan.cheapest_look(COSTS, forecast(cut))["rows"] for cut in (0.2, 0.3, 0.5, 3)]
    assert sizes == sorted(set(sizes), reverse=True) and sizes[-1] == 8


def test_narrower_rows_change_the_dense_product_and_not_the_look():
    half = costs_for(GEOMETRY, M, 2 * N)
    assert half["screens"] and half["dense"] < 0.6 * COSTS["dense"]
    sizes = [plan.cheapest_look(each, forecast(0.3))["rows"] for each in (COSTS, half)]
    assert sizes[0] == sizes[1]
    assert plan.dense_cost(half, 1, 96, M, 0) == pytest.approx(
        plan.dense_cost(COSTS, 1, 96, M, 0), rel=0.05
    )


def test_a_dense_product_gets_cheaper_as_it_is_shared():
    prices = [plan.dense_cost(COSTS, 1, queries, M, 0) for queries in (1, 2, 16, 96)]
    assert prices[0] == COSTS["dense"] and prices == sorted(prices, reverse=True)
    assert COSTS["dense_arithmetic"] < prices[-1] < prices[0] / 5


def test_a_dense_product_costs_more_for_a_larger_k():
    prices = [plan.dense_cost(COSTS, 1, 96, M, k) for k in (0, 10, 1000, M)]
    assert prices == sorted(set(prices)) and prices[1] < 1.01 * prices[0]


def test_rows_are_on_disk_only_if_memory_cannot_hold_them():
    rows = 2**34 // (4 * N)
    ample, short = (costs_for(GEOMETRY, rows, 4 * N, memory=size) for size in (2**36, 2**33))
    assert ample["matrix_row"] == COSTS["matrix_row"] < short["matrix_row"] / 10
    assert short["candidate"] == COSTS["candidate"]  # the screen still fits
    assert costs_for(GEOMETRY, rows, 4 * N, memory=2**30)["candidate"] > 10 * COSTS["candidate"]


def test_a_hopeless_first_look_is_taken_only_on_a_guess_and_within_the_budget():
    hopeless = plan.cheapest_look(COSTS, forecast(0.01))
    assert hopeless["cost"] > COSTS["dense"]
    assert plan.first_look(COSTS, 1, hopeless, False, 0, 0) == 0
    assert plan.first_look(COSTS, 1, hopeless, True, M // 10, 0) == 0
    rows = plan.first_look(COSTS, 1, hopeless, True, 0, 0)
    assert 8 <= rows <= 0.05 * COSTS["dense"] / COSTS["table_row"]


@pytest.mark.parametrize(
    ("rows", "guessed", "k", "first"),
    [(240, True, 10, 64), (240, True, 100, 208), (240, False, 10, 240), (16, True, 10, 16)],
)
def test_a_large_look_on_a_guess_starts_smaller(rows, guessed, k, first):
    cheapest = plan.look_of_size(COSTS, forecast(0.3), rows)
    assert plan.first_look(COSTS, 1, cheapest, guessed, k, 0) == first


@pytest.mark.parametrize("first", [8, 40, 256, 384])
def test_later_looks_grow(first):
    ladder = looks_from(first, True)
    sizes = ladder["rows"][: ladder["count"]]
    assert sizes[0] == first and sizes == sorted(sizes) and sizes[-1] <= N
    assert ladder["keep_first"] == (first > 8)


@pytest.mark.parametrize(
    ("candidates", "survivors", "choice"),
    [
        ([300, 10], 0, 0),
        ([30_000, 300], 0, 1),
        ([30_000, 20_000, 300], 0, 2),
        ([90_000] * 5 + [10], 0, 3),  # it leaps no further at once
        ([30_000, 300], 80_000, GIVE_UP),
    ],
)
def test_the_next_look(candidates, survivors, choice):
    assert plan.next_look(COSTS, 1, looks(candidates), survivors, COSTS["dense"]) == choice


def test_a_top_k_gives_up_only_on_evidence():
    ladder, spent = looks([M]), COSTS["dense"]
    pays = plan.cheapest_look(COSTS, forecast(0.25))
    number = plan.one_more_look(COSTS, 1, ladder, pays, spent, COSTS["dense"])
    assert ladder["rows"][number - 1] < pays["rows"] <= ladder["rows"][number]
    taken = looks([M], current=number)
    assert plan.one_more_look(COSTS, 1, taken, pays, spent, COSTS["dense"]) == GIVE_UP
    hopeless = plan.cheapest_look(COSTS, forecast(0.01))
    assert plan.one_more_look(COSTS, 1, ladder, hopeless, spent, COSTS["dense"]) == GIVE_UP
    assert plan.one_more_look(COSTS, 1, ladder, hopeless, 0, COSTS["dense"]) > 0


def test_a_probe_is_small_and_overrules_only_beyond_chance():
    assert plan.rows_to_probe(COSTS, 1e3, 0) == 0
    assert 0 < plan.rows_to_probe(COSTS, 1e5, 0) * COSTS["probed_row"] <= 0.02 * 1e5
    assert [plan.rows_to_probe(COSTS, 1e6, probed) for probed in (0, 12, 30)] == [48, 48, 0]
    assert plan.likely_spread(1, 1.2, 32) == 1 and plan.likely_spread(1, 0.5, 32) == 0.5


def test_the_smallest_look_needs_no_probe_if_it_should_leave_little():
    doubts = [plan.in_doubt(COSTS, plan.cheapest_look(COSTS, forecast(cut))) for cut in (0.3, 3)]
    assert doubts == [True, False]


def test_a_filter_saves_most_of_a_small_look_if_few_rows_pass():
    plain = plan.look_of_size(COSTS, forecast(1.2), 16)
    loose, tight, large = (
        plan.look_of_size(COSTS, forecast(1.2, filter_cut=cut), rows)
        for cut, rows in ((0.3, 16), (1.1, 16), (1.1, 24))
    )
    assert loose == plain and not plain["filtered"] and not large["filtered"]
    assert tight["filtered"] and 0.5 < (plain["cost"] - tight["cost"]) / COSTS["look"] < 1


def test_a_look_is_shared_only_while_candidates_are_few():
    assert plan.pays_together(COSTS, 1, looks([300]), 0)
    assert not plan.pays_together(COSTS, 1, looks([300]), 10)  # its cut only rises on the way
    assert not plan.pays_together(COSTS, 1, looks([M / 10]), 0)
    stays = [plan.stays_together(COSTS, 1, looks([]), False, 1000, done) for done in (0.1, 0.9)]
    assert stays == [False, True]


def test_peeling_is_given_less_once_it_has_failed_for_others():
    prices = [plan.cost_of_peeling(1, 50, failed) for failed in (0, 10, 49)]
    assert prices == sorted(set(prices)) and prices[0] == plan.cost_of_peeling(1, 1, 0)


def test_votes_double_only_while_that_is_the_cheapest_step():
    costs = costs_for(Geometry(4096, 1, "int4", True, 0), 4096, 4 * 4096)
    current = plan.first_round(costs, 1, 1 / 400, 0)
    twice = 2 * current["votes"]
    assert plan.next_votes(costs, 1, current, 0.9, 0, math.inf) == twice
    assert plan.next_votes(costs, 1, current, 0.9, 0, 1) == 0  # a look costs less
    assert plan.next_votes(costs, 1, current, 0.1, 1, math.inf) == 0  # and so does subtracting
    assert plan.next_votes(costs, 1, current | {"least_energy": 0.5}, 0.9, 0, math.inf) == 0
