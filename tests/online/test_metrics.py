"""Cosines and distances against their definitions in long double, and `topk` with `eps`."""

import pickle

import numpy as np
import pytest

import kerdock

pytestmark = pytest.mark.filterwarnings("ignore:most queries")
each_metric = pytest.mark.parametrize("metric", ["cosine", "euclidean"])

M, N = 6000, 70


def clustered(count=M, seed=0, n=N):
    centres, rng = np.random.default_rng(9).standard_normal((300, n)), np.random.default_rng(seed)
    return centres[rng.integers(300, size=count)] + 0.3 * rng.standard_normal((count, n))


def lengths(vectors):
    """Of any size, even where long double has the range of float64."""
    peaks = np.maximum(abs(vectors).max(axis=-1, keepdims=True), 5e-324)
    return peaks * np.sqrt(((vectors / peaks) ** 2).sum(axis=-1, keepdims=True))


def true_values(A, x, metric):
    A, x = A.astype(np.longdouble), x.astype(np.longdouble)
    if metric == "euclidean":
        return lengths(A - x)[:, 0]
    A, x = (each / np.maximum(lengths(each), 5e-324) for each in (A, x))
    return A @ x


def assert_closest(hits, values, metric, k=None, eps=None, allowed=True):
    """Rows within rounding of the cut may be on either side of it."""
    sign, unit = -1 if metric == "euclidean" else 1, np.finfo(hits.values.dtype)
    slack = (1 + 15 * (unit.bits == 64)) * unit.eps * (values if sign < 0 else np.ones(len(values)))
    slack += unit.smallest_subnormal
    found = hits.indices
    assert (abs(hits.values - values[found]) <= slack[found]).all()
    cut = np.broadcast_to(-np.inf if eps is None else sign * np.asarray(eps), len(values))
    assert (sign * values + slack >= cut)[found].all()
    assert np.broadcast_to(allowed, len(values))[found].all() and len(set(found)) == len(found)
    if k is not None:
        assert len(hits) <= k
        assert np.lexsort((found, -sign * hits.values)).tolist() == list(range(len(hits)))
        cut = np.maximum(cut, sign * hits.values[-1]) if len(hits) == k else cut
    assert set(np.flatnonzero((sign * values - slack > cut) & allowed)) <= set(found)


def wild(X, digits):
    return X * 10.0 ** np.random.default_rng(len(X)).uniform(-digits, digits, (len(X), 1))


def with_row(X, row):
    X[3] = row
    return X


DATA = {
    "float32": np.float32,
    "float64": lambda X: X,
    "float16": np.float16,
    "uint8": lambda X: (128 + 20 * X).astype(np.uint8),
    "int16": lambda X: (1000 * X).astype(np.int16),
    "offset 1e3": lambda X: np.float32(X + 1e3),
    "offset 1e6": lambda X: np.float32(X + 1e6),
    "offset 1e12": lambda X: X + 1e12,
    "two far clouds": lambda X: np.float32(X + 1e5 * (np.arange(len(X)) % 2)[:, None]),
    "subnormal": lambda X: np.float32(X * 1e-42),
    "near the top of float32": lambda X: np.float32(X * 1e37),
    "1e-200": lambda X: X * 1e-200,
    "1e200": lambda X: X * 1e200,
    "wild float32": lambda X: np.float32(wild(X, 36)),
    "wild float64": lambda X: wild(X, 300),
    "an outlier": lambda X: np.float32(with_row(X, 1e30)),
    "a zero": lambda X: np.float32(with_row(X, 0)),
}


@each_metric
@pytest.mark.parametrize("data", DATA)
def test_every_plan_gives_the_closest_rows_with_their_true_values(data, metric):
    A, X = DATA[data](clustered(3000)), DATA[data](clustered(4, seed=1))
    sketch = kerdock.build(A, metric=metric)
    X = np.vstack([X, A[5]])
    truths = [true_values(A, x, metric) for x in X]
    for first_look in 0, 16, -1:
        sketch._force_plan(first_look)
        for x, values, in_batch in zip(X, truths, sketch.topk(np.tile(X, (4, 1)), 7), strict=False):
            assert_closest(hits := sketch.topk(x, 7), values, metric, k=7)
            assert np.array_equal(tuple(hits), tuple(in_batch))
            eps = float(hits.values[-1])
            assert_closest(reaching := sketch.apply(x, eps), values, metric, eps=eps)
            assert set(hits.indices) <= set(reaching.indices)
    assert np.array_equal(sketch.rows(slice(None)), A)


@pytest.mark.parametrize(
    ("metric", "data"),
    [("cosine", "wild float32"), ("cosine", "wild float64"), ("euclidean", "offset 1e12")],
)
def test_lengths_and_offsets_do_not_stop_the_search(metric, data):
    A, X = DATA[data](clustered(n=128)), DATA[data](clustered(10, seed=1, n=128))
    sketch = kerdock.build(A, metric=metric)
    assert np.median([sketch.topk(x, 5).stats.matrix_rows for x in X]) < M / 20


