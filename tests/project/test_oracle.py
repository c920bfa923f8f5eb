"""The comparison that other tests rely on accepts right answers and rejects each kind of wrong."""

import numpy as np
import pytest
from oracle import assert_answer

A = np.eye(5, dtype=np.float32)
X = np.array([3, -4, 1, 2, 2 + 2e-7], np.float32)


def answer(indices, scale=1):
    indices = np.array(indices, np.int64)
    return indices, scale * X[indices]


@pytest.mark.parametrize(
    ("indices", "question"),
    [
        ([0, 1], {"eps": 2.5}),
        ([0], {"eps": 2.5, "by": "value"}),
        ([1, 2], {"eps": np.array([5, 1, 0.5, 5, 5])}),
        ([0, 1], {"eps": 2.0}),
        ([0, 1, 3, 4], {"eps": 2.0}),
        ([1, 0, 3], {"k": 3}),
        ([1, 0, 4], {"k": 3}),
        ([0, 4, 3, 2, 1], {"k": 9, "by": "value"}),
        ([], {"k": 0}),
    ],
)
def test_right_answers_and_near_ties_pass(indices, question):
    assert_answer(answer(indices), A, X, **question)


@pytest.mark.parametrize(
    ("hits", "question", "complaint"),
    [
        (answer([0]), {"eps": 2.5}, "missed"),
        (answer([0, 1]), {"eps": 1.999}, "missed"),
        (answer([0, 1, 2]), {"eps": 2.5}, "under its threshold"),
        (answer([1, 0]), {"eps": 2.5}, "order"),
        (answer([0, 1, 1]), {"eps": 2.5}, "repeated"),
        (answer([0, 1], 1.00001), {"eps": 2.5}, "value"),
        (answer([0, 1], np.nan), {"eps": 2.5}, "value"),
        (answer([0, 1]), {"eps": 2.5, "bias": np.full(5, 0.1)}, "value"),
        (answer([1, 3]), {"k": 2}, "missed"),
        (answer([0, 1]), {"k": 2}, "order"),
        (answer([1]), {"k": 2}, "count"),
    ],
)
def test_wrong_answers_fail(hits, question, complaint):
    with pytest.raises(AssertionError, match=complaint):
        assert_answer(hits, A, X, **question)
