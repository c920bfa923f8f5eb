# How far an estimate may be from the true value. docs/method.md proves each formula.

from libc.math cimport M_PI, fabs, log, sqrt
from libc.stdint cimport int64_t

from kerdock._machine.loops cimport inner_f64
from kerdock._search.state cimport Query
from kerdock._search.types cimport Design, dot_rounding, grain

cdef enum:
    MIN_DIMENSION = 64  # in fewer, a coordinate on a sphere is too far from normal for the constant

cdef extern from *:
    const double CAUTION "1.15"  # widens a margin whose miss rate the rotation is not known to keep
    # Shares of the miss rate. The looks after the first divide theirs equally.
    const double FIRST_LOOK "0.8", LATER_LOOKS "0.15", THE_SCREEN "0.05"


cdef inline double deviations(double log_rate) noexcept nogil:
    """A z that an error exceeds, in standard deviations, with at most this probability.

    That is at most 1.4 times a normal error's, which is at most its density over z.
    """
    cdef double u = max(1.0, -2 * (log_rate - log(1.4) + 0.5 * log(2 * M_PI)))
    return sqrt(u - log(u - log(u)))


cdef inline double sigmas(const Query* query, double share) noexcept nogil:
    """The z for this share of the query's miss rate, which is divided among its parts.

    A peeled target has come to depend on the fast rotation through the rows that were found.
    Without a uniform one, which peeling never sees, the rate is also divided among those.
    """
    share /= query.x.parts * (1 if query.index.design.uniform else 1 + query.target.peeled)
    return deviations(log(query.estimator.miss_rate) + log(share))


cdef inline bint vouched_for(const Query* query) noexcept nogil:
    return query.estimator.miss_rate >= query.index.design.least_miss_rate


# In radii, an estimate is under the true value by at most height - slope * y, where y is the true
# value of the table's part.
cdef struct Margin:
    double height, slope


cdef inline Margin margin_of_look(const Query* query, double share, double of_residual,
                                  double of_codes, double norm) noexcept nogil:
    """The margin for a part of this norm, from the variances of the residual and of the codes.

    The residual's error falls as a row turns toward the part. Any tangent to that curve is a
    bound, and the plan says at which cosine it touches.
    """
    cdef double z = (1 if vouched_for(query) else CAUTION) * sigmas(query, 0.99 * share)
    cdef double cosine = query.scan.cosine
    cdef double there = sqrt(of_residual * (1 - cosine * cosine) + of_codes)
    if not of_residual:
        return Margin(z * there, 0)
    cdef double height = z * (of_residual + of_codes) / there
    return Margin(max(height, sigmas(query, 0.01 * share) * sqrt(of_codes)),
                  z * of_residual * cosine / (there * norm))


cdef inline double per_unit(const Query* query) noexcept nogil:
    """Bounds are in units of the largest radius times the target's norm."""
    return 1 / (query.index.unit * query.target.norm)


cdef inline double rounding(const Query* query) noexcept nogil:
    """The rounding of an estimate and of the dot product, in bounds' units, for a unit row."""
    cdef double of_product = dot_rounding(query.index.design.n, query.index.wide_dots)
    return 1e-5 + of_product * query.x.norm / query.target.norm


# A row's norm is at most radius * (1 + |reach|) + |centre|. So rounding is allowed for partly in
# radii, and partly by a slack that all rows share.

cdef inline double rounding_margin(const Query* query) noexcept nogil:
    cdef const Design* design = query.index.design
    return rounding(query) * (1 + sqrt(inner_f64(design.reach, design.reach, design.rank)))


cdef inline double rotation_rounding(const Design* design) noexcept nogil:
    """The most that a uniform rotation in float32 moves the product of two unit vectors."""
    return 3 * dot_rounding(design.n, False) * sqrt(design.inner) if design.uniform else 0


cdef inline double slack(const Query* query) noexcept nogil:
    cdef const Design* design = query.index.design
    cdef double centre = 0
    cdef int64_t j
    for j in range(design.rank):
        centre += fabs(design.centre[j]) / query.index.unit
    cdef double underflow = grain(query.index) + 1e-44 * query.index.peak_bias
    return 1e-18 + rounding(query) * centre + (query.target.leak + underflow) * per_unit(query)
