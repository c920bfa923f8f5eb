"""Orthonormal rows: take found entries out of x, until what is left can hide no other.

Votes from the bit table choose which entries to compute, and no bound depends on them. Rows that
are not allowed are peeled too, since x is made of them as well.

Here rows are in units of `row_norm` and x in units of its norm. `defect` bounds the length of
every row of AA' - I. There is one shard. docs/method.md derives the bounds.
"""

from libc.math cimport INFINITY, NAN, copysignf, fabs, hypot, log, sqrt, sqrtf
from libc.stdint cimport int64_t
from libc.string cimport memset

from kerdock._core cimport Entry, sort
from kerdock._machine.loops cimport FLOAT32, FLOAT64, Picks, loops
from kerdock._machine.native cimport stopped
from kerdock._search cimport plan
from kerdock._search.allowed cimport close_row, open_rows
from kerdock._search.evidence cimport forecast
from kerdock._search.pursuit cimport quantile
from kerdock._search.rows cimport compute_entries
from kerdock._search.scan cimport BITS, add_picks
from kerdock._search.state cimport Part, Pass, Peeling, Pursuit, record_pass
from kerdock._search.target cimport BIT_TABLE, TABLE, aim_at_remainder, aim_at_x, in_range
from kerdock._search.types cimport (
    Index, Round, Shard, bias_at, dot_rounding, grain, has, index_at, row_at
)

# Rows whose votes pass a cut are all computed, and this many do so by noise alone.
cdef double SURE_ALARMS = 1


# Certificates

cdef inline double coefficient(const Query* query, double product) noexcept nogil:
    return product / (query.index.row_norm * query.x.norm) if query.x.norm else 0


cdef void add_energy(Query* query) noexcept nogil:
    cdef Peeling* peeling = &query.peeling
    cdef int64_t i
    for i in range(peeling.counted, peeling.known_count):
        peeling.found_energy += coefficient(query, peeling.known[i].value) ** 2
        peeling.found_energy += coefficient(query, peeling.known[i].imaginary) ** 2
    peeling.counted = peeling.known_count


cdef double ceiling(const Query* query) noexcept nogil:
    """The most that bias, less a row's own threshold, adds to any open row."""
    cdef const Shard* shard = query.index.shards
    cdef const double* eps = query.collector.eps
    cdef double top = -INFINITY, lift, size
    cdef int64_t i
    if not shard.bias[0] and not eps:
        return 0
    for i in range(shard.m):
        if has(query.sets.open, i):
            lift = bias_at(shard, 0, i)
            size = hypot(lift, shard.bias[1][i]) if shard.bias[1] else fabs(lift)
            lift = (lift if query.collector.by_value else size) + 1e-6 * size
            if eps:
                lift -= eps[index_at(shard, i)] - 1e-6 * fabs(eps[index_at(shard, i)])
            top = max(top, lift)
    return top


cdef bint settles(const Query* query, double remainder, double lift) noexcept nogil:
    """Is the answer complete, if x less its known entries is no longer than `remainder`?"""
    cdef const Index* index = query.index
    cdef double rounding = query.x.parts * dot_rounding(index.design.n, index.wide_dots)
    cdef double found = sqrt(query.peeling.found_energy)
    cdef double bound = lift + 2 * grain(index) + (1 + 1e-4) * index.row_norm * query.x.norm * (
        (1 + index.defect) * (remainder + rounding) + index.defect * found
    )
    cdef double cut = query.collector.cut
    return not query.sets.open_count or bound < cut - 1e-6 * fabs(cut)


cdef double bessel(const Query* query) noexcept nogil:
    """Bound the remainder without subtracting any row. Near 1e-2, cancellation makes it loose."""
    cdef double found = query.peeling.found_energy, spread = sqrt(query.peeling.known_count)
    cdef double rounding = query.x.parts * dot_rounding(query.index.design.n, False)
    if not query.x.norm:
        return 0
    return sqrt(max(0.0, 1 - found * (1 - query.index.defect * spread))
                + 2 * rounding * (1 + spread * sqrt(found)))


cdef void certify(Query* query) noexcept nogil:
    """Try for a certificate for an answer that a search has found. It trusts no estimate."""
    cdef Peeling* peeling = &query.peeling
    cdef int64_t i
    open_rows(&query.sets, query.index)
    for i in range(peeling.known_count):
        close_row(&query.sets, peeling.known[i].index)
    peeling.counted, peeling.found_energy = 0, 0
    add_energy(query)
    query.stats.certified = settles(query, bessel(query), ceiling(query))


# Subtraction

cdef void start_remainder(Query* query, int p) noexcept nogil:
    cdef double* remainder = query.peeling.remainder[p]
    cdef int64_t n = query.index.design.n
    memset(remainder, 0, n * sizeof(double))
    if query.index.wide_dots:
        loops.add_row(remainder, FLOAT64, <const char*>query.x.f64[p], n, 1 / query.x.norm)
    else:
        loops.add_row(remainder, FLOAT32, <const char*>query.x.f32[p], n,
                      query.x.scale / query.x.norm)


