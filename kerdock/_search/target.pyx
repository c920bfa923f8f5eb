"""Brings x into the forms that a query needs: for the dot products, and for the estimate."""

from libc.math cimport fmax, frexp, hypot, isfinite, ldexp, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from kerdock._core cimport rotate
from kerdock._machine.loops cimport FLOAT32, FLOAT64, Kind, inner_f32, inner_f64, loops
from kerdock._search.design cimport normalise, rotate_uniformly, split
from kerdock._search.metrics cimport place_x
from kerdock._search.state cimport Part
from kerdock._search.types cimport BAD_ORDER, BAD_X, OK, OVERFLOW, Design, grain


cdef void spread(Operand* x, const Design* design, const Request* request) noexcept nogil:
    """Write each part's vector as float64.

    A complex row is stored as pairs (a, b). With x = u + iv, their real products with (u, -v) and
    with (v, u) are the two parts of the entry. A real row takes u and v.
    """
    cdef int64_t stride = 1 + request.x_is_complex, columns = design.n >> design.is_complex, i
    cdef const double* doubles = <const double*>request.x
    cdef const float* floats = <const float*>request.x
    cdef double* real = x.own_f64[0]
    cdef double* imaginary = x.own_f64[1]
    cdef double u, v = 0
    for i in range(columns):
        u = doubles[stride * i] if request.x_is_double else floats[stride * i]
        if request.x_is_complex:
            v = doubles[2 * i + 1] if request.x_is_double else floats[2 * i + 1]
        if design.is_complex:
            real[2 * i], real[2 * i + 1], imaginary[2 * i], imaginary[2 * i + 1] = u, -v, v, u
        else:
            real[i], imaginary[i] = u, v
    x.f64[0], x.f64[1] = real, imaginary


cdef double scale_for_float32(double peak, double max_norm) noexcept nogil:
    """A power of two that keeps x, and its products with the rows, far from float32's ends."""
    cdef int exponent
    if not peak or (2.0 ** -80 < peak < 2.0 ** 120 and peak * max_norm > 2.0 ** -40):
        return 1
    frexp(peak * max(2.0 ** -100, min(max_norm, 1.0)), &exponent)
    return ldexp(1, max(-1000, min(exponent, 1000)))


cdef Status load_x(Operand* x, const Index* index, const Request* request) noexcept nogil:
    """Check x and copy it, since the dot products are faster if it starts on a cache line."""
    cdef const Design* design = index.design
    cdef int64_t count = design.n >> design.is_complex << request.x_is_complex
    cdef int p
    x.parts = 1 + (index.complex_values or request.x_is_complex)
    x.f32[0], x.f64[0] = <const float*>request.x, <const double*>request.x
    if request.x_is_double:
        x.peak = loops.peak_f64(x.f64[0], count)
    else:
        x.peak = loops.peak_f32(x.f32[0], count)
    if not isfinite(x.peak):
        return BAD_X
    if design.metric:
        if x.parts == 2:
            return BAD_ORDER
        place_x(x, design, FLOAT64 if request.x_is_double else FLOAT32, <const char*>request.x)
        x.f64[0], x.peak = x.own_f64[0], loops.peak_f64(x.own_f64[0], count)
        if not isfinite(x.peak):
            return OVERFLOW
    x.scale = 1 if index.wide_dots else scale_for_float32(x.peak, index.max_norm)
    if not design.metric and x.parts == x.scale == 1 and request.x_is_double == index.wide_dots:
        x.f32[0] = <float*>memcpy(x.own_f32[0], request.x, 0 if index.wide_dots else 4 * count)
        x.f64[0] = <double*>memcpy(x.own_f64[0], request.x, 8 * count if index.wide_dots else 0)
        return OK
    if not design.metric and (x.parts == 2 or not request.x_is_double):
        spread(x, design, request)
    for p in range(0 if index.wide_dots else x.parts):
        loops.narrow(x.own_f32[p], x.f64[p], design.n, 1 / x.scale)
        x.f32[p] = x.own_f32[p]
    return OK


