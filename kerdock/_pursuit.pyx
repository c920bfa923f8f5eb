"""Approximates a vector by a few design vectors, and says how large the error is.

Nothing here reads the table or A. The picks depend on the vector and on the rotation alone, which
the error bound in docs/method.md relies on.
"""

from libc.math cimport ceil, exp, frexp, ldexp, log, rint, sqrt
from libc.stdint cimport int8_t
from libc.string cimport memcpy, memset

from kerdock._core cimport normalise, rotate, split
from kerdock._loops cimport FLOAT32, FLOAT64, MAX_WEIGHT, inner_f32, inner_f64, loops
from kerdock._types cimport Design

# A weight is a whole number of this fraction of a typical coefficient. The residual keeps track
# of the rounding, so it costs a little accuracy and no correctness.
cdef double WEIGHT_UNIT = 1 / 8.0


cdef double quantile(double tails) noexcept nogil:
    """About the z at which a standard normal has probability `tails` beyond -z and z."""
    cdef double u = -2 * log(min(tails, 0.3))
    return sqrt(u - log(u) - 0.45)


cdef void load_narrow(Query* query) noexcept nogil:
    """The common case of `load_wide`, float32 with nothing to take out, in a third of the time."""
    cdef int64_t n = query.index.design.n
    cdef int exponent
    frexp(loops.peak_f32(query.x32, n), &exponent)
    cdef double factor = ldexp(1, -max(-120, min(exponent, 120)))
    loops.scale_f32(query.target, query.x32, n, factor)
    cdef double length = sqrt(inner_f32(query.target, query.target, n))
    query.norm = length / factor * query.x_scale
    query.target_norm = length > 0
    loops.scale_f32(query.target, query.target, n, 1 / length if length else 0)


cdef void load_wide(Query* query) noexcept nogil:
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
    rest = split(design, query.wide, query.coefficients)
    query.norm = scale * length
    query.target_norm = rest / length if rest else 0
    loops.narrow(query.target, query.wide, n, 1 / rest if rest else 0)
    for j in range(design.rank if length else 0):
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


cdef void decompose(Query* query) noexcept nogil:
    """Start an estimate of x, or of its remainder once rows have been peeled."""
    cdef const Design* design = query.index.design
    if query.peeled or design.rank or query.index.wide_dots:
        load_wide(query)
    else:
        load_narrow(query)
    if not query.peeled:
        query.x_norm = query.norm
    if query.norm == 0:  # any unit will do for a vector of zeros
        query.norm = 1e-20 * query.x_norm if query.x_norm else 1
    weigh_directions(query)
    memset(query.target + design.n, 0, (design.d - design.n) * sizeof(float))
    if design.rotation and design.n == design.d:
        rotate(design, query.target, query.target)
        loops.scale_f32(query.target, query.target, design.d, 1.0 / design.d)
    query.picked = query.summed = query.steps = 0
    query.shift = query.weight_squares = query.gain = query.variance = 0


cdef void step(Query* query, int64_t wanted) noexcept nogil:
    """Pick about `wanted` of the residual's largest coefficients in the next basis.

    With padding, the residual stays among the n true coordinates. Error in the others is
    harmless, so no table row is spent on it, at the price of rotating at every step.
    """
    cdef const Design* design = query.index.design
    cdef int64_t n = design.n, d = design.d, basis = query.steps % design.pursuit_bases
    cdef const int8_t* signs = design.signs + basis * d
    cdef float* spectrum = query.spectrum
    cdef float* merged = query.merged + basis * d
    cdef double scale = 1 if n == d else d
    cdef int64_t count = 0, i, w
    cdef float weight
    if n == d:
        loops.fwht_f32(spectrum, query.residual, signs, d)
    else:
        rotate(design, spectrum, query.residual)
        loops.fwht_f32(spectrum, spectrum, signs, d)

    # Rotated coefficients are nearly normal, so a cut finds the largest without a selection.
    cdef double cut = quantile(<double>wanted / d) * scale * query.residual_norm
    for i in range(16):
        count = loops.collect(query.found, spectrum, d, cut, True)
        if 4 * count >= 3 * wanted:
            break
        cut *= 0.93
    memset(query.sparse, 0, d * sizeof(float))
    for i in range(count):
        w = query.found[i]
        weight = max(-<int>MAX_WEIGHT, min(rint(spectrum[w] / (scale * WEIGHT_UNIT)), <int>MAX_WEIGHT))
        if weight:
            query.sparse[w] = weight
            query.weight_squares += weight * (weight + 2 * merged[w])
            merged[w] += weight  # a row picked twice brings the same rounding error twice
            query.rows[query.picked], query.weights[query.picked] = basis * d + w, weight
            query.picked += 1
    query.steps += 1

    loops.fwht_f32(spectrum, query.sparse, NULL, d)
    if n < d:
        loops.fwht_f32(spectrum, spectrum, signs, d)
        loops.fwht_f32(spectrum, spectrum, design.rotation + d, d)
        signs = design.rotation
    loops.subtract_signed(query.residual, spectrum, signs, n, WEIGHT_UNIT / (n * scale))
    query.residual_norm = sqrt(inner_f32(query.residual, query.residual, n))


cdef double step_rows(const Index* index) noexcept nogil:
    """Small steps pick better rows, but each costs transforms: keep them a fraction of the work."""
    cdef int64_t n = index.design.n, d = index.design.d
    cdef double cost = (12 if n == d else 30) * d
    return max(2.0, d / 64.0, min(4 * cost / index.table_row_cost, d / 8.0))


cdef void pursue(Query* query, int64_t rows) noexcept nogil:
    """Go on until about `rows` <= n are picked; set the gain and the variance of their sum."""
    cdef const Design* design = query.index.design
    cdef int64_t n = design.n, left
    if not query.target_norm:
        return
    if not query.steps:
        memcpy(query.residual, query.target, design.d * sizeof(float))
        memset(query.merged, 0, design.pursuit_bases * design.d * sizeof(float))
        query.residual_norm = 1
    for left in range(<int64_t>ceil((rows - query.picked) / step_rows(query.index)), 0, -1):
        if query.picked < rows:
            step(query, (rows - query.picked + left - 1) // left)

    # Scaled so that its inner product with the target is 1, the sum errs at right angles to it.
    cdef double along = inner_f32(query.residual, query.target, n)
    cdef double across = query.residual_norm ** 2 * (1 + 1e-4) - along * along
    cdef double stretch = query.target_norm / max(1 - along, 1e-6)
    query.gain = stretch * WEIGHT_UNIT / n * design.step
    query.variance = stretch * stretch * across / max(n - 1, 1)
    if design.quantised:
        query.variance += query.gain * query.gain * query.weight_squares / 12


cdef double expected_variance(const Index* index, double rows) noexcept nogil:
    """What `pursue` usually reaches for a unit target. This steers plans and bounds nothing."""
    cdef const Design* design = index.design
    cdef double bases = min(<double>design.pursuit_bases, ceil(rows / step_rows(index)))
    cdef double left = exp(-rows * (quantile(rows / (bases * design.d)) ** 2 + 2) / design.n)
    cdef double rounding = design.step ** 2 / 12 if design.quantised else 0
    return (left + rounding) / (1 - left) / design.n
