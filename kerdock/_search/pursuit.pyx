"""Approximates a vector by a few design vectors, and says how large the error is.

Nothing here reads the table or A. The picks depend on the vector and on the rotation alone, which
the error bound in docs/method.md relies on.
"""

from libc.math cimport ceil, exp, log, rint, sqrt
from libc.stdint cimport int8_t
from libc.string cimport memset

from kerdock._core cimport rotate
from kerdock._machine.loops cimport FLOAT32, FLOAT64, MAX_WEIGHT, inner_f32, inner_f64, loops
from kerdock._search.design cimport normalise, split
from kerdock._search.types cimport Design

# A weight is a whole number of this fraction of a typical coefficient. The residual keeps track
# of the rounding, so it costs a little accuracy and no correctness.
cdef double WEIGHT_UNIT = 1 / 8.0


cdef double quantile(double tails) noexcept nogil:
    """About the z at which a standard normal has probability `tails` beyond -z and z."""
    cdef double u = -2 * log(min(tails, 0.3))
    return sqrt(u - log(u) - 0.45)


cdef void load_narrow(Query* query, double gain) noexcept nogil:
    """The common case of `load_wide`: float32 of a modest size, with nothing to take out."""
    cdef int64_t n = query.index.design.n
    query.norm, query.target_norm = sqrt(inner_f32(query.x32, query.x32, n)), 1
    loops.scale_f32(query.target, query.x32, n, gain / query.norm)


cdef void load_wide(Query* query, double gain, bint whole) noexcept nogil:
    cdef const Design* design = query.index.design
    cdef double scale, length, rest
    cdef int64_t n = design.n, j
    if query.peeled:
        scale = query.x_norm * normalise(query.wide, FLOAT64, <const char*>query.remainder, n)
    elif query.index.wide_dots:
        scale = normalise(query.wide, FLOAT64, <const char*>query.x64, n)
    else:
        scale = query.x_scale * normalise(query.wide, FLOAT32, <const char*>query.x32, n)
    length = sqrt(inner_f64(query.wide, query.wide, n))
    rest = length if whole else split(design, query.wide, query.coefficients)
    query.norm = scale * length
    query.target_norm = rest / length if rest else 0
    loops.narrow(query.target, query.wide, n, gain / rest if rest else 0)
    for j in range(design.rank if length and not whole else 0):
        query.coefficients[j] /= length


cdef void weigh_directions(Query* query) noexcept nogil:
    cdef const Design* design = query.index.design
    cdef double weight
    cdef int64_t j
    query.low_is_summed = False
    query.low_offset = query.low_shift = query.low_variance = 0
    for j in range(design.rank):
        weight = query.coefficients[j]
        query.low_offset += weight * design.centre[j] / query.index.unit
        if design.quantised:
            weight *= design.reach[j] / 127
            query.low_shift += weight * (0.5 - design.dither[design.dither_period + j])
            query.low_variance += weight * weight / 12
        query.low_rows[j], query.low_weights[j] = j, weight


cdef void decompose(Query* query, bint whole) noexcept nogil:
    """Start an estimate of x, or of its remainder once rows have been peeled.

    A `whole` target is for the bit table: it keeps its low-rank part, and is always rotated.
    """
    cdef const Design* design = query.index.design
    cdef bint rotates = design.bases.rotation != NULL and (whole or design.n == design.d)
    cdef bint splits = design.rank and not whole
    cdef double gain = 1.0 / design.d if rotates else 1
    if query.peeled or splits or query.index.wide_dots or not 1e-12 < query.x_peak < 1e12:
        load_wide(query, gain, whole)
    else:
        load_narrow(query, gain)
    if not query.peeled:
        query.x_norm = query.norm
    if query.norm == 0:  # any unit will do for a vector of zeros
        query.norm = 1e-20 * query.x_norm if query.x_norm else 1
    if not whole:
        weigh_directions(query)
    memset(query.target + design.n, 0, (design.d - design.n) * sizeof(float))
    if rotates:
        rotate(&design.bases, query.target, query.target)
    query.picked = query.summed = query.steps = query.steps_subtracted = 0
    query.shift = query.gain = query.variance = 0


cdef inline float weight_for(double coefficient) noexcept nogil:
    return max(-<double>MAX_WEIGHT, min(rint(coefficient), <double>MAX_WEIGHT))


cdef void update_residual(Query* query) noexcept nogil:
    """Subtract what the last step has added to the weights."""
    cdef const Design* design = query.index.design
    cdef int64_t n = design.n, d = design.d, p
    cdef const int8_t* signs = design.signs + (query.steps - 1) % design.pursuit_bases * d
    cdef float* sparse = query.spectrum
    if query.steps_subtracted == query.steps:
        return
    memset(sparse, 0, d * sizeof(float))
    for p in range(query.picked):
        sparse[query.rows[p] & (d - 1)] += query.weights[p] - query.subtracted[p]
        query.subtracted[p] = query.weights[p]
    loops.fwht_f32(sparse, sparse, NULL, d)
    if n < d:
        loops.fwht_f32(sparse, sparse, signs, d)
        loops.fwht_f32(sparse, sparse, design.bases.rotation + d, d)
        signs = design.bases.rotation
    loops.subtract_signed(query.residual, query.residual if query.steps > 1 else query.target,
                          sparse, signs, n, WEIGHT_UNIT / (n if n == d else n * d))
    query.residual_norm = sqrt(inner_f32(query.residual, query.residual, n))
    query.steps_subtracted = query.steps


