"""The exact low-rank part is used where it pays, and never costs an entry."""

import numpy as np
import oracle
import pytest
from oracle import assert_answer, assert_sketched

import kerdock

M, N = 4000, 256
DIRECTIONS = oracle.orthonormal_rows(6, N, seed=9)
UNIT = oracle.unit_rows(M, N)
# As in a learned output layer: a common mean and a few strong directions.
A = UNIT + np.random.default_rng(3).normal([3, 0, 0], 0.5, (M, 3)).astype("f4") @ DIRECTIONS[:3]


def usual_queries(count, seed):
    """A row's own part, under strong directions that the rows do not have."""
    rng = np.random.default_rng(seed)
    strong = rng.normal([8, 0, 0], 3, (count, 3)).astype("f4") @ DIRECTIONS[3:]
    return 4 * UNIT[rng.choice(M, count)] + 2 * strong


def rank_of(sketch):
    return sketch._describe()["rank"]


def bytes_read(sketch, batch):
    rows = [(hits.stats.table_rows + rank_of(sketch), hits.stats.matrix_rows) for hits in batch]
    return np.mean(rows, axis=0) @ [sketch.table[0].nbytes, A[0].nbytes]


@pytest.fixture(scope="module")
def learned():
    return kerdock.build(A, queries=usual_queries(200, seed=0))


@pytest.mark.parametrize("shape", [(M, N), (300, 300), (40, 512)])
def test_random_matrices_and_queries_get_no_directions(shape):
    rows = oracle.unit_rows(*shape)
    assert rank_of(kerdock.build(rows)) == 0
    assert rank_of(kerdock.build(rows, queries=oracle.unit_rows(50, shape[1], seed=1))) == 0


def test_the_papers_builds_get_no_directions():
    assert rank_of(kerdock.build(A[:500], rotate=False)) == 0
    assert rank_of(kerdock.build(A[:500, :16] + 5, bases="all")) == 0


def test_directions_of_the_rows_and_of_the_queries_both_pay(learned):
    X, costs = usual_queries(30, seed=1), []
    for sketch in (kerdock.build(A, rank=0), kerdock.build(A), learned):
        batch = sketch.topk(X, 1, by="value")
        for x, hits in zip(X, batch, strict=True):
            assert_answer(hits, A, x, k=1, by="value")
        costs.append(bytes_read(sketch, batch))
    assert costs[0] > costs[1] > 2 * costs[2]
    assert costs[2] < A.nbytes / 10


UNLIKE = {
    "random": oracle.unit_rows(10, N, seed=5),
    "rows": A[:10],
    "plain parts of rows": UNIT[:10],
    "coordinates": np.eye(10, N, dtype=np.float32),
    "only the strong directions": np.vstack([DIRECTIONS, -DIRECTIONS]),
    "huge in a strong direction": UNIT[:10] + 1e5 * DIRECTIONS[0],
}


@pytest.mark.parametrize("name", UNLIKE)
def test_queries_unlike_the_samples_are_never_wrong(learned, name):
    for x in UNLIKE[name][::2]:
        for by in ("magnitude", "value"):
            best = learned.topk(x, 5, by=by)
            assert_answer(best, A, x, k=5, by=by)
            eps = best.values[-1] if by == "value" else abs(best.values[-1])
            hits = learned.apply(x, eps, by=by)
            assert_answer(hits, A, x, eps=eps, by=by)
            assert set(best.indices) <= set(hits.indices)


@pytest.mark.parametrize("dtype", ["int4", "float32"])
def test_a_query_among_the_directions_needs_few_rows(dtype):
    sketch = kerdock.build(A, rank=3, dtype=dtype)
    x = sketch._contents.design.arrays["directions"][1]
    hits = sketch.topk(x, 5)
    assert_answer(hits, A, x, k=5)
    assert not hits.stats.dense and hits.stats.matrix_rows < 100


@pytest.mark.parametrize("dtype", ["int4", "int8", "float32"])
def test_rows_unlike_the_others_are_not_clipped(dtype):
    rows = A.copy()
    rows[11], rows[12], rows[13] = 1e3 * DIRECTIONS[1], -1e3 * DIRECTIONS[0], 0
    sketch = kerdock.build(rows, rank=3, dtype=dtype)
    for row, x in [(11, DIRECTIONS[1] + UNIT[0]), (12, UNIT[0] - DIRECTIONS[0])]:
        hits = sketch.apply(x, 0.9999 * (rows[row] @ x))
        assert hits.indices.tolist() == [row] and not hits.stats.dense
    assert set(sketch.topk(-DIRECTIONS[0], 3, by="value").indices) == {11, 12, 13}


@pytest.mark.parametrize("rank", [None, 2, 3, 40, 128])
def test_a_matrix_of_exactly_low_rank(rank):
    rows = oracle.unit_rows(3000, 3) @ oracle.unit_rows(3, 128)
    sketch = kerdock.build(rows, rank=rank)
    for x in (*rows[:3], *oracle.unit_rows(3, 128, seed=2)):
        hits = sketch.topk(x, 5)
        assert_answer(hits, rows, x, k=5)
        if rank is None:
            assert not hits.stats.dense and hits.stats.matrix_rows < 750


@pytest.mark.parametrize("queries", [UNIT[0], UNIT[:0], 0 * UNIT[:5], UNIT[[1, 1, 1]]])
@pytest.mark.parametrize("rank", [None, 8])
def test_few_or_degenerate_samples(queries, rank):
    hits = kerdock.build(A[:2000], queries=queries, rank=rank).topk(UNIT[7], 1, by="value")
    assert_answer(hits, A[:2000], UNIT[7], k=1, by="value")
    assert_sketched(hits, 2000)


def test_a_direction_in_which_only_a_few_rows_vary_is_guessed_and_inflates_no_radius():
    """As an output layer has one, once its rows are clipped to integers."""
    m, n, rng = 8192, 256, np.random.default_rng(0)
    A, X = oracle.unit_rows(m, n), oracle.unit_rows(20, n, seed=1)
    A[:, 0] += 0.3  # rows with no structure get no directions
    A[:, 8], X[:, 8] = 0, 100
    A[::400, 8] += rng.uniform(-0.1, 0, len(A[::400]))
    X += A[:20]
    sketch = kerdock.build(A)
    shard = sketch._contents.shards[0]
    assert shard.summary.unit < 3 * shard.summary.max_norm
    for x in X:
        hits = sketch.topk(x, 1, by="value")
        assert hits.indices == [np.argmax(A @ x)] and hits.stats.matrix_rows < m / 20
