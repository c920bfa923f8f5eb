"""Approximates a vector by a few design vectors, and says how large the error is.

Nothing here reads the table or A. The picks depend on the vector and on the rotation alone, which
the error bound in docs/method.md relies on.
"""

from libc.math cimport ceil, rint, sqrt
from libc.stdint cimport int8_t
from libc.string cimport memset

from kerdock._core cimport Entry, rotate, select, sort
from kerdock._machine.loops cimport MAX_WEIGHT, inner_f32, loops

# A weight is a whole number of this fraction of a typical coefficient. The residual keeps track
# of the rounding, so it costs a little accuracy and no correctness.
cdef double WEIGHT_UNIT = 1 / 8.0
cdef int64_t FEW_PICKS = 48  # a last step of no more is trimmed, to the count that was planned


cdef void start_pursuit(Pursuit* pursuit) noexcept nogil:
    pursuit.picked = pursuit.summed = pursuit.steps = pursuit.steps_subtracted = 0
    pursuit.gain = pursuit.variance = pursuit.rounding_variance = 0
    pursuit.residual_norm = 1


cdef inline float weight_for(double coefficient) noexcept nogil:
    return max(-<double>MAX_WEIGHT, min(rint(coefficient), <double>MAX_WEIGHT))


cdef void update_residual(Pursuit* pursuit, const Design* design, const float* goal) noexcept nogil:
    """Subtract what the last step has added to the weights."""
    cdef int64_t n = design.inner, d = design.d, turn, p
    cdef double unit = WEIGHT_UNIT / n
    cdef const int8_t* signs = design.signs + (pursuit.steps - 1) % design.pursuit_bases * d
    cdef float* added = pursuit.spectrum
    if pursuit.steps_subtracted == pursuit.steps:
        return
    memset(added, 0, d * sizeof(float))
    for p in range(pursuit.picked):
        added[pursuit.rows[p] & (d - 1)] += pursuit.weights[p] - pursuit.subtracted[p]
        pursuit.subtracted[p] = pursuit.weights[p]
    loops.fwht_f32(added, added, NULL, d)
    for turn in reversed(range(design.bases.rounds if n < d else 0)):
        loops.fwht_f32(added, added, signs, d)
        signs, unit = design.bases.rotation + turn * d, unit / sqrt(d)
    if pursuit.steps > 1:
        goal = pursuit.residual
    loops.subtract_signed(pursuit.residual, goal, added, signs, n, unit)
    pursuit.residual_norm = sqrt(inner_f32(pursuit.residual, pursuit.residual, n))
    pursuit.steps_subtracted = pursuit.steps


cdef int64_t keep_strongest(Pursuit* pursuit, int64_t count, int64_t wanted,
                            int64_t of_each_sign) noexcept nogil:
    """Keep the `wanted` largest of the `count` coefficients that have been found, or all of them.

    Unless `of_each_sign` is 0, at most so many of all picks may have one sign. Returns how many.
    """
    cdef int64_t room[2]
    cdef int64_t kept = 0, i
    cdef bint negative
    for i in range(count):
        pursuit.ranked[i] = Entry(abs(pursuit.spectrum[pursuit.found[i]]), 0, 0, pursuit.found[i])
    room[0] = room[1] = of_each_sign or wanted
    if of_each_sign:
        sort(pursuit.ranked, count)
        for i in range(pursuit.picked):
            room[pursuit.weights[i] < 0] -= 1
    else:
        select(pursuit.ranked, count, wanted)
    for i in range(count):
        negative = pursuit.spectrum[pursuit.ranked[i].index] < 0
        if kept < wanted and room[negative]:
            pursuit.found[kept] = pursuit.ranked[i].index
            kept, room[negative] = kept + 1, room[negative] - 1
    return kept


