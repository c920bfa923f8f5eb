# metrics.pyx defines the words. docs/method.md derives these allowances for rounding.

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t

from kerdock._machine.loops cimport Kind
from kerdock._search.state cimport Operand, Query
from kerdock._search.types cimport COSINE, DOT, Design, Index, Shard, bias_at, dot_rounding, grain

cdef extern from *:
    const double LONGEST "1e150"  # the square of a longer vector may overflow

cdef void place_x(Operand* x, const Design* design, Kind kind, const char* given) noexcept nogil
cdef double value_of_score(const Query* query, double score) noexcept nogil
cdef void offer_closest(Query* query, const int64_t* positions, const double* products,
                        int64_t count) noexcept nogil
cdef void start_deferring(Query* query) noexcept nogil
cdef void offer_deferred(Query* query) noexcept nogil


cdef inline double sum_rounding(const Index* index) noexcept nogil:
    """Twice the relative error of a sum of n products in float64, and of a few steps more."""
    return (index.design.n + 16) * 2.0 ** -52


cdef inline double key_rounding(const Index* index) noexcept nogil:
    """The most that rounding moves a cosine, or a distance relatively. It covers `eps` too."""
    return 2 * sum_rounding(index) + (0 if index.wide_values else 2.0 ** -22)


cdef inline double least_score(const Query* query, double key) noexcept nogil:
    """No row with a lower score has a key that reaches this one."""
    cdef const Index* index = query.index
    if index.design.metric == DOT:
        return key
    if index.design.metric == COSINE:
        return key - key_rounding(index)
    cdef double distance = grain(index) - key * (1 + key_rounding(index))
    cdef double reach = query.x.length + distance  # no placed row within that distance is longer
    if not reach < LONGEST:
        return -INFINITY
    return ((query.x.length - distance) / 2 - 2 * sum_rounding(index) * reach) * reach - 1e-300


cdef inline double own_threshold(const Query* query, int64_t row) noexcept nogil:
    """The least score of the row with this index, if each has its own `eps`."""
    return least_score(query, query.collector.sign * query.collector.eps[row])


cdef inline double full_product(const Query* query, const Shard* shard, int64_t position,
                                double product, int part) noexcept nogil:
    """A stored row's product with x, times the row's inverse norm, or plus its bias."""
    product = product * query.x.scale + bias_at(shard, part, position)
    return product * shard.inverse_norm[position - shard.start] if shard.inverse_norm else product


cdef inline double product_rounding(const Index* index) noexcept nogil:
    """The most that rounding moves a stored row's product with x, relative to their lengths."""
    cdef double rounding = dot_rounding(index.design.n, index.wide_dots) + sum_rounding(index)
    return rounding + (0 if index.wide_dots else 2.0 ** -23)  # for x itself, and for underflow


cdef inline double product_error(const Query* query, double distance) noexcept nogil:
    """The most by which that product is off, for a row at this distance from x."""
    cdef const Index* index = query.index
    cdef double longest_row = index.design.mean_length + query.x.length + distance + grain(index)
    cdef double underflow = 0 if index.wide_dots else index.design.n * 2.0 ** -149 * query.x.scale
    return product_rounding(index) * longest_row * query.x.length + underflow


cdef inline double least_product(const Query* query, double key) noexcept nogil:
    """As `least_score`, for that product times the row's inverse norm, plus its bias."""
    if query.index.design.metric == COSINE:
        return least_score(query, key) - product_rounding(query.index)
    cdef double least = least_score(query, key) + query.x.at_mean
    least -= product_error(query, 1.001 * fabs(key))
    return least if least < INFINITY else -INFINITY


cdef inline double least_key(const Query* query, double product) noexcept nogil:
    """The other way round: no row with such a product has a lower key. It may be NaN."""
    cdef const Index* index = query.index
    if index.design.metric == COSINE:
        return product - product_rounding(index) - key_rounding(index)
    cdef double length = query.x.length, widening = 1 + 6 * key_rounding(index)
    cdef double square = widening * length * length + 2e-300
    square += 2 * (product_error(query, 0) - (product - query.x.at_mean))
    return -widening * (sqrt(square) + 2 * product_rounding(index) * length) - grain(index)
