"""The format is as documented, and the stores of earlier releases still answer."""

from pathlib import Path

import numpy as np
import pytest
from format_reader import Store
from store_helpers import unit_rows

import kerdock

FIXTURES = Path(__file__).with_name("stores")
DTYPES = ["int4", "int8", "float32", "float64"]


def assert_as_documented(folder):
    store, sketch = Store(folder), kerdock.open(folder)
    vectors = store.vectors()
    for row in (0, len(vectors) // 3, len(vectors) - 1):
        np.testing.assert_allclose(sketch.design_vector(row), vectors[row], atol=1e-5)
    for shard in store.shards:
        rows = shard["rows"].astype(np.float64)
        parts = [(store.table(shard), vectors)]
        if store.design["rank"]:
            parts.append((store.low(shard), store.design["directions"]))
        for (decoded, code_size), factors in parts:
            assert (abs(decoded - factors @ rows.T) <= 0.501 * code_size + 1e-5).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (3, {"bases": "all"}),
        (8, {"bases": "all", "rotate": False}),
        (50, {"bases": 11, "rank": 3}),
        (130, {"bases": 2, "rank": 0}),
    ],
)
def test_another_reader_decodes_new_stores(n, options, dtype, tmp_path):
    A = unit_rows(60, n) * np.linspace(0, 3, 60, dtype=np.float32)[:, None]
    np.save(tmp_path / "A.npy", A[:41])
    kerdock.build(tmp_path / "A.npy", tmp_path / "store", dtype=dtype, copy=False, **options)
    kerdock.append(tmp_path / "store", A[41:])
    assert_as_documented(tmp_path / "store")


@pytest.mark.parametrize("dtype", DTYPES)
def test_another_reader_decodes_the_fixtures(dtype):
    assert_as_documented(FIXTURES / dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_fixtures_open_verify_and_answer(dtype):
    sketch = kerdock.open(FIXTURES / dtype)
    with np.load(FIXTURES / f"{dtype}.npz") as file:
        answers = dict(file)
    sketch.verify()
    last = sketch.design_vector(len(sketch.table) - 1)
    np.testing.assert_allclose(last, answers["last_design_vector"], atol=1e-5)

    # Greedy may skip so small a table. This many samples leave little but its rounding.
    sampler = kerdock.MedianOfMeans(2, 200_000, 1, oversample=2, seed=0)
    estimators = [sampler] if dtype == "float32" else [sampler, None]
    for x, product in zip(answers["x"], answers["products"], strict=True):
        error = sketch.estimate(x, sampler) - product
        assert abs(error).max() < (0.2 if dtype == "int4" else 0.05)
        for estimator in estimators:
            hits = sketch.apply(x, answers["eps"], estimator=estimator)
            assert hits.indices.tolist() == np.flatnonzero(abs(product) >= answers["eps"]).tolist()
            np.testing.assert_allclose(hits.values, product[hits.indices], rtol=1e-5)
            assert estimator is None or not hits.stats.dense