cdef void fold_parts(double* first, double* second, int64_t n) noexcept nogil:
    """For complex rows, the first part's vector is x's conjugate, and the second is i times that.

    Here `second` holds only minus the rows times their imaginary coefficients, which belongs in
    the first, turned by -i.
    """
    cdef int64_t i
    for i in range(0, n, 2):
        first[i], first[i + 1] = first[i] + second[i + 1], first[i + 1] - second[i]
        second[i], second[i + 1] = -first[i + 1], first[i]


cdef double subtraction_cost(const Query* query) noexcept nogil:
    cdef double rows = query.peeling.known_count - query.target.peeled
    return rows * query.x.parts * query.index.costs.matrix_row


cdef void subtract(Query* query) noexcept nogil:
    """Take the known entries out of x, aim at the rest, and try for a certificate."""
    cdef const Index* index = query.index
    cdef const Shard* shard = index.shards
    cdef Peeling* peeling = &query.peeling
    cdef const Entry* entry
    cdef double weight
    cdef int64_t n = index.design.n, i
    cdef int p
    for p in range(0 if query.target.peeled else query.x.parts):
        start_remainder(query, p)
    if index.design.is_complex:
        memset(peeling.remainder[1], 0, n * sizeof(double))
    for i in range(query.target.peeled, peeling.known_count):
        entry = &peeling.known[i]
        for p in range(query.x.parts):
            weight = coefficient(query, entry.imaginary if p else entry.value) / index.row_norm
            loops.add_row(peeling.remainder[p], shard.kind, row_at(shard, shard.rows, entry.index),
                          n, -weight)
    if index.design.is_complex:
        fold_parts(peeling.remainder[0], peeling.remainder[1], n)
    query.stats.spent += subtraction_cost(query)
    query.target.peeled = peeling.known_count
    aim_at_remainder(&query.target, index, peeling.remainder, &query.x, BIT_TABLE)
    cdef double found = sqrt(peeling.found_energy)
    cdef double rounding = 1e-15 * (1 + peeling.known_count) * (1 + found) * query.x.parts
    query.target.leak = index.row_norm * query.x.norm * (index.defect * found + rounding)
    cdef double remainder = query.target.norm / query.x.norm + rounding
    query.stats.certified = settles(query, remainder, ceiling(query))


# Votes

cdef void cast_votes(Query* query, int p, double votes) noexcept nogil:
    """Let a part's largest coordinates vote until about so many have, and strike them out."""
    cdef Part* part = &query.target.parts[p]
    cdef Pursuit* room = &query.pursuits[p]  # no pursuit is under way, so its lists hold the voters
    cdef int64_t d = query.index.design.d, count, i
    count = loops.collect(room.found, part.vector, d, quantile(votes / d) / sqrt(d), True)
    cdef Picks picks = Picks(room.rows, room.weights, count, NULL)
    for i in range(count):
        room.rows[i], room.weights[i] = room.found[i], copysignf(1, part.vector[room.found[i]])
    for i in range(count):  # in one loop, each load would wait for the store before it
        part.vector[room.found[i]] = 0
    if not query.peeling.voted[p]:
        memset(query.peeling.votes[p], 0, query.index.positions * sizeof(float))
    add_picks(query, BITS, &picks, 1, query.peeling.votes[p])
    query.peeling.voted[p] += count


cdef float* strengths(Query* query) noexcept nogil:
    """Each row's votes, or for two parts their joint length; 0 for known rows."""
    cdef Peeling* peeling = &query.peeling
    cdef const Part* parts = query.target.parts
    cdef float* result = peeling.strengths if query.x.parts == 2 else peeling.votes[0]
    cdef float first, second
    cdef int64_t i
    if query.x.parts == 2:
        first = min(1.0, parts[0].norm / max(parts[1].norm, 1e-9)) ** 2
        second = min(1.0, parts[1].norm / max(parts[0].norm, 1e-9)) ** 2
        for i in range(query.index.positions):
            result[i] = sqrtf(first * peeling.votes[0][i] * peeling.votes[0][i]
                              + second * peeling.votes[1][i] * peeling.votes[1][i])
    for i in range(peeling.known_count):
        result[peeling.known[i].index] = 0
    return result


cdef double strength_of_noise(const Query* query, double alarms) noexcept nogil:
    """The strength of votes that `alarms` rows are expected to reach by chance."""
    cdef double share = min(alarms / query.index.shards.m, 0.3)
    cdef double noise = sqrt(max(1, query.peeling.voted[0], query.peeling.voted[1]))
    return noise * (quantile(share) if query.x.parts == 1 else sqrt(-2 * log(share)))


