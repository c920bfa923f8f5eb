"""The default estimator's plan: how many table rows to read, and which rows of A to compute.

Costs are in bytes read from memory. They steer the plan and never enter a bound, so a poor
constant costs time and no entry. No clock and no thread count enters either: answers repeat.
"""

from libc.math cimport INFINITY, erfc, exp, fabs, log, pow, sqrt
from libc.stdint cimport int64_t

from kerdock._core cimport select
from kerdock._search.peel cimport certify, peel, subtract
from kerdock._search.pursuit cimport decompose, expected_variance, pursue
from kerdock._search.reading cimport (
    best_candidates, compute, compute_all, count_candidates, gather, look, score_of
)
from kerdock._search.types cimport Entry, Index

cdef enum:
    # In fewer dimensions the rotation is too coarse to pass for a uniform one.
    MIN_COLUMNS = 64
    MIN_ROWS = 8
    RUNGS = 10

cdef double RUNG_RATIO = 1.3
cdef double GAMBLE = 0.05  # the share of a dense product spent before any sign that it will pay

# One of s equal entries stands out after about VOTES * s rows of the bit table. A round of peeling
# starts with enough for as many entries as the answer can have, within these limits.
cdef double VOTES = 8, FEWEST_ENTRIES = 8, MOST_ENTRIES = 24
cdef double PROGRESS = 0.8  # a round that leaves more of the energy than this is the last


# The sizes at which the estimate may be used to rule rows out. They are fixed before the table is
# read, so the miss rate can be divided among them.
cdef struct Ladder:
    int count
    int64_t rows[RUNGS]


cdef inline double spent(const Query* query) noexcept nogil:
    return ((query.table_rows - query.bit_rows) * query.index.table_row_cost
            + query.bit_rows * query.index.bit_row_cost
            + query.matrix_rows * query.index.matrix_row_cost)


cdef inline double look_cost(const Index* index) noexcept nogil:
    return 10.0 * index.m + 12.0 * index.design.d + 8192


cdef inline int64_t most_rows(const Index* index) noexcept nogil:
    return <int64_t>min(<double>index.design.n, 0.5 * index.dense_cost / index.table_row_cost)


cdef bint in_range(const Query* query) noexcept nogil:
    """Can scores be float32 in units of the largest row's norm times the vector's?"""
    cdef double unit = query.index.unit * query.norm
    return (1e-305 < min(unit, query.norm) and max(unit, query.norm) < 1e305
            and query.index.peak_bias < 1e30 * unit)


cdef double sigmas(const Query* query, double share) noexcept nogil:
    """The half-width of an interval that fails with this share of the miss rate.

    docs/method.md proves the bound, with its factor of 1.5. A peeled vector has come to depend on
    the rotation through the rows that were found, so the rate is also divided among those.
    """
    return sqrt(2 * (log(1.5 * (1 + query.peeled) / share) - log(query.estimator.miss_rate)))


cdef double kth_key(Query* query) noexcept nogil:
    """The k-th best value so far. This reorders the known entries, so not while peeling some."""
    if query.known < query.request.k:
        return -INFINITY
    select(query.entries, query.known, query.request.k - 1)
    return query.entries[query.request.k - 1].key


cdef float current_cut(Query* query) noexcept nogil:
    if not query.request.eps:
        return score_of(query, kth_key(query))
    return 0 if query.request.eps_per_row else score_of(query, query.request.eps[0])


cdef double current_bar(Query* query) noexcept nogil:
    """What a typical row's product must reach, or -inf if that is not known yet."""
    cdef double bias = query.index.mean_bias
    cdef double bar = query.mean_eps if query.request.eps else kth_key(query)
    return bar - (bias if query.request.by_value else fabs(bias))


