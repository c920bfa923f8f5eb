"""Turns a query's picks and its low-rank part into the numbers that a look needs.

These are the `Terms` that make a bound from a row's sum, and the filter for a high threshold.
"""

from libc.math cimport INFINITY, ceil, fabs, rint, sqrt
from libc.stdint cimport int8_t, int16_t, uint8_t
from libc.string cimport memset

from kerdock._machine.loops cimport INT4, MAX_LOAD, MAX_WEIGHT, Filter, Quad, Terms, inner_f64
from kerdock._search.candidates cimport cut_of
from kerdock._search.margins cimport (
    Margin, margin_of_look, per_unit, rotation_rounding, rounding_margin, slack
)
from kerdock._search.plan cimport negligible_margin
from kerdock._search.state cimport Scan


cdef int64_t fitting(const Picks* picks) noexcept nogil:
    """How many of these 4-bit rows, from the first on, can be summed in 16 bits."""
    cdef int64_t load = 0, p
    for p in range(picks.count):
        load += <int>fabs(picks.weights[p])
        if load > MAX_LOAD:
            return p
    return picks.count


cdef double code_shift(const Design* design, const Picks* picks) noexcept nogil:
    """What must be added to every entry of the picks' sum to take their dither out again."""
    cdef double middle = 1 if design.table_kind == INT4 else 0.5, shift = 0
    cdef int64_t p, row
    for p in range(picks.count if design.quantised else 0):
        row = picks.rows[p]
        if row >= design.dither_period:
            row %= design.dither_period
        shift += picks.weights[p] * (middle - design.dither[row])
    return shift