cdef bint completes(Query* query, const Entry* candidates, int64_t count,
                    double lift) noexcept nogil:
    """Compute so many candidates, and try for a certificate."""
    compute_entries(query, candidates, count)
    add_energy(query)
    query.stats.certified = settles(query, bessel(query), lift)
    return query.stats.certified


cdef void compute_elected(Query* query, const Round* current, double all_found) noexcept nogil:
    """Compute the rows that stand out, and then doubtful ones until x is explained."""
    cdef Entry* candidates = query.peeling.candidates
    cdef const float* strength = strengths(query)
    cdef double lift = ceiling(query), sure_cut = strength_of_noise(query, SURE_ALARMS)
    cdef double doubtful = plan.doubtful_rows(query.index.costs, query.x.parts, current[0])
    cdef int64_t sure = 0, i, count = loops.collect(
        query.peeling.elected, strength, query.index.shards.m,
        strength_of_noise(query, SURE_ALARMS + doubtful), True,
    )
    for i in range(count):
        candidates[i].index = query.peeling.elected[i]
        candidates[i].key = fabs(strength[candidates[i].index])
        candidates[i], candidates[sure] = candidates[sure], candidates[i]
        sure += candidates[sure].key >= sure_cut
    if completes(query, candidates, sure, lift):
        return
    sort(candidates + sure, count - sure)
    for i in range(sure, count):
        if query.peeling.found_energy >= all_found or completes(query, candidates + i, 1, lift):
            return


cdef bint may_go_on(Query* query) noexcept nogil:
    """Is peeling, with the subtraction that is due, still cheaper than the dense product?"""
    query.search_cost = plan.cost_of_peeling(query.stats.spent + subtraction_cost(query),
                                             query.threads.peeled, query.threads.gave_up_peeling)
    return query.search_cost < query.dense_cost


cdef Round start_round(const Query* query) noexcept nogil:
    cdef const Index* index = query.index
    cdef double typical = query.collector.typical
    cdef double size = typical - (index.mean_bias if query.collector.by_value else
                                  fabs(index.mean_bias))
    size = max(size, 0.0) / (index.row_norm * query.target.norm)
    return plan.first_round(index.costs, query.x.parts, size * size,
                            query.collector.k if typical == query.collector.floor else 0)


cdef double cost_of_looking(Query* query, const Round* current, double left) noexcept nogil:
    """The cost of the cheapest look; infinite while peeling progresses, or if no cut is known."""
    if plan.progressed(left) or not current.least_energy:
        return INFINITY
    forecast(query)
    return plan.cheapest_look(query.index.costs, query.forecast).cost


cdef bint peel_round(Query* query) noexcept nogil:
    """Double the votes on one target for as long as that pays; False if they explain too little."""
    cdef Peeling* peeling = &query.peeling
    cdef double energy = (query.target.norm / query.x.norm) ** 2, found = peeling.found_energy
    cdef Round current = start_round(query)
    cdef double left = 1, spent = query.stats.spent
    cdef int64_t rows, known
    cdef int p
    peeling.voted[0] = peeling.voted[1] = 0
    while current.votes and not stopped(query.threads.watch):
        rows, known = query.stats.table_rows, peeling.known_count
        for p in range(query.x.parts):
            cast_votes(query, p, current.votes)
        compute_elected(query, &current, found + (1 - 1e-3) * energy)
        record_pass(&query.stats, Pass(True, query.stats.table_rows - rows, NAN,
                                       peeling.known_count - known))
        left, current.spent = 1 - (peeling.found_energy - found) / energy, query.stats.spent - spent
        if query.stats.certified or not may_go_on(query):
            break
        current.votes = plan.next_votes(query.index.costs, query.x.parts, current, left,
                                        subtraction_cost(query),
                                        cost_of_looking(query, &current, left))
    return plan.progressed(left)


cdef bint peel(Query* query) noexcept nogil:
    """Ends with a certificate, or with the target at whatever is left of x, if any was peeled.

    False if it has spent so much that a search would not pay either.
    """
    cdef Peeling* peeling = &query.peeling
    cdef bint pays = True
    peeling.counted, peeling.found_energy = 0, 0
    query.threads.peeled += 1
    aim_at_x(&query.target, query.index, &query.x, BIT_TABLE)
    while pays and query.x.norm and in_range(&query.target, query.index, query.x.parts):
        pays = peel_round(query)
        if not query.stats.certified and not may_go_on(query):
            query.threads.gave_up_peeling += query.dense_cost < query.index.costs.dense
            return False
        if not query.stats.certified and peeling.known_count > query.target.peeled:
            subtract(query)
        if query.stats.certified:
            return True
    if query.target.peeled:
        aim_at_remainder(&query.target, query.index, peeling.remainder, &query.x, TABLE)
    return True