cdef double aim_part(Part* part, const Design* design, Kind kind, const void* vector, bint modest,
                     Reader reader) noexcept nogil:
    """Fill a part, in units of its own length, and return that.

    A `modest` vector is float32 whose squares neither overflow nor vanish.
    """
    cdef bint rotates = design.bases.rotation and (reader == BIT_TABLE or design.inner == design.d)
    cdef bint splits = design.rank and reader == TABLE
    cdef int64_t n = design.n, j
    cdef float* plain = part.plain if reader == TABLE else part.rotated  # for the screen's sake
    cdef double scale = 1, length, rest
    part.plain_unit = design.d if rotates else 1
    if modest and not splits:
        rest = length = sqrt(inner_f32(<const float*>vector, <const float*>vector, n))
        loops.scale_f32(plain, <const float*>vector, n, 1 / (part.plain_unit * rest) if rest else 0)
    else:
        scale = normalise(part.wide, kind, <const char*>vector, n)
        length = sqrt(inner_f64(part.wide, part.wide, n))
        rest = split(design, part.wide, part.coefficients) if splits else length
        loops.narrow(plain, part.wide, n, 1 / (part.plain_unit * rest) if rest else 0)
        for j in range(design.rank if length and splits else 0):
            part.coefficients[j] /= length
    part.norm = rest / length if rest else 0
    if design.uniform and reader == TABLE:
        rotate_uniformly(design, part.wide, 0, FLOAT32, <const void**>&plain, 1)
        plain, n = part.rotated, design.inner
        loops.narrow(plain, part.wide, n, 1)
    part.vector = part.rotated if rotates else plain
    memset(plain + n, 0, (design.d - n) * sizeof(float))
    if rotates:
        rotate(&design.bases, part.rotated, plain)
    return scale * length


cdef void join(Target* target, const Design* design, const double* lengths, int parts,
               double unit) noexcept nogil:
    """Give the parts one unit: the length of the vector, real or complex, that they stand for."""
    cdef double whole = lengths[0]
    cdef int64_t p, j
    if parts == 2:
        whole = fmax(whole, lengths[1]) if design.is_complex else hypot(whole, lengths[1])
        for p in range(2 if whole else 0):
            target.parts[p].norm *= lengths[p] / whole
            for j in range(design.rank):
                target.parts[p].coefficients[j] *= lengths[p] / whole
    target.norm = whole * unit


cdef void aim_at_x(Target* target, const Index* index, Operand* x, Reader reader) noexcept nogil:
    """Make x the target, and record its norm."""
    cdef bint modest = not index.wide_dots and 1e-12 < x.peak / x.scale < 1e12
    cdef double lengths[2]
    cdef int p
    if x.parts == 2 and not index.design.is_complex:  # then the peak vouches for only one part
        modest = False
    for p in range(x.parts):
        if index.wide_dots:
            lengths[p] = aim_part(&target.parts[p], index.design, FLOAT64, x.f64[p], False, reader)
        else:
            lengths[p] = aim_part(&target.parts[p], index.design, FLOAT32, x.f32[p], modest, reader)
    join(target, index.design, lengths, x.parts, x.scale)
    x.norm = target.norm
    target.norm = target.norm or 1  # any unit will do for a vector of zeros


cdef void aim_at_remainder(Target* target, const Index* index, double** remainder, const Operand* x,
                           Reader reader) noexcept nogil:
    """Make what peeling has left the target. `remainder` is in units of x's norm."""
    cdef double lengths[2]
    cdef int p
    for p in range(x.parts):
        lengths[p] = aim_part(&target.parts[p], index.design, FLOAT64, remainder[p], False, reader)
    join(target, index.design, lengths, x.parts, x.norm)
    target.norm = target.norm or 1e-20 * x.norm


cdef bint in_range(const Target* target, const Index* index, int parts) noexcept nogil:
    """Can bounds be float32, in units of the largest radius times the target's norm?"""
    cdef double unit = index.unit * target.norm
    return (1e-305 < min(unit, target.norm) and max(unit, target.norm) < 1e305
            and max(index.peak_bias, grain(index)) < (1e30 if parts == 1 else 1e18) * unit)
