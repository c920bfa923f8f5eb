"""The format is as documented, and the stores of earlier releases still answer."""

from pathlib import Path

import numpy as np
import oracle
import pytest
from format_reader import Store
from store_helpers import unit_rows

import kerdock

FIXTURES = Path(__file__).parents[1] / "stores"
DTYPES = ["int4", "int8", "float32", "float64"]
FORMAT_2 = [f"format-2/{name}" for name in ("changed", "compacted", "complex", "unitary")]
FORMAT_3 = [f"format-3/{name}" for name in ("uniform", "narrow", "cosine", "euclidean", "uncopied")]
NAMES = [*DTYPES, "orthonormal", *FORMAT_2]

# A checkout does not keep the time of the file that holds the rows of "uncopied".
pytestmark = pytest.mark.filterwarnings("ignore:.*uncopied.npy has a new modification time")


def assert_as_documented(folder):
    store, sketch = Store(folder), kerdock.open(folder)
    vectors = np.ascontiguousarray(store.vectors())
    for row in (0, len(vectors) // 3, len(vectors) - 1):
        vector = vectors[row].view(complex).conj() if store.design.get("complex") else vectors[row]
        np.testing.assert_allclose(sketch.design_vector(row), vector, atol=1e-5)
    x = np.cos(np.arange(sketch.shape[1]))
    product, hits = (
        store.product(x),
        sketch.topk(x, store.m, estimator=kerdock.MedianOfMeans(1, 1, 1)),
    )
    assert sorted(hits.indices) == np.flatnonzero(~np.isnan(product)).tolist()
    np.testing.assert_allclose(hits.values, product[hits.indices], atol=1e-4)
    for shard in store.shards:
        rows = shard["reals"]
        parts = [(store.table(shard), vectors)]
        if store.design["rank"]:
            parts.append((store.low(shard), store.design["directions"]))
        if "screen" in shard:
            mixed, low = store.screen(shard)
            parts += [(mixed, store.mixed()), *[(low, store.design.get("directions"))] * bool(low)]
        for (decoded, code_size), factors in parts:
            assert (abs(decoded - factors @ rows.T) <= 0.501 * code_size + 1e-5).all()
        if "rounded_bias" in shard:
            decoded = shard["peak_bias"] * shard["rounded_bias"].astype(float)
            np.testing.assert_allclose(decoded, shard["bias"], rtol=1e-7)
        if "inverse_norm" in shard:
            np.testing.assert_allclose(shard["rows"] * shard["inverse_norm"][:, None], rows)
        if "excess" in shard:
            low = rows @ store.design["directions"].T if store.design["rank"] else rows[:, :0]
            room = np.sqrt(1.001 * shard["max_norm"] ** 2 - (low**2).sum(axis=1))
            share = 1 - room / (shard["unit"] * shard["radius"])
            codes = np.stack([shard["excess"] & 15, shard["excess"] >> 4], 1).ravel()[: len(rows)]
            assert (share <= (codes / 15) ** 2 + 1e-5).all()
            assert (share >= ((codes - 1.0) / 15) ** 2 - 1e-5)[codes > 0].all()
        if "bits" in shard:
            bits, m = np.unpackbits(shard["bits"], axis=1, bitorder="little"), shard["m"]
            assert ((1 - 2.0 * bits[:, :m]) * store.rotated_rows(shard) > -1e-6).all()
            assert not bits[:, m:].any()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (3, {"bases": "all"}),
        (8, {"bases": "all", "rotate": False}),
        (50, {"bases": 11, "rank": 3}),
        (130, {"bases": 2, "rank": 0}),
        (64, {"rank": 4}),
        (101, {"rank": 6}),
        (101, {"rank": 6, "rotate": "uniform"}),
        (20, {"rank": 0, "rotate": "uniform"}),
        (5, {"bases": "all", "rotate": "uniform"}),
    ],
)
@pytest.mark.parametrize("turn", [1, 0.6 + 0.8j], ids=["real", "complex"])
def test_another_reader_decodes_new_stores(n, options, dtype, turn, tmp_path):
    A = unit_rows(60, n) * np.linspace(0, 3, 60, dtype=np.float32)[:, None] * turn
    np.save(tmp_path / "A.npy", A[:41])
    kerdock.build(tmp_path / "A.npy", tmp_path / "store", dtype=dtype, copy=False, **options)
    kerdock.append(tmp_path / "store", A[41:], bias=np.arange(19) * turn)
    kerdock.remove(tmp_path / "store", [59, 7, 41])
    assert_as_documented(tmp_path / "store")
    kerdock.compact(tmp_path / "store")
    shards = Store(tmp_path / "store").shards
    assert [shard["dropped"] for shard in shards] == [1, 2]
    assert ("screen" in shards[0]) == (dtype.startswith("int") and A[0].nbytes >= 4 * 64)
    assert_as_documented(tmp_path / "store")


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("m", "n", "kind", "options"),
    [
        (7, 8, np.float32, {"bases": "all"}),
        (131, 140, np.float32, {"bases": 11, "rank": 0, "memory": 2**16}),
        (131, 140, np.float32, {"rank": 3, "workers": 3}),
        (256, 256, np.float64, {"memory": 2**16}),
        (200, 256, np.float16, {}),
        (131, 140, np.float32, {"rank": 0, "rotate": "uniform"}),
    ],
)
def test_another_reader_decodes_the_bit_table(m, n, kind, options, dtype, tmp_path):
    A, store = oracle.orthonormal_rows(m, n, dtype=kind), tmp_path / "store"
    kerdock.build(A, store, dtype=dtype, **options)
    kerdock.append(store, A[:1])
    assert ["bits" in shard for shard in Store(store).shards] == [True, False]
    assert_as_documented(store)


