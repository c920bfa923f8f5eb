"""The queries of a group take one look together, and each gets what it would get alone."""

import numpy as np
import oracle
import pytest

import kerdock

pytestmark = pytest.mark.filterwarnings("ignore:most queries", "ignore:.*has outgrown")

M, N = 2**19 + 77, 128  # with fewer rows, a top k would take turns
# The rows near row 0 are far more than any forecast expects. They lie side by side, and scattered.
CROWD = np.r_[5000:7000, 9000:M:97]


def assert_same_hits(shared, alone):
    """Alone, a query whose filter lets too many rows pass reads its table rows twice."""
    np.testing.assert_array_equal([*shared], [*alone])
    assert shared.stats.matrix_rows == alone.stats.matrix_rows


@pytest.fixture(scope="module")
def A():
    A = oracle.unit_rows(M, N)
    A[CROWD] = 0.7 * A[0] + 0.7 * A[CROWD]
    return A


@pytest.fixture(scope="module")
def X(A):
    return np.vstack([A[:1], A[1::29_999], np.zeros((1, N), np.float32), A[CROWD[::2000]]])


@pytest.fixture(scope="module")
def sketch(A, tmp_path_factory):
    store = tmp_path_factory.mktemp("groups") / "store"
    kerdock.build(A[:12_345], store, rank=0).close()
    kerdock.append(store, A[12_345:]).close()
    with kerdock.remove(store, np.arange(3, M, 50)) as sketch:
        yield sketch


@pytest.mark.parametrize("miss_rate", [1e-6, 0.2], ids=["shared", "too likely to miss to share"])
@pytest.mark.parametrize("case", ["value", "magnitude", "eps for each row", "where", "complex"])
def test_the_same_hits_as_alone(sketch, X, case, miss_rate):
    queries, eps = X * (0.6 + 0.8j if case == "complex" else 1), 0.8
    if case == "eps for each row":
        eps = np.linspace(0.75, 0.85, M)
    wheres = np.random.default_rng(1).random((len(X), M)) < (0.7 if case == "where" else 1)
    by = "value" if case == "value" else "magnitude"
    options = {"estimator": kerdock.Greedy(miss_rate), "by": by, "workers": 1}
    batch = sketch.apply(queries, eps, where=wheres, **options)
    for x, where, hits in zip(queries, wheres, batch, strict=True):
        alone = sketch.apply(x, eps, where=where, **options)
        (oracle.assert_same if miss_rate > 1e-6 else assert_same_hits)(hits, alone)
    assert sum(len(hits) > 0 and not hits.stats.dense for hits in batch) > 10


@pytest.mark.parametrize("metric", ["dot", "cosine", "euclidean"])
def test_a_top_k_shares_its_look_while_its_cut_rises(metric):
    rows = oracle.unit_rows(M, 8) @ oracle.unit_rows(8, 64) + 0.05 * oracle.unit_rows(M, 64)
    queries, where = rows[::20_000] + 0.01, np.arange(M) % 3 > 0
    sketch = kerdock.build(rows, metric=metric, queries=rows[1::5000], copy=False)
    batch = sketch.topk(queries, 5, where=where, workers=1)
    alone = [sketch.topk(x, 5, where=where, workers=1) for x in queries]
    for hits, expected in zip(batch, alone, strict=True):
        np.testing.assert_array_equal([*hits], [*expected])
    # The rows that lead for a while are computed too.
    computed = [sum(hits.stats.matrix_rows for hits in each) for each in (batch, alone)]
    assert computed[0] > 1.5 * computed[1] and not any(hits.stats.dense for hits in batch)


def test_a_crowded_query_goes_on_alone_and_misses_nothing(sketch, A, X):
    sketch._force_plan(8)
    try:
        batch = sketch.apply(X, 0.72, by="value", workers=1)
    finally:
        sketch._force_plan(0)
    assert any(hits.stats.table_rows > 12 or hits.stats.dense for hits in batch)
    for products, hits in zip(X @ A.T, batch, strict=True):
        products[3::50] = 0
        assert set(np.flatnonzero(products >= 0.72001)) <= set(hits.indices)


@pytest.mark.parametrize("plan", [0, -1], ids=["looks", "dense products"])
def test_groups_grow_while_answers_are_short(sketch, A, plan):
    """The second group has more queries than one dense product takes."""
    rows = np.arange(1, 4000, 20)
    sketch._force_plan(plan)
    try:
        batch = sketch.apply(A[rows], 0.9, workers=1)
    finally:
        sketch._force_plan(0)
    assert [hits.indices.tolist() for hits in batch] == rows[:, None].tolist()
    assert all(hits.stats.dense == bool(plan) for hits in batch)


def test_pairs_among_rows_that_look_together(sketch, A):
    """The first rows' looks cross both shards, and the last ones' skip nearly every tile."""
    firsts = np.r_[0, 4999:5002, 12_340:12_350, M - 12 : M]
    search, live = sketch._pair_search(0.55, "value", None, None, 1), np.arange(M) % 50 != 3
    firsts = firsts[live[firsts]]
    i, j, _ = map(np.concatenate, zip(*search.pairs(firsts), strict=True))
    products = np.where(live & (np.arange(M) > firsts[:, None]), A[firsts] @ A.T, 0)
    found = np.zeros(products.shape, bool)
    found[np.searchsorted(firsts, i), j] = True
    assert found[products >= 0.55001].all() and not found[products < 0.54999].any()
    assert found.sum() > 1000


@pytest.mark.parametrize("by", ["value", "magnitude"])
def test_a_large_group_filters_copies_of_the_table(sketch, A, by):
    """Its queries are just within the threshold of their rows, and two of them meet the crowd."""
    rows = np.r_[1:M:701, 12_344, 12_345, M - 1]
    away = oracle.unit_rows(len(rows), N, seed=3)
    own = A[rows] / np.linalg.norm(A[rows], axis=1, keepdims=True)
    away -= own * np.sum(own * away, axis=1, keepdims=True)
    X = 0.91 * own + np.sqrt(1 - 0.91**2) * away / np.linalg.norm(away, axis=1, keepdims=True)
    X[::2] *= -1 if by == "magnitude" else 1
    X[[300, 301]] = A[0] * 1.25
    engine = sketch._started()
    shared_before = engine.shared
    batch = sketch.apply(X, 0.9, by=by, workers=1)
    assert engine.shared - shared_before > 0.9 * len(X)
    for x, hits in zip(X, batch, strict=True):
        assert_same_hits(hits, sketch.apply(x, 0.9, by=by, workers=1))
    owed = (abs(np.sum(X * A[rows], axis=1)) > 0.9001) & (rows % 50 != 3)
    assert all(rows[at] in batch[at].indices for at in np.flatnonzero(owed)) and owed.sum() > 600
    assert len(batch[300]) > 1000
