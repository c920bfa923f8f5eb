"""`Sketch.rows` gives stored rows back, and `Batch.stack` gives answers as two arrays."""

import pickle

import numpy as np
import oracle
import pytest
from numpy.testing import assert_array_equal
from systems import WINDOWS

import kerdock
from kerdock._numbers import BFLOAT16

A = np.rint(oracle.unit_rows(60, 16) * 40).astype(np.float32)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i1", "i8", "c8"])
def test_rows_come_back_as_they_were_given(dtype):
    given = A.astype(dtype)
    sketch = pickle.loads(pickle.dumps(kerdock.build(given)))
    for indices in 7, [9, 2, 9], [[1, 2], [59, 0]], slice(None), slice(-3, 5, -2), range(0), []:
        assert_array_equal(sketch.rows(indices), given[indices], strict=True)
    sketch.rows(slice(None))[:] = 0
    assert_array_equal(sketch.rows(slice(None)), given)


def test_bfloat16_comes_as_float32():
    sketch = kerdock.build((A.view(np.uint32) >> 16).astype(np.uint16).view(BFLOAT16))
    assert_array_equal(sketch.rows([3, 1]), A[[3, 1]], strict=True)


@pytest.mark.parametrize("copy", [True, False])
def test_indices_keep_their_rows_through_every_change(tmp_path, copy):
    store, gone = tmp_path / "store", [0, 20, 45]
    np.save(tmp_path / "A.npy", A[:40].astype(np.int8))
    before = kerdock.build(tmp_path / "A.npy", store, copy=copy)
    kerdock.append(store, A[40:])
    kept = np.setdiff1d(np.arange(60), gone)[::-1]
    for sketch in kerdock.remove(store, gone), kerdock.compact(store):
        assert_array_equal(sketch.rows(kept), A[kept], strict=True)
        for row in gone:
            with pytest.raises(ValueError, match=f"row {row} has been removed"):
                sketch.rows([50, row, 1])
    assert_array_equal(before.rows(20), A[20])


@pytest.mark.parametrize(
    ("indices", "error", "complaint"),
    [
        (60, ValueError, "index 60"),
        ([[1], [-1]], ValueError, "index -1"),
        ([1.0], TypeError, "integers"),
        (np.ones(60, bool), TypeError, "integers"),
        (slice(0.5), ValueError, "slice of integers"),
    ],
)
def test_bad_indices(indices, error, complaint):
    with pytest.raises(error, match=complaint):
        kerdock.build(A).rows(indices)


def test_rows_in_a_file_that_has_changed_are_refused(tmp_path):
    np.save(tmp_path / "A.npy", A)
    sketch = kerdock.build(tmp_path / "A.npy", tmp_path / "store", copy=False)
    with open(tmp_path / "A.npy", "ab" if WINDOWS else "wb") as file:  # Windows cuts no mapped file
        np.save(file, A[:1])
    with pytest.raises(kerdock.StoreError, match="changed"):
        sketch.rows(59)


def test_answers_of_one_length_stack():
    sketch = kerdock.build(A)
    indices, values = sketch.topk(A[:5], 3, by="value").stack()
    assert_array_equal(values, -np.sort(-A[:5] @ A.T)[:, :3], strict=True)
    assert_array_equal(np.einsum("qkn,qn->qk", sketch.rows(indices), A[:5]), values)
    for batch, shape in (sketch.topk(A[:0], 3), (0, 0)), (sketch.apply(A[:2], 1e9), (2, 0)):
        assert [(a.shape, a.dtype) for a in batch.stack()] == [(shape, "i8"), (shape, "f4")]


def test_answers_of_several_lengths_do_not():
    batch = kerdock.build(A).topk(A[:3], 2, where=[[1, 2, 3], [4], [5, 6]])
    with pytest.raises(ValueError, match=r"query 1 has 1 hits, and query 0 has 2\. Use tocsr"):
        batch.stack()