cdef void step(Pursuit* pursuit, const Design* design, const float* goal,
               int64_t wanted, bint exactly, int64_t of_each_sign, double size) noexcept nogil:
    """Pick `wanted` of the residual's largest coefficients in the next basis, or about so many.

    No row is picked twice, but those that have not been summed get better weights for free.
    If a `size` is given, every weight has that size instead. `keep_strongest` limits their signs.

    With padding, the residual stays among the true coordinates. Error in the others is
    harmless, so no table row is spent on it, at the price of rotating at every step.
    """
    cdef int64_t n = design.inner, d = design.d, basis = pursuit.steps % design.pursuit_bases
    cdef const int8_t* signs = design.signs + basis * d
    cdef const float* residual = <const float*>pursuit.residual if pursuit.steps else goal
    cdef float* spectrum = pursuit.spectrum
    cdef double scale = 1 if n == d else d, per_unit = 1 / (scale * WEIGHT_UNIT), weight
    cdef int64_t count = 0, i, w, _
    update_residual(pursuit, design, goal)
    if n == d:
        loops.fwht_f32(spectrum, residual, signs, d)
    else:
        rotate(&design.bases, spectrum, residual)
        loops.fwht_f32(spectrum, spectrum, signs, d)
    for i in range(pursuit.picked):
        w = pursuit.rows[i] - basis * d
        if 0 <= w < d:
            if i >= pursuit.summed and not size:
                pursuit.weights[i] = weight_for(pursuit.weights[i] + spectrum[w] * per_unit)
            spectrum[w] = 0

    # Rotated coefficients are nearly normal, so a cut finds the largest without a selection.
    cdef int64_t sought = 2 * wanted + 6 if of_each_sign else wanted  # one sign may be rare
    cdef double cut = quantile((sought + exactly * sqrt(sought)) / d)
    cut *= scale * pursuit.residual_norm
    for _ in range(16):
        count = loops.collect(pursuit.found, spectrum, d, cut, True)
        if 8 * count >= (7 + exactly) * sought:
            break
        cut *= 0.97
    if of_each_sign or exactly and count > wanted:
        count = keep_strongest(pursuit, count, wanted, of_each_sign)
    for i in range(count):
        w = pursuit.found[i]
        pursuit.rows[pursuit.picked], pursuit.subtracted[pursuit.picked] = basis * d + w, 0
        weight = (-size if spectrum[w] < 0 else size) or spectrum[w] * per_unit
        pursuit.weights[pursuit.picked] = weight_for(weight)
        pursuit.picked += pursuit.weights[pursuit.picked] != 0
    pursuit.steps += 1


cdef void pursue(Pursuit* pursuit, const Design* design, const Part* part, int64_t rows,
                 double step_rows, bint equal) noexcept nogil:
    """Go on until about `rows` <= n are picked; set the gain and the variance of their sum.

    With `equal` weights, it aims at exactly so many, half of them negative.
    """
    cdef int64_t n = design.inner, left, wanted, p
    if not part.norm or rows <= pursuit.picked:
        return
    cdef int64_t steps = <int64_t>ceil((rows - pursuit.picked) / step_rows)
    # A typical pick is about the median of those beyond the cut.
    cdef double size = quantile(0.4 * rows / (steps * design.d)) / WEIGHT_UNIT if equal else 0
    for left in range(steps, 0, -1):
        wanted = (rows - pursuit.picked + left - 1) // left
        if wanted > 0:
            step(pursuit, design, part.vector, wanted,
                 equal or left == 1 and wanted <= FEW_PICKS, equal * rows // 2, size)

    # Scaled so that its inner product with the part is 1, the sum errs at right angles to it.
    cdef double along = 1, energy = 1 + 1e-5, weight
    if pursuit.steps == 1 and n == design.d:
        for p in range(pursuit.picked):  # orthogonal picks need no transform for this
            weight = pursuit.weights[p] * WEIGHT_UNIT
            along -= weight * pursuit.spectrum[pursuit.rows[p]] / n
            energy -= weight * (2 * pursuit.spectrum[pursuit.rows[p]] - weight) / n
    else:
        update_residual(pursuit, design, part.vector)
        along, energy = inner_f32(pursuit.residual, part.vector, n), pursuit.residual_norm ** 2
    cdef double across = energy * (1 + 1e-4) - along * along
    cdef double stretch = part.norm / max(1 - along, 1e-6)
    pursuit.gain = stretch * WEIGHT_UNIT / n * design.step
    pursuit.variance = stretch * stretch * across / max(n - 1, 1)
    if design.quantised:
        pursuit.rounding_variance = (
            pursuit.gain ** 2 * inner_f32(pursuit.weights, pursuit.weights, pursuit.picked) / 12
        )