@pytest.mark.parametrize(("metric", "eps"), [("cosine", 1), ("euclidean", 0)])
@pytest.mark.parametrize("data", ["float32", "float64", "uint8", "wild float64", "1e-200"])
def test_the_tightest_eps_finds_exact_duplicates(data, metric, eps):
    A = DATA[data](clustered(2000))[np.arange(M) % 2000]
    sketch = kerdock.build(A, metric=metric)
    for row, in_batch in enumerate(sketch.apply(A[:20], eps)):
        for hits in in_batch, sketch.apply(A[row], eps):
            assert hits.indices.tolist() == [row, row + 2000, row + 4000]
            assert hits.values.tolist() == [eps] * 3


@each_metric
def test_misses_are_rarer_than_the_miss_rate(metric):
    """Each query's threshold is its nearest row's own value, which leaves that row no room."""
    A = np.float32(clustered() + 1e4 if metric == "euclidean" else wild(clustered(), 20))
    sketch, estimator = kerdock.build(A[300:], metric=metric), kerdock.Greedy(0.05)
    sketch._force_plan(-1)
    nearest = sketch.topk(A[:300], 1)
    sketch._force_plan(16)
    answers = [
        sketch.apply(x, hits.values[0], estimator=estimator)
        for x, hits in zip(A, nearest, strict=False)
    ]
    assert not any(hits.stats.dense for hits in answers)
    assert sum(not len(hits) for hits in answers) <= 0.05 * 300


def test_zero_vectors_have_a_cosine_of_zero():
    A = with_row(clustered(), 0)
    sketch = kerdock.build(A, metric="cosine")
    assert sketch.topk(A[0], 1, where=[3]).values.tolist() == [0]
    assert 3 in sketch.apply(A[0], 0).indices
    assert sketch.apply(A[3], 0).values.tolist() == [0] * M and not len(sketch.apply(A[3], 1e-9))


@pytest.mark.parametrize("metric", ["dot", "cosine", "euclidean"])
@pytest.mark.parametrize("first_look", [0, 16, -1])
def test_k_with_eps_and_where(metric, first_look):
    A, x, rng = np.float32(clustered()), np.float32(clustered(1, 1)[0]), np.random.default_rng(2)
    sketch = kerdock.build(A, metric=metric)
    sketch._force_plan(first_look)
    for where in None, rng.random(M) < 0.5, slice(100, 140):
        ranked = sketch.topk(x, M, where=where)
        keys = abs(ranked.values) if metric == "dot" else ranked.values
        own = np.full(M, keys[1], float)
        own[ranked.indices[::2]] = keys[30]
        for eps in float(keys[3]), keys[30], own:
            reaching = sketch.apply(x, eps, where=where).indices
            limits = np.broadcast_to(eps, M)[ranked.indices]
            due = ranked.indices[keys <= limits if metric == "euclidean" else keys >= limits]
            assert reaching.tolist() == sorted(due)
            for k in 0, 2, 10, 2 * M:
                hits = sketch.topk(x, k, eps=eps, where=where)
                assert hits.indices.tolist() == due[:k].tolist()
            assert sketch.explain(x, eps, 10, where=where).hits.indices.tolist() == list(due[:10])
            in_batch = sketch.topk(np.tile(x, (20, 1)), 10, eps=eps, where=where)[-1]
            assert in_batch.indices.tolist() == due[:10].tolist()


def test_k_with_eps_on_orthonormal_and_complex_rows():
    rng = np.random.default_rng(0)
    for A in rng.standard_normal((256, 256)), rng.standard_normal((256, 512)).view(complex):
        A = np.linalg.qr(A)[0]
        sketch, x = kerdock.build(A), np.array([4, -3, 2, 1]) @ A[[9, 7, 5, 3]].conj()
        assert sketch.topk(x, 2, eps=1.5).indices.tolist() == [9, 7]
        assert sketch.topk(x, 9, eps=1.5).indices.tolist() == [9, 7, 5]