@pytest.mark.parametrize("name", NAMES + FORMAT_3)
def test_another_reader_decodes_the_fixtures(name):
    assert_as_documented(FIXTURES / name)


def verified_fixture(name):
    """Its sketch, and the queries and answers that were saved with it."""
    sketch = kerdock.open(FIXTURES / name)
    with np.load(FIXTURES / f"{name}.npz") as file:
        answers = dict(file)
    sketch.verify()
    last = sketch.design_vector(len(sketch.table) - 1)
    np.testing.assert_allclose(last, answers["last_design_vector"], atol=1e-5)
    return sketch, answers


@pytest.mark.filterwarnings("ignore:the miss rate")
@pytest.mark.parametrize("name", NAMES)
def test_fixtures_open_verify_and_answer(name):
    sketch, answers = verified_fixture(name)
    # Greedy may skip so small a table. This many samples leave little but its rounding.
    sampler = kerdock.MedianOfMeans(2, 200_000, 1, oversample=2, seed=0)
    estimators = [sampler] if name == "float32" else [sampler, None]
    for x, product in zip(answers["x"], answers["products"], strict=True):
        error = sketch.estimate(x, sampler) - product
        assert abs(error).max() < (0.2 if sketch.table.dtype == np.uint8 else 0.05)
        for estimator in estimators:
            hits = sketch.apply(x, answers["eps"], estimator=estimator)
            assert hits.indices.tolist() == np.flatnonzero(abs(product) >= answers["eps"]).tolist()
            np.testing.assert_allclose(hits.values, product[hits.indices], rtol=1e-5)
            assert estimator is None or not hits.stats.dense


def test_the_fixtures_of_format_2_have_all_that_is_new():
    stores = [Store(FIXTURES / name) for name in FORMAT_2]
    keys = {key for store in stores for shard in store.shards for key in shard}
    assert keys >= {"screen", "quads", "imaginary_bias", "rounded_bias", "ids", "dropped", "bits"}
    assert any(store.removed for store in stores)
    assert {store.design["rounds"] for store in stores} == {3, 4, 5}
    assert all(
        any(store.design[key] for store in stores) for key in ("complex", "first_look", "cosine")
    )


@pytest.mark.parametrize("name", FORMAT_3)
def test_the_fixtures_of_format_3_answer_from_their_tables(name):
    sketch, answers = verified_fixture(name)
    sketch._force_plan(24)  # so small a table may not pay
    sign = -1 if sketch.metric == "euclidean" else 1
    for x, values in zip(answers["x"], answers["values"], strict=True):
        hits = sketch.apply(x, answers["eps"])
        wanted = np.flatnonzero(sign * values >= sign * answers["eps"])
        assert hits.indices.tolist() == wanted.tolist() and not hits.stats.dense
        np.testing.assert_allclose(hits.values, values[wanted], atol=1e-5)


def test_the_fixtures_of_format_3_have_all_that_is_new():
    stores = [Store(FIXTURES / name) for name in FORMAT_3]
    keys = {key for store in stores for record in (store.design, *store.shards) for key in record}
    assert keys >= {"uniform", "profile", "rotate", "metric", "mean", "inverse_norm", "excess"}
    assert any(store.design.get("fitted_shards") == len(store.shards) == 2 for store in stores)
    assert {store.design["profile"]["guessed"] for store in stores} == {False, True}
    assert any(store.inner > store.design["n"] for store in stores)
    empty = kerdock.open(FIXTURES / "format-3/empty")
    assert empty.shape == (0, 64) and not len(empty.topk(np.ones(64), 3))


@pytest.mark.parametrize("name", ["orthonormal", "format-2/unitary"])
def test_the_orthonormal_fixtures_are_still_peeled(name):
    with np.load(FIXTURES / f"{name}.npz") as file:
        batch = kerdock.open(FIXTURES / name).apply(file["x"], 1e-3)
    assert all(hits.stats.certified and hits.stats.matrix_rows < 8 for hits in batch)


@pytest.mark.parametrize("dtype", ["int4", "float32"])
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_another_reader_decodes_stores_with_a_metric(metric, dtype, tmp_path, no_waiting):
    A = (unit_rows(60, 70) + 0.2) * np.linspace(0, 3, 60, dtype=np.float32)[:, None]
    kerdock.build(A[:41], tmp_path / "store", metric=metric, dtype=dtype, rank=4)
    kerdock.append(tmp_path / "store", A[41:])
    kerdock.remove(tmp_path / "store", [7])
    assert_as_documented(tmp_path / "store")
    kerdock.compact(tmp_path / "store")
    assert_as_documented(tmp_path / "store")