cdef void step(Query* query, int64_t wanted, int64_t settled) noexcept nogil:
    """Pick about `wanted` of the residual's largest coefficients in the next basis.

    Picks after the first `settled` have not been read yet, so their weights can improve for free.

    With padding, the residual stays among the n true coordinates. Error in the others is
    harmless, so no table row is spent on it, at the price of rotating at every step.
    """
    cdef const Design* design = query.index.design
    cdef int64_t n = design.n, d = design.d, basis = query.steps % design.pursuit_bases
    cdef const int8_t* signs = design.signs + basis * d
    cdef const float* residual = query.residual if query.steps else query.target
    cdef float* spectrum = query.spectrum
    cdef double scale = 1 if n == d else d, per_unit = 1 / (scale * WEIGHT_UNIT)
    cdef int64_t count = 0, i, w, _
    update_residual(query)
    if n == d:
        loops.fwht_f32(spectrum, residual, signs, d)
    else:
        rotate(&design.bases, spectrum, residual)
        loops.fwht_f32(spectrum, spectrum, signs, d)
    for i in range(settled, query.picked):
        w = query.rows[i] - basis * d
        if 0 <= w < d:
            query.weights[i] = weight_for(query.weights[i] + spectrum[w] * per_unit)
            spectrum[w] = 0

    # Rotated coefficients are nearly normal, so a cut finds the largest without a selection.
    cdef double cut = quantile(<double>wanted / d) * scale * query.residual_norm
    for _ in range(16):
        count = loops.collect(query.found, spectrum, d, cut, True)
        if 8 * count >= 7 * wanted:
            break
        cut *= 0.97
    for i in range(count):
        w = query.found[i]
        query.rows[query.picked], query.subtracted[query.picked] = basis * d + w, 0
        query.weights[query.picked] = weight_for(spectrum[w] * per_unit)
        query.picked += query.weights[query.picked] != 0
    query.steps += 1


cdef double weight_squares(Query* query) noexcept nogil:
    """A row picked twice brings the same rounding error twice, so its weights add up first."""
    cdef double total = 0
    cdef int64_t p
    for p in range(query.picked):
        query.merged[query.rows[p]] = 0
    for p in range(query.picked):
        total += query.weights[p] * (query.weights[p] + 2 * query.merged[query.rows[p]])
        query.merged[query.rows[p]] += query.weights[p]
    return total


cdef double step_rows(const Index* index) noexcept nogil:
    """Small steps pick better rows, but each costs transforms: keep them a fraction of the work."""
    cdef int64_t n = index.design.n, d = index.design.d
    cdef double cost = (12 if n == d else 30) * d
    return max(2.0, d / 128.0, min(4 * cost / index.table_row_cost, d / 8.0))


cdef void pursue(Query* query, int64_t rows) noexcept nogil:
    """Go on until about `rows` <= n are picked; set the gain and the variance of their sum."""
    cdef const Design* design = query.index.design
    cdef int64_t n = design.n, settled = query.picked, left, p
    if not query.target_norm or rows <= query.picked:
        return
    if not query.steps:
        memset(query.residual + n, 0, (design.d - n) * sizeof(float))
        query.residual_norm = 1
    for left in range(<int64_t>ceil((rows - query.picked) / step_rows(query.index)), 0, -1):
        if query.picked < rows:
            step(query, (rows - query.picked + left - 1) // left, settled)

    # Scaled so that its inner product with the target is 1, the sum errs at right angles to it.
    cdef double along = 1, energy = 1 + 1e-5, weight, squares = 0
    if query.steps == 1 and n == design.d:
        for p in range(query.picked):  # orthogonal picks need no transform for this
            weight = query.weights[p] * WEIGHT_UNIT
            along -= weight * query.spectrum[query.rows[p]] / n
            energy -= weight * (2 * query.spectrum[query.rows[p]] - weight) / n
            squares += query.weights[p] ** 2
    else:
        update_residual(query)
        along, energy = inner_f32(query.residual, query.target, n), query.residual_norm ** 2
        squares = weight_squares(query)
    cdef double across = energy * (1 + 1e-4) - along * along
    cdef double stretch = query.target_norm / max(1 - along, 1e-6)
    query.gain = stretch * WEIGHT_UNIT / n * design.step
    query.variance = stretch * stretch * across / max(n - 1, 1)
    if design.quantised:
        query.variance += query.gain * query.gain * squares / 12


cdef double expected_variance(const Index* index, double rows) noexcept nogil:
    """What `pursue` usually reaches for a unit target. This steers plans and bounds nothing."""
    cdef const Design* design = index.design
    cdef double bases = min(<double>design.pursuit_bases, ceil(rows / step_rows(index)))
    cdef double left = exp(-rows * (quantile(rows / (bases * design.d)) ** 2 + 2) / design.n)
    cdef double rounding = design.step ** 2 / 12 if design.quantised else 0
    return (left + rounding) / (1 - left) / design.n
