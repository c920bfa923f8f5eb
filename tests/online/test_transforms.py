"""`fwht` against SciPy's Hadamard matrix, and `sign_vectors` against facts about Kerdock codes."""

import numpy as np
import oracle
import pytest
from scipy.linalg import hadamard

from kerdock import fwht, sign_vectors


def whole_numbers(*shape, dtype=np.float64):
    """Their transform is exact in any order of addition."""
    return np.random.default_rng(0).integers(-8, 9, shape).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("d", [2**k for k in range(11)])
def test_fwht_is_the_hadamard_matrix(d, dtype):
    np.testing.assert_array_equal(fwht(np.eye(d, dtype=dtype)), hadamard(d))


@pytest.mark.parametrize("k", range(11, 21))
def test_long_fwht_is_a_kronecker_product(k):
    a = whole_numbers(2 ** (k // 2), 2 ** (k - k // 2), dtype=np.float32)
    expected = hadamard(a.shape[0], np.float32) @ a @ hadamard(a.shape[1], np.float32)
    np.testing.assert_array_equal(fwht(a.ravel()), expected.ravel())


@pytest.mark.parametrize("axis", [0, 1, 2, -1, -3])
def test_fwht_along_any_axis_into_any_out(axis):
    a = whole_numbers(4, 8, 32)
    expected = np.apply_along_axis(hadamard(a.shape[axis]).dot, axis, a)
    np.testing.assert_array_equal(fwht(a, axis=axis), expected)
    np.testing.assert_array_equal(a, whole_numbers(4, 8, 32))
    strided = np.zeros((4, 8, 64))[..., ::2]
    for out in (strided, a):
        assert fwht(a, axis=axis, out=out) is out
        np.testing.assert_array_equal(out, expected)


def test_fwht_in_place_on_a_view_leaves_the_rest_alone():
    a = whole_numbers(32)
    view, expected = a[::2], a.copy()
    expected[::2] = hadamard(16) @ view
    fwht(view, out=view)
    np.testing.assert_array_equal(a, expected)


def test_normalised_fwht_is_its_own_inverse():
    a = whole_numbers(3, 128)
    np.testing.assert_allclose(fwht(fwht(a, normalize=True), normalize=True), a, atol=1e-13)


@pytest.mark.parametrize(
    ("given", "result"), [("f2", "f4"), (">f4", "f4"), ("f8", "f8"), ("i1", "f8"), ("?", "f8")]
)
def test_fwht_result_type(given, result):
    transformed = fwht(np.ones(256, given))
    assert transformed.dtype == result
    assert transformed.tolist() == [256] + [0] * 255


def test_fwht_of_no_vectors():
    assert fwht(np.empty((0, 8))).shape == (0, 8)


def test_fwht_refusals():
    for length in (0, 3, 24):
        a = np.ones(length)
        with pytest.raises(ValueError, match=f"power of 2, not {length}"):
            fwht(a, out=a)
    with pytest.raises(ValueError, match="axis"):
        fwht(1.0)
    with pytest.raises(TypeError, match="complex"):
        fwht(np.ones(4, complex))
    with pytest.raises(TypeError, match="out must be a float64"):
        fwht(np.ones(4), out=np.ones(4, np.float32))
    with pytest.raises(ValueError, match="out must have shape"):
        fwht(np.ones(4), out=np.ones((2, 4)))
    frozen = np.frombuffer(bytes(32))
    with pytest.raises(ValueError, match="read-only"):
        fwht(frozen, out=frozen)


@pytest.mark.parametrize("d", [4, 16, 64, 256])
def test_sign_vectors_are_the_papers(d):
    signs = sign_vectors(d)
    assert signs.dtype == np.int8
    np.testing.assert_array_equal(signs, oracle.sign_vectors(d))


@pytest.mark.parametrize("d", [4, 16, 64, 256])
def test_all_pairs_of_bases_are_unbiased(d):
    signs = sign_vectors(d).astype(np.float32)
    first, second = np.triu_indices(d // 2, 1)
    assert (abs(signs[first] * signs[second] @ hadamard(d, np.float32)) == d**0.5).all()


@pytest.mark.parametrize("d", [4**k for k in range(1, 11)])
def test_differences_of_forms_are_bent(d):
    """A flat spectrum means full rank. A reducible modulus would fail some of these pairs."""
    drawn = np.random.default_rng(d).integers(d // 2, size=4)
    signs = sign_vectors(d, np.unique([0, 1, d // 2 - 1, *drawn])).astype(np.float32)
    for first, second in zip(*np.triu_indices(len(signs), 1), strict=True):
        assert (abs(fwht(signs[first] * signs[second])) == d**0.5).all()


@pytest.mark.parametrize(
    ("d", "weights"),
    [
        (16, {0: 1, 6: 112, 8: 30, 10: 112, 16: 1}),
        (64, {0: 1, 28: 1984, 32: 126, 36: 1984, 64: 1}),
    ],
)
def test_published_weights_of_the_kerdock_code(d, weights):
    words = (sign_vectors(d)[:, None] * hadamard(d)).reshape(-1, d)
    found = np.unique((np.vstack([words, -words]) < 0).sum(axis=1), return_counts=True)
    assert dict(zip(*found, strict=True)) == weights


@pytest.mark.parametrize("which", [5, [7, 0, 7], np.array([[1], [2]], np.uint8), range(3), []])
def test_which_picks_rows(which):
    expected = sign_vectors(16)[np.array(which, int)]
    np.testing.assert_array_equal(sign_vectors(np.int16(16), which), expected, strict=True)


def test_sign_vector_refusals():
    for d in (-4, 0, 1, 2, 8, 20, 4**11):
        with pytest.raises(ValueError, match=f"power of 4 .* not {d}"):
            sign_vectors(d)
    for row in (-1, 8, 2**32):
        with pytest.raises(ValueError, match=f"from 0 to 7 .* not {row}"):
            sign_vectors(16, [0, row])
    for arguments in [(16.0,), (16, [1.0]), (16, [True])]:
        with pytest.raises(TypeError, match="integer"):
            sign_vectors(*arguments)