@each_metric
def test_a_store_keeps_its_metric_through_every_change(tmp_path, metric):
    A, x, path = np.float32(clustered() + 5), clustered(1, 1)[0] + 5, tmp_path / "store"
    A[4000:] *= 3
    assert not len(kerdock.build(A[:0], path, metric=metric).topk(x, 3, eps=0.5))
    kerdock.append(path, A[:3000])
    for rows in A[3000:4000], A[4000:5000]:
        kerdock.append(path, rows, compact="auto")
    kerdock.append(path, A[5000:])
    values, live = true_values(A, x, metric), np.ones(M, bool)
    live[kerdock.open(path).topk(x, 3).indices] = False
    for change in (
        lambda: kerdock.remove(path, np.flatnonzero(~live)),
        lambda: kerdock.compact(path, queries=A[:50]),
        lambda: kerdock.compact(path),
    ):
        with change() as changed, pickle.loads(pickle.dumps(changed)) as sketch:
            sketch.verify()
            assert sketch.metric == metric and not sketch._describe()["bias"]
            assert_closest(sketch.topk(x, 30), values, metric, k=30, allowed=live)
            eps = np.full(M, np.quantile(values.astype(float), 0.01 + 0.98 * (metric == "cosine")))
            assert_closest(sketch.apply(x, eps), values, metric, eps=eps, allowed=live)


@each_metric
def test_rows_in_their_own_file_or_in_a_pickle(tmp_path, metric):
    A = DATA["uint8"](clustered())
    np.save(tmp_path / "A.npy", A)
    in_place = kerdock.build(tmp_path / "A.npy", tmp_path / "store", metric=metric, copy=False)
    copied = pickle.loads(pickle.dumps(kerdock.build(A, metric=metric, copy=False, rank=8)))
    for sketch in in_place, copied:
        assert_closest(sketch.topk(A[0], 9), true_values(A, A[0], metric), metric, k=9)


@each_metric
def test_estimates_and_the_papers_estimator(metric):
    A = 7 * clustered() + 100 * (metric == "euclidean")
    sketch = kerdock.build(A, metric=metric, dtype="float32", bases=8)
    values = true_values(A, A[0], metric)
    estimator = kerdock.MedianOfMeans(20, 200, 5, seed=0)
    for each in estimator, kerdock.Greedy():
        assert np.median(abs(sketch.estimate(A[0], each) - values)) < values.std()
    hits = sketch.topk(A[0], 5, estimator=estimator)
    assert_closest(hits, values, metric, k=5)
    assert hits.stats.matrix_rows == 200


@each_metric
def test_what_has_no_meaning_is_refused(tmp_path, metric):
    A, path = clustered(100), tmp_path / "store"
    sketch = kerdock.build(A, path, metric=metric)
    sketch.topk(A[0], 1, by="value")
    for error, call in (
        ("metric must be", lambda: kerdock.build(A, metric="l1")),
        ("a bias has no meaning", lambda: kerdock.build(A, metric=metric, bias=A[:, 0])),
        ("a bias has no meaning", lambda: kerdock.append(path, A, bias=A[:, 0])),
        ("the rows are complex", lambda: kerdock.build(1j * A, metric=metric)),
        ("queries are complex", lambda: kerdock.build(A, metric=metric, queries=1j * A)),
        ("queries are complex", lambda: sketch.topk(1j * A[0], 1)),
        ("queries are complex", lambda: sketch.estimate(1j * A[0], kerdock.Greedy())),
        ("magnitude. has no meaning", lambda: sketch.topk(A[0], 1, by="magnitude")),
        ("eps", lambda: sketch.topk(A[0], 1, eps=np.nan)),
        ("row 3", lambda: kerdock.build(with_row(A.copy(), np.inf), metric=metric)),
        ("NaN", lambda: sketch.topk(A[0] * np.nan, 1)),
    ):
        with pytest.raises(ValueError, match=error):
            call()


def test_what_a_distance_cannot_be():
    A = np.float32(with_row(clustered(100), 3e38))
    sketch = kerdock.build(A, metric="euclidean")
    assert len(sketch.topk(A[0], 99)) == 99
    with pytest.raises(ValueError, match="a distance is beyond the range of float32"):
        sketch.topk(A[0], 100)
    with pytest.raises(ValueError, match="greatest distance"):
        sketch.apply(A[0], -1.0)
    with pytest.raises(ValueError, match="not distances"):
        kerdock.MedianOfMeans.guaranteed(sketch, 1, 0.5)


@each_metric
@pytest.mark.parametrize("order", ["random", "closest last", "all equal"])
@pytest.mark.parametrize("k", [1, 40, 2500])
def test_a_dense_top_k_measures_every_row_that_could_be_in_it(metric, order, k):
    """Far from the origin, products rank these rows poorly. In two orders every row enters."""
    A, x = (clustered() + 1000).astype(np.float32), clustered(1, 1)[0].astype(np.float32) + 1000
    if order == "closest last":
        A = A[np.argsort(true_values(A, x, metric) * (1 if metric == "cosine" else -1))]
    elif order == "all equal":
        A[100:] = A[0]
    sketch, allowed = kerdock.build(A, metric=metric), np.arange(M) % 7 > 0
    sketch._force_plan(-1)
    for hits in sketch.topk([x, x], k, where=allowed, workers=1):
        assert hits.stats.dense and len(hits) == k
        assert_closest(hits, true_values(A, x, metric), metric, k=k, allowed=allowed)