cdef int64_t expected_rows(const Query* query, double bar) noexcept nogil:
    """The cheapest number of table rows, if rows that are not hits behave like random ones."""
    cdef const Index* index = query.index
    if not query.request.eps and not query.peeled:
        return min(index.design.n // 6, 128)  # the bar is not known yet
    bar /= index.unit * query.norm * index.mean_norm
    bar /= max(query.target_norm, 1e-20)
    cdef double z = sigmas(query, 0.5), sides = 0.5 if query.request.by_value else 1
    cdef double rows = MIN_ROWS, best_rows = most_rows(index), best = index.dense_cost
    cdef double variance, cost
    while rows * index.table_row_cost < best and rows < most_rows(index):
        variance = expected_variance(index, rows)
        if bar > z * sqrt(variance):
            cost = rows * index.table_row_cost + index.m * index.matrix_row_cost * sides * erfc(
                (bar - z * sqrt(variance)) / sqrt(2 * (variance + 1.0 / index.design.n))
            )
            if cost < best:
                best, best_rows = cost, rows
        rows *= 1.12
    return <int64_t>best_rows


cdef void make_ladder(Query* query, Ladder* ladder) noexcept nogil:
    cdef const Index* index = query.index
    cdef double first = expected_rows(query, current_bar(query)), stake = GAMBLE * index.dense_cost
    if first == most_rows(index):  # only a glance, in case the rows are not as the forecast thinks
        stake /= 4
    first = max(<double>MIN_ROWS, min(first, (stake - spent(query)) / index.table_row_cost))
    cdef double height = log(max(most_rows(index) / first, 1.0))
    cdef int rung
    ladder.count = min(<int>RUNGS, 1 + <int>(height / log(RUNG_RATIO)))
    for rung in range(ladder.count):
        ladder.rows[rung] = <int64_t>(first * pow(
            max(RUNG_RATIO, exp(height / (RUNGS - 1))), rung
        ))


cdef int next_rung(Query* query, const Ladder* ladder, int rung, double z) noexcept nogil:
    """The rung to look at next: this one to stop here, or -1 for the dense product."""
    cdef const Index* index = query.index
    cdef float cut = current_cut(query)
    cdef double best = count_candidates(query, cut) * index.matrix_row_cost, cost, shrink, left
    cdef double sigma = index.mean_norm * sqrt(query.variance)
    cdef int choice = rung, higher
    for higher in range(rung + 1, ladder.count):
        cost = (ladder.rows[higher] - query.picked) * index.table_row_cost + look_cost(index)
        if cost >= best:
            break
        # Intervals will narrow, and so will the noise that now lifts some rows over the cut.
        shrink = 1 - sqrt(expected_variance(index, ladder.rows[higher])
                          / expected_variance(index, max(query.picked, 1)))
        left = count_candidates(query, cut + (z + 1.5) * sigma * shrink)
        if left > index.m / 8:  # no tail of noise, but the bulk of the entries
            left = count_candidates(query, cut + z * sigma * shrink)
        cost += left * index.matrix_row_cost
        if cost < best:
            best, choice = cost, higher
    if best < (0.9 if choice == rung else 0.6) * index.dense_cost:
        return min(choice, rung + 4)  # forecasts from a noisy look are gloomy
    if query.request.eps:
        return -1
    # The k-th value may still be far too low, only because a large entry has not shown up yet.
    higher = min(rung + 2, ladder.count - 1)
    cost = spent(query) + (ladder.rows[higher] - query.picked) * index.table_row_cost
    return higher if higher > rung and cost < GAMBLE * index.dense_cost else -1


cdef void compute_best_first(Query* query) noexcept nogil:
    """Compute rows in order of their upper bound, until the k-th value beats all that remain."""
    cdef int64_t pending = gather(query, current_cut(query)), count = 16, left, i
    cdef Entry* candidates
    cdef float cut
    while pending:
        count = min(count, pending)
        select(query.entries + query.known, pending, count)
        compute(query, count)
        candidates, cut, left = query.entries + query.known, current_cut(query), 0
        for i in range(pending - count):
            candidates[left] = candidates[i]
            left += not candidates[i].key < cut
        pending, count = left, 4 * count


cdef void climb(Query* query) noexcept nogil:
    cdef Ladder ladder
    cdef int rung = 0, climbed = 0, following
    cdef double share, z
    make_ladder(query, &ladder)
    while True:
        # With a threshold the first rung is a forecast, and usually the last one too.
        share = 1.0 / ladder.count
        if query.request.eps and ladder.count > 1:
            share = 0.5 / (ladder.count - 1) if rung else 0.5
        z = sigmas(query, share)
        while climbed <= rung:  # rungs that are skipped too, or the picks would depend on the path
            pursue(query, ladder.rows[climbed])
            climbed += 1
        look(query, z, False, not query.request.by_value)
        if not query.request.eps:
            compute(query, best_candidates(query, query.request.k + 4, current_cut(query)))
        following = next_rung(query, &ladder, rung, z)
        if following < 0:
            compute_all(query)
            return
        if following == rung:
            break
        rung = following
    if query.request.eps:
        compute(query, gather(query, current_cut(query)))
    else:
        compute_best_first(query)


cdef bint peel_round(Query* query) noexcept nogil:
    """Double the votes on one target for as long as that pays; False if they explain too little.

    `wanted` and `left` are shares of the target's energy: of the least entry that matters (0 if
    that is unknown), and of all that are not yet computed.
    """
    cdef const Index* index = query.index
    cdef double bar = current_bar(query), left, cost
    cdef double wanted = (max(bar, 0.0) / (index.row_norm * query.norm)) ** 2
    cdef double entries = query.request.k if bar == -INFINITY else 1 / max(wanted, 1e-30)
    cdef double most = min(0.3 * index.design.d, 0.25 * index.dense_cost / index.bit_row_cost)
    cdef double rows = min(most, VOTES * max(FEWEST_ENTRIES, min(entries, MOST_ENTRIES)))
    cdef double energy = (query.norm / query.x_norm) ** 2, found = query.found_energy
    cdef double stake = spent(query) + GAMBLE * index.dense_cost / 2
    while True:
        peel(query, <int64_t>rows, rows > entries)
        left = 1 - (query.found_energy - found) / energy
        cost = min(rows, most - rows) * index.bit_row_cost
        if query.certified or rows == most or wanted * rows > 1.5 * VOTES:
            return left < PROGRESS
        if left < PROGRESS:  # subtract, unless more votes cost less and would show what is missing
            if (cost > (query.known - query.peeled) * index.matrix_row_cost
                    or 2 * rows * min(left, 4 / entries) < VOTES):
                return True
        elif spent(query) + cost > stake:
            return False
        elif wanted and expected_rows(query, bar) * index.table_row_cost < cost:
            return False
        rows = min(2 * rows, most)


cdef void peel_while_it_pays(Query* query) noexcept nogil:
    cdef bint pays = True
    decompose(query, True)
    while (pays and not query.certified and query.x_norm and in_range(query)
           and spent(query) < 0.5 * query.index.dense_cost):
        pays = peel_round(query)
        if not query.certified and query.known > query.peeled:
            subtract(query)


cdef void greedy(Query* query) noexcept nogil:
    """Compute every row that may be in the answer."""
    cdef const Index* index = query.index
    cdef double least = (2 * look_cost(index) + MIN_ROWS * index.table_row_cost
                         + query.request.k * index.matrix_row_cost)
    if index.design.n < MIN_COLUMNS or 2 * least > index.dense_cost:
        compute_all(query)
    else:
        if index.row_norm and index.shards[0].bits:
            peel_while_it_pays(query)
        if query.certified:
            return
        decompose(query, False)
        if in_range(query):
            climb(query)
        else:
            compute_all(query)
    if index.row_norm:
        certify(query)
