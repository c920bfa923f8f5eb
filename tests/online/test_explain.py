"""What `explain` says, and through it, that the plan suits rows and queries of many kinds."""

import warnings

import numpy as np
import oracle
import pytest
from oracle import assert_answer, assert_same

import kerdock

M, N = 20_000, 256


def embeddings(count, n, offset=1.0):
    """Unit vectors in small clusters, about a common mean."""
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((count // 20, n), np.float32)
    Z = centres[rng.integers(len(centres), size=count)] + rng.standard_normal((count, n), "f4")
    Z = Z / np.linalg.norm(Z, axis=1, keepdims=True) + offset * oracle.unit_rows(1, n, seed=3)
    return Z / np.linalg.norm(Z, axis=1, keepdims=True)


Z = embeddings(M + 240, N)
A, SAMPLES, X = np.split(Z, [M, M + 200])


@pytest.fixture(scope="module")
def sketch():
    return kerdock.build(A)


@pytest.mark.parametrize("question", [{"k": 5}, {"eps": 0.7}])
def test_it_accounts_for_the_query_that_would_have_run(sketch, question):
    explanation = sketch.explain(X[0], by="value", **question)
    ask = sketch.topk if "k" in question else sketch.apply
    assert_same(explanation.hits, hits := ask(X[0], *question.values(), by="value"))
    assert sum(each.rows for each in explanation.passes) == hits.stats.table_rows > 0
    assert sum(each.found for each in explanation.passes) == explanation.screened
    assert len(hits) <= explanation.computed == hits.stats.matrix_rows
    assert explanation.reason is explanation.advice is None
    assert f"pass 1: {explanation.passes[0].rows} rows of the table" in str(explanation)


@pytest.mark.parametrize("k", [1, 10, 300])
def test_sample_queries_teach_the_plan_for_any_k(k):
    taught = kerdock.build(A, queries=SAMPLES)
    explanations = [taught.explain(x, k=k, by="value") for x in X]
    assert np.mean([len(each.passes) for each in explanations]) < 1.2
    assert not any(each.probed or each.reason for each in explanations)
    found = np.median([each.passes[0].found for each in explanations])
    expected = explanations[0].passes[0].expected
    assert expected / 5 < found < 3 * expected + 100


def test_votes_are_passes_too():
    Q = oracle.orthonormal_rows(512, 512)
    explanation = kerdock.build(Q).explain(Q[3] - Q[9], 0.5)
    assert [each.table for each in explanation.passes] == ["bit table"]
    assert "certified" in str(explanation)


@pytest.mark.parametrize(
    ("rows", "question", "reason", "cure"),
    [
        (A[:30], {"k": 1}, "few rows", "A @ x"),
        (A, {"k": 1, "where": [4, 5]}, "few rows", "A @ x"),
        (A[:, :10], {"k": 1}, "few columns", "uniform"),
        (A, {"k": M // 2}, "many hits", "lower k"),
        (A, {"eps": 0.45}, "many hits", "raise eps"),
        (A, {"k": 1, "estimator": kerdock.MedianOfMeans(M, 1, 1)}, "many samples", "Greedy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_reasons(rows, question, reason, cure):
    explanation = kerdock.build(rows).explain(X[0, : rows.shape[1]], **question)
    assert explanation.reason == reason and cure in explanation.advice


def test_queries_along_directions_that_the_rows_lack():
    """The warning names the cause, and its cure works."""
    rows, queries = A.copy(), Z[M:].copy()
    rows[:, 0], queries[:, 0] = 0, 50
    untaught = kerdock.build(rows, queries=SAMPLES)
    assert untaught.explain(queries[0], k=10).reason == "unlike query"
    with pytest.warns(UserWarning, match=r"unlike the queries.*build\(A, queries=X\)"):
        untaught.topk(queries[:40], 10)
    assert kerdock.build(rows, queries=queries[1:]).explain(queries[0], k=10).reason is None


def test_an_outgrown_store_is_told_to_compact(tmp_path):
    kerdock.build(oracle.unit_rows(2100, N), tmp_path / "store")
    crowded = embeddings(M, N, offset=30)
    with pytest.warns(UserWarning, match="compact"):
        grown = kerdock.append(tmp_path / "store", crowded)
    assert "kerdock.compact(path)" in grown.explain(crowded[0], k=50).advice
    kerdock.remove(tmp_path / "store", np.arange(2100))
    assert kerdock.compact(tmp_path / "store").explain(crowded[0], k=50).reason is None


@pytest.mark.parametrize(
    "rows",
    [Z.astype("f2"), np.where(Z > 0, 1, -1).astype("i1"), Z > 0, (Z * 400 + 128).astype("u1")],
    ids=lambda rows: rows.dtype.name,
)
def test_narrow_types_are_searched_without_samples(rows):
    sketch = kerdock.build(rows[:M])
    for x in rows[-8:].astype(np.float32) - rows[:M].mean(axis=0, dtype=np.float32):
        explanation = sketch.explain(x, k=10, by="value")
        assert_answer(explanation.hits, rows[:M], x, k=10, by="value")
        assert explanation.computed < M / 50 and explanation.screened


@pytest.mark.parametrize("n", [32, 50])
def test_narrow_rows_are_padded_and_searched(n):
    rows = embeddings(M + 8, n, offset=0.3)
    sketch = kerdock.build(rows[:M])
    for x in rows[M:]:
        assert_answer(hits := sketch.topk(x, 10), rows[:M], x, k=10)
        oracle.assert_sketched(hits, M, share=0.1)


def test_a_batch_shares_a_dense_product_only_if_enough_of_its_queries_want_one():
    rows, noise = oracle.unit_rows(M, N), oracle.unit_rows(64, N, seed=1)
    sketch, eps = kerdock.build(rows), 0.16
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not sketch.apply(noise[0], eps).stats.dense
        assert all(hits.stats.dense for hits in sketch.apply(noise, eps, workers=1))
        noise[1:] /= 10
        assert not any(hits.stats.dense for hits in sketch.apply(noise, eps, workers=1))


def test_a_forced_plan_changes_no_answer():
    sketch = kerdock.build(A)
    expected = sketch.topk(X[0], 5)
    for rows in (8, 64, -1):
        sketch._force_plan(rows)
        explanation = sketch.explain(X[0], k=5)
        np.testing.assert_array_equal(explanation.hits.values, expected.values)
        assert explanation.passes[0].rows == rows if rows > 0 else explanation.reason == "forced"


@pytest.mark.parametrize(
    ("x", "question", "error", "words"),
    [
        (X[0], {}, TypeError, "eps or k"),
        (X, {"k": 1}, ValueError, "one query"),
        (X[0] * np.nan, {"k": 1}, ValueError, "NaN|nan"),
        (X[0], {"eps": -1}, ValueError, "positive"),
    ],
)
def test_refusals(sketch, x, question, error, words):
    with pytest.raises(error, match=words):
        sketch.explain(x, **question)
