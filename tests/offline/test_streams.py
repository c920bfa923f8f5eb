"""None of our random draws is one that a user would make."""

import numpy as np

import kerdock
from kerdock._numbers import streams

PURPOSES = ["design", "directions", "probes", "queries"]


def test_no_stream_is_that_of_a_plausible_seed():
    seeds = [*range(50), *([a, b] for a in range(8) for b in range(8))]
    seeds += [child for a in range(8) for child in np.random.SeedSequence(a).spawn(8)]
    theirs = {np.random.default_rng(seed).bytes(16) for seed in seeds}
    ours = {streams.generator(seed, purpose).bytes(16) for seed in range(8) for purpose in PURPOSES}
    assert len(ours) == 8 * len(PURPOSES) and not ours & theirs


def test_random_features_from_the_default_seed_are_found():
    n, rng = 256, np.random.default_rng(1)
    H = kerdock.fwht(np.eye(n), normalize=True)
    signs = np.random.default_rng(0).choice([-1, 1], (4, 3, n))
    A = np.vstack([(H * c) @ (H * b) @ (H * a) for a, b, c in signs]).astype(np.float32)
    X = np.array([rng.uniform(0.5, 1, 3) @ A[rng.choice(n, 3, False)] for _ in range(1000)], "f4")
    sketch = kerdock.build(A)
    for x, y in zip(X, abs(X @ A.T), strict=True):
        third = np.sort(y)[-3]
        assert set(np.flatnonzero(y >= third)) <= set(sketch.apply(x, 0.98 * third).indices)
