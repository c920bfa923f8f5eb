"""The fitted points, as a matrix whose largest products belong to the nearest of them.

Both metrics are a *gap*, |u − v|²/2 + e(u) + e(v). For the Euclidean metric u and v are the points
and e is 0. For the cosine metric they are normalised, and e(u) = (1 − |u|²)/2 makes the gap
1 − u·v, for zero vectors too.

With a = (u − centre)/unit and x = (v − centre)/unit, the sketch's score is
a·x − |a|²/2 − e(u)/unit², and the gap is unit² (level − score) with level = |x|²/2 + e(v)/unit².
Scores are float32 and only choose points. Gaps come from the points themselves, in float64.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

CHUNK_ENTRIES = 2**16  # of float64 at a time, which stay in the cache
FARTHEST = 1e12  # in units; beyond it a query's scores could leave the range of float32


class Points:
    def __init__(self, rows: Array, cosine: bool) -> None:
        self.rows, self.cosine = rows, cosine
        self._height = max(1, CHUNK_ENTRIES // rows.shape[1])
        sample = self._placed(rows[:: max(1, len(rows) // 1024)])[0]
        self._centre = sample.mean(axis=0)
        self._unit = float(abs(sample - self._centre).max()) or 1.0
        # A float32 dot product's error, relative to the norms: several times what is ever seen.
        self._rounding = (4 + math.sqrt(rows.shape[1]) / 4) * float(np.finfo(np.float32).eps)

    def _placed(self, rows: Array) -> tuple[Array, Array]:
        """u and e(u), in float64."""
        u = rows.astype(np.float64)
        if not self.cosine:
            return u, np.zeros(len(u))
        norms = np.sqrt(np.einsum("...j,...j->...", u, u))
        # As in `sklearn.preprocessing.normalize`, a vector that is nearly zero is left alone.
        tiny = norms < 10 * np.finfo(rows.dtype if rows.dtype.kind == "f" else float).eps
        u /= np.where(tiny, 1, norms)[:, None]
        return u, np.where(tiny, (1 - norms**2) / 2, 0)

    def coordinates(self, rows: Array) -> tuple[Array, Array]:
        """x in float32, and the level; the bias of a fitted point is minus its level.

        A row that is too far away has a level of NaN.
        """
        x, levels = np.empty(rows.shape, np.float32), np.empty(len(rows))
        for at in range(0, len(rows), self._height):
            part = slice(at, at + self._height)
            with np.errstate(all="ignore"):
                u, extra = self._placed(rows[part])
                u -= self._centre
                u *= 1 / self._unit
                levels[part] = np.einsum("ij,ij->i", u, u) / 2 + extra / self._unit / self._unit
                x[part] = u
        far = ~(levels < FARTHEST**2)
        x[far], levels[far] = 0, np.nan
        return x, levels

    def least_score(self, levels: Array, gaps: Array | float) -> Array:
        """No point within this gap of its query scores lower, even after rounding."""
        scaled = np.asarray(gaps) / self._unit / self._unit
        reach = np.sqrt(2 * levels) + np.sqrt(2 * scaled)  # bounds |x|, and |a| for such a point
        return np.asarray(levels - scaled - self._rounding * reach**2 - 1e-30)

    def gaps(self, queries: Array, owners: Array, indices: Array) -> Array:
        """Between `queries[owners]` and the fitted points `indices`, pair by pair."""
        v, v_extra = self._placed(queries)
        gaps = v_extra[owners]
        for at in range(0, len(indices), self._height):
            part = slice(at, at + self._height)
            u, extra = self._placed(self.rows[indices[part]])
            u -= v[owners[part]]
            gaps[part] += np.einsum("ij,ij->i", u, u) / 2 + extra
        return np.asarray(gaps)

    def gap_at(self, distance: float) -> float:
        return distance if self.cosine else distance * distance / 2

    def distances(self, gaps: Array) -> Array:
        return np.minimum(gaps, 2) if self.cosine else np.sqrt(2 * gaps)