cdef double round_to_quads(Quad* quads, float* unit, const float* weights,
                           int64_t rank) noexcept nogil:
    """Round the weights to whole numbers of a `unit`. Returns the most that this can move a sum."""
    cdef double total = 0, error = 0, scale
    cdef int64_t j
    cdef Quad* quad
    for j in range(rank):
        total += fabs(weights[j])
    unit[0] = max(total / (32000.0 * MAX_WEIGHT), 1e-37)  # so that scales fit 16 bits
    memset(quads, 0, (rank + 3) // 4 * sizeof(Quad))
    if not total < INFINITY:  # only a forged store has such weights
        return INFINITY
    for j in range(rank):
        quad = &quads[j // 4]
        scale = max(fabs(weights[j]), fabs(weights[min(j ^ 1, rank - 1)]))
        scale = max(1.0, ceil(scale / (<int>MAX_WEIGHT * unit[0])))
        quad.scales[j % 4 // 2] = <int16_t>scale
        quad.weights[j % 4] = <int8_t>rint(weights[j] / (scale * unit[0]))
        error += fabs(weights[j] - quad.weights[j % 4] * scale * unit[0])
    return 128 * error


cdef (double, double) weigh_directions(Query* query, int p) noexcept nogil:
    """Start a part's terms with the low-rank ones; return their codes' variance and worst error."""
    cdef const Design* design = query.index.design
    cdef Scan* scan = &query.scan
    cdef Terms* terms = &scan.terms[p]
    cdef double weight, offset = 0, shift = 0, variance = 0, worst = 0
    cdef int64_t j
    memset(terms, 0, sizeof(Terms))
    for j in range(design.rank):
        weight = query.target.parts[p].coefficients[j]
        offset += weight * design.centre[j] / query.index.unit
        if design.quantised:
            weight *= design.reach[j] / 127
            shift += weight * (0.5 - design.dither[design.dither_period + j])
            variance += weight * weight / 12
            worst += fabs(weight) / 2
        scan.low_rows[j], scan.low_weights[p][j] = j, weight
    terms.offset, terms.shift, terms.quads = offset, shift, scan.quads[p]
    if design.quantised:
        terms.quad_count = (design.rank + 3) // 4
        terms.margin = round_to_quads(scan.quads[p], &terms.quad_gain, scan.low_weights[p],
                                      design.rank)
    return variance, worst


cdef void leave_out_directions(Terms* terms, const float* weights, int64_t rank,
                               double negligible) noexcept nogil:
    """Skip the last four directions for as long as the most that they can add is `negligible`.

    The margin is widened by that much instead.
    """
    cdef double most
    cdef int64_t j
    while terms.quad_count:
        most = 0
        for j in range(4 * terms.quad_count - 4, min(4 * terms.quad_count, rank)):
            most += 128.01 * fabs(weights[j])
        if not most < negligible:
            return
        terms.quad_count, terms.margin = terms.quad_count - 1, terms.margin + most


cdef double table_part_needed(const Query* query, double least) noexcept nogil:
    """What the table's part of a row must reach, for its value to reach `least`; or 0.

    A threshold near the largest possible value so rules out most rows by their sums alone.
    docs/method.md derives the test. Values are in units of the longest row times the target's norm.
    """
    cdef const double* low = query.target.parts[0].coefficients
    cdef double square = least * least - inner_f64(low, low, query.index.design.rank)
    return sqrt(square) if query.x.parts == 1 and least > 0 and square > 0 else 0


cdef void set_filter(Query* query, double shift, double low_error) noexcept nogil:
    """That test, for a look with equal weights. `shift` is that of the table's codes alone."""
    cdef const Pursuit* pursuit = &query.pursuits[0]
    cdef const Terms* terms = &query.scan.terms[0]
    cdef Filter* filter = &query.scan.filter
    filter.row_count = 0
    if not query.looks.filtered or query.looks.current or pursuit.picked != query.looks.rows[0]:
        return
    cdef double least = (query.scan.bounds.floor - terms.slack) * query.index.unit
    cdef double rest = table_part_needed(query, least / (1.002 * query.index.max_norm))
    cdef double lift = terms.margin + low_error, code = terms.gain * fabs(pursuit.weights[0])
    cdef double zero = 7.5 * pursuit.picked - shift / code  # the sum at which the estimate is 0
    cdef double needed
    cdef int places[2]
    cdef int p, level
    if not (rest > lift > 0 and code > 0 and fabs(zero) < 1e6):
        return
    filter.row_count, filter.magnitude = pursuit.picked, not query.collector.by_value
    places[0], places[1] = 0, 1
    for p in range(pursuit.picked):  # the weights' signs take turns
        filter.rows[places[pursuit.weights[p] < 0]] = pursuit.rows[p]
        places[pursuit.weights[p] < 0] += 2
    for level in range(16):
        needed = (rest * (1 - (level / 15.0) ** 2) - lift) / code - 0.01
        filter.limits[0][level] = <uint8_t>max(0.0, min(ceil(zero + needed), 255.0))
        filter.limits[1][level] = <uint8_t>max(0.0, min(ceil(255 - zero + needed), 255.0))


cdef void weigh(Query* query, double share) noexcept nogil:
    """Set the terms for a look at the current picks, which has this share of the miss rate."""
    cdef const Design* design = query.index.design
    cdef Scan* scan = &query.scan
    cdef const Pursuit* pursuit
    cdef Terms* terms
    cdef Picks picks
    cdef Margin margin
    cdef double low_variance, low_error = 0, shift = 0, variance = 0
    cdef int p
    for p in range(query.x.parts):
        pursuit, terms = &query.pursuits[p], &scan.terms[p]
        picks = new_picks(pursuit)
        scan.fits_words[p] = design.table_kind == INT4 and fitting(&picks) == picks.count
        if not query.looks.current:
            query.looks.keep_first &= scan.fits_words[p]
        picks = Picks(pursuit.rows, pursuit.weights, pursuit.picked, NULL)
        low_variance, low_error = weigh_directions(query, p)
        margin = margin_of_look(query, share, pursuit.variance,
                                pursuit.rounding_variance + low_variance,
                                query.target.parts[p].norm)
        terms.gain = pursuit.gain / (1 + margin.slope)
        shift = terms.gain * code_shift(design, &picks)
        terms.shift += shift
        terms.margin += (margin.height + margin.slope * low_error) / (1 + margin.slope)
        terms.margin += rounding_margin(query)
        terms.margin += rotation_rounding(design) * query.target.parts[p].norm
        leave_out_directions(terms, scan.low_weights[p], design.rank,
                             negligible_margin(query.index.costs) * terms.margin)
        terms.per_unit, terms.slack = per_unit(query), slack(query)
        variance += pursuit.variance + pursuit.rounding_variance
    scan.noise = query.index.mean_norm / query.index.unit * sqrt(variance)
    scan.bounds.floor = -INFINITY if query.collector.k else cut_of(query)
    set_filter(query, shift, low_error)
