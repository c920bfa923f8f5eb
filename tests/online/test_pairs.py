"""`pairs` and `duplicates`, against the whole product of A with itself."""

import io
import re
import sys

import numpy as np
import pytest
from oracle import unit_rows
from store_helpers import traced_peak

import kerdock
from kerdock._machine import progress, system
from kerdock._online import batches, pairs

EPS = 0.8


def with_twins(m, n, seed=0):
    """A third of the rows are noisy copies of others, some of them negated, and so are chains."""
    rng, A = np.random.default_rng(seed), unit_rows(m, n).astype(np.float64)
    for row in rng.integers(m, size=m // 3):
        twin = rng.choice([1, 1, -1]) * A[rng.integers(m)] + rng.normal(size=n) / np.sqrt(3 * n)
        A[row] = twin / np.linalg.norm(twin)
    return A.astype(np.float32)


def all_pairs(A, eps, by="magnitude", allowed=True):
    wide = A.astype(np.result_type(A, np.float64))
    products = wide @ wide.conj().T
    keys = products if by == "value" else abs(products)
    assert abs(keys - eps).min() > 1e-6 * abs(eps)  # so that rounding decides no pair
    i, j = np.nonzero(np.triu((keys >= eps) & allowed & np.transpose([allowed]), 1))
    return i, j, products[i, j]


def earliest_kept(i, j, allowed):
    kept = np.where(allowed, np.arange(len(allowed)), -1)
    for first, second in zip(i, j, strict=True):
        if kept[first] == first and kept[second] == second:
            kept[second] = first
    return kept


def check(sketch, A, eps, allowed=None, **options):
    allowed = np.ones(len(A), bool) if allowed is None else allowed
    i, j, values = all_pairs(A, eps, options.get("by", "magnitude"), allowed)
    found = sketch.pairs(eps, **options)
    assert len(i) > 20
    assert np.array_equal(found[0], i) and np.array_equal(found[1], j)
    np.testing.assert_allclose(found[2], values, rtol=1e-5, atol=1e-6)
    assert np.array_equal(sketch.duplicates(eps, **options), earliest_kept(i, j, allowed))
    return found


A = with_twins(3001, 128)


@pytest.fixture(scope="module")
def sketch():
    return kerdock.build(A)


@pytest.mark.parametrize("by", ["magnitude", "value"])
def test_every_pair_comes_once_in_order_whatever_the_threads(sketch, by):
    one, three = (check(sketch, A, EPS, by=by, workers=workers) for workers in (1, 3))
    assert one[2].tobytes() == three[2].tobytes()
    assert [array.dtype for array in one] == [np.int64, np.int64, np.float32]


@pytest.mark.parametrize("first_look", [-1, 8, 64])
def test_by_any_plan(first_look):
    sketch = kerdock.build(A)
    sketch._force_plan(first_look)
    check(sketch, A, EPS)


@pytest.mark.parametrize("first_look", [-1, 16])
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_under_a_metric(metric, first_look):
    units = A[:1500].astype(np.float64)
    if metric == "cosine":
        rows, eps = units * np.geomspace(1e-3, 1e3, len(units))[:, None], EPS
    else:
        rows, eps = units + 1000, np.sqrt(2 - 2 * EPS)
    i, j, cosines = all_pairs(units, EPS, "value")
    sketch = kerdock.build(rows, metric=metric)
    sketch._force_plan(first_look)
    found = sketch.pairs(eps)
    assert len(i) > 20 and np.array_equal(found[:2], (i, j))
    distances = np.linalg.norm(rows[i] - rows[j], axis=1)
    np.testing.assert_allclose(found[2], cosines if metric == "cosine" else distances, rtol=1e-6)
    assert np.array_equal(sketch.duplicates(eps), earliest_kept(i, j, np.ones(len(rows), bool)))


def test_equal_rows_and_rows_of_zeros_under_a_metric():
    rows = A[:300].copy()
    rows[[40, 200]], rows[[5, 6]] = rows[7], 0
    i, j, distances = kerdock.build(rows, metric="euclidean").pairs(0)
    assert (i.tolist(), j.tolist()) == ([5, 7, 7, 40], [6, 40, 200, 200]) and not distances.any()
    kept = kerdock.build(rows, metric="cosine").duplicates(0.999)
    assert kept[[5, 6, 40, 200]].tolist() == [5, 6, 7, 7]


def test_no_row_is_dropped_through_a_chain():
    angles = np.radians([0, 30, 60, 90, 15, 75])
    sketch = kerdock.build(np.stack([np.cos(angles), np.sin(angles)], axis=1))
    assert sketch.duplicates(0.85).tolist() == [0, 0, 2, 2, 0, 2]


@pytest.mark.parametrize("kind", ["float16", "float64", "int8", "complex64", "narrow", "estimator"])
def test_other_rows(kind):
    rows, eps, options = with_twins(900, 64, 1), EPS, {}
    if kind == "int8":
        rows, eps = np.rint(100 * rows).astype(kind), 8000.5
    elif kind == "complex64":
        rows = rows.view(kind) * np.exp(1j * np.arange(900))[:, None].astype(kind)
    elif kind == "narrow":
        rows, eps = rows[:, :20], 0.3
    elif kind == "estimator":
        options = {"estimator": kerdock.MedianOfMeans(10, 200, 2, seed=0)}
    else:
        rows = rows.astype(kind)
    values = check(kerdock.build(rows), rows, eps, **options)[2]
    assert values.dtype == (kind if kind in ("float64", "complex64") else "float32")


def test_where_names_the_rows_that_take_part(sketch):
    mask = np.random.default_rng(0).random(len(A)) < 0.6
    given = mask.copy()
    check(sketch, A, EPS, mask, where=given)
    assert np.array_equal(given, mask)
    check(sketch, A, EPS, mask, where=np.flatnonzero(mask)[::-1])
    check(sketch, A, EPS, np.arange(len(A)) >= 1000, where=slice(1000, None))
    assert [len(array) for array in sketch.pairs(EPS, where=[])] == [0, 0, 0]
    assert set(sketch.duplicates(EPS, where=[])) == {-1}


def test_a_store_of_shards_with_removed_rows(tmp_path, no_waiting):
    store, live = tmp_path / "store", np.arange(len(A)) % 7 != 0
    kerdock.build(A[:1984], store).close()
    kerdock.remove(store, np.arange(0, 1984, 7)).close()
    kerdock.compact(store).close()
    for rows in A[1984:1985], A[1985:2113], A[2113:]:
        kerdock.append(store, rows).close()
    with kerdock.remove(store, np.arange(1988, len(A), 7)) as sketch:
        for first_look in -1, 16:
            sketch._force_plan(first_look)
            check(sketch, A, EPS, live)


@pytest.mark.parametrize("m", [0, 1])
def test_too_few_rows_for_a_pair(m):
    sketch = kerdock.build(A[:m])
    assert [array.shape for array in sketch.pairs(EPS)] == [(0,)] * 3
    assert sketch.duplicates(EPS).tolist() == list(range(m))


def test_rows_with_too_many_hits_for_a_block_are_asked_again(monkeypatch):
    monkeypatch.setattr(pairs, "BLOCK_HITS", 1000)
    rows = A[:1200].copy()
    rows[100::3] = rows[7]
    check(kerdock.build(rows), rows, EPS, workers=2)


def test_equal_rows_take_little_memory_and_few_queries():
    m = 100_000
    sketch = kerdock.build(np.vstack([A[:500, :8], np.ones((m, 8), np.float32)]))
    found = []
    assert traced_peak(lambda: found.append(sketch.duplicates(7.9, workers=2))) < 100e6
    assert np.array_equal(found[0], np.minimum(np.arange(m + 500), 500))
    assert sketch._engine.answered < 1000


def test_an_answer_that_would_not_fit_is_refused_early(monkeypatch):
    rows = A.copy()
    rows[1000:] = rows[0]
    sketch = kerdock.build(rows)
    monkeypatch.setattr(system, "memory_size", lambda: 20_000_000)
    with pytest.raises(MemoryError, match=r"about .* duplicates.*kerdock pairs") as caught:
        sketch.pairs(EPS)
    expected = int(re.search(r"[\d,]+", str(caught.value))[0].replace(",", ""))
    assert expected == pytest.approx(2000**2 / 2, rel=0.15)
    assert sketch._engine.answered <= pairs.FEWEST_SAMPLED
    check(sketch, rows, EPS, np.arange(len(A)) < 1100, where=slice(1100))

    monkeypatch.setattr(pairs.PairSearch, "_expected_count", lambda search, most: 0)
    with pytest.raises(MemoryError, match="at least"):
        sketch.pairs(EPS)


@pytest.mark.parametrize("method", ["pairs", "duplicates"])
def test_bad_questions(sketch, method):
    for eps, options, message in [
        (np.full(len(A), EPS), {}, "one number for all pairs"),
        (0, {}, "must be positive"),
        (np.nan, {}, "nan"),
        (EPS, {"where": [[1, 2], [3]]}, "one mask"),
        (EPS, {"where": [len(A)]}, "where"),
        (EPS, {"by": "size"}, "by must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            getattr(sketch, method)(eps, **options)
    with pytest.raises(ValueError, match="has a bias"):
        getattr(kerdock.build(A[:9], bias=A[:9, 0]), method)(EPS)
    with pytest.raises(ValueError, match="beyond the range of float32"):
        getattr(kerdock.build(np.full((9, 4), 1e20, np.float32)), method)(EPS)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(sketch, monkeypatch, terminal):
    monkeypatch.setattr(progress, "DELAY", 0)
    for call in (
        lambda: sketch.pairs(EPS),
        lambda: sketch.duplicates(EPS),
        lambda: sketch.apply(
            A[: 2 * batches.group_size(sketch._started(), None, False)], EPS, workers=1
        ),
    ):
        monkeypatch.setattr(sys, "stderr", shown := io.StringIO())
        shown.isatty = lambda: terminal
        call()
        assert "100%" in shown.getvalue() if terminal else not shown.getvalue()
