"""A query from start to end, without the GIL and without allocating.

Python and the Cython API both call `answer`. The queries of a group take one look together
where that pays, and else search in turn. Those that give up share one dense product.
A single query is a group of one.
"""

from libc.float cimport FLT_MIN
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memset

from kerdock._core cimport Entry
from kerdock._machine.native cimport default_floats, restore_floats, stopped, unchanged
from kerdock._search cimport evidence, plan
from kerdock._search.allowed cimport allow_rows, in_bounds, list_named, open_rows
from kerdock._search.candidates cimport (
    compute_open, count_reaching, count_survivors, resolve, resolve_best
)
from kerdock._search.collectors cimport start_collector
from kerdock._search.dense cimport compute_dense
from kerdock._search.estimates cimport compute_largest, estimate_all, write_estimates
from kerdock._search.margins cimport FIRST_LOOK, LATER_LOOKS, MIN_DIMENSION, vouched_for
from kerdock._search.peel cimport certify, peel
from kerdock._search.pursuit cimport pursue, start_pursuit
from kerdock._search.rows cimport compute
from kerdock._search.scan cimport PASSING_SHIFT, look
from kerdock._search.state cimport (
    CROWDED_CUT, DENSE_QUERIES, EXTREME_SCALE, FEW_COLUMNS, FEW_ROWS, FORCED, MANY_HITS,
    MANY_SAMPLES, NO_REASON, SHARED_READS, SHARED_ROWS, UNLIKE_QUERY, Pass, Reason, Stats, Threads,
    record_pass
)
from kerdock._search.target cimport TABLE, aim_at_x, in_range, load_x
from kerdock._search.terms cimport weigh
from kerdock._search.together cimport search_together
from kerdock._search.types cimport (
    BAD_ORDER, BAD_WHERE, CHANGED, CHUNK, HIGHEST_CUT, OK, OVERFLOW, Costs, Design, Index, Look,
    Looks, Status
)
from kerdock._search.workspace cimport lay_out_scratch

# A large batch may share a look or a dense product, though its queries would go about it
# otherwise alone. It does so only up to this miss rate, at which all ways have the same hits.
cdef double SAME_HITS = 1e-6
cdef int FEWEST_TOGETHER = 8


# A group

cdef void answer(Query** queries, const Request* requests, int count, Watch* watch) noexcept nogil:
    """Answer each query, unless the watch stops them. Its hits are left in its collector."""
    cdef uint64_t mode = default_floats()
    cdef Threads* threads = &queries[0].own_threads
    cdef Query* query
    cdef int q
    threads.watch, threads.masked.mask = watch, NULL
    threads.peeled = threads.gave_up_peeling = 0
    for q in range(count):
        queries[q].request, queries[q].threads = &requests[q], threads
    search_after_all(queries, count, search_all(queries, count))
    compute_waiting(queries, count)
    for query in queries[:count]:
        if query.status == OK and not stopped(watch):
            query.collector.finish(&query.collector)
            query.status = OVERFLOW if too_far(query) else OK
            query.stats.certified |= query.stats.dense and query.index.row_norm > 0
    restore_floats(mode)


cdef int search_all(Query** queries, int count) noexcept nogil:
    """Returns how many wait for a dense product. Each counts on all the others to share it."""
    cdef Query** together = queries[0].threads.chosen
    cdef Query* query
    cdef int waiting = 0, looking = 0
    for query in queries[:count]:
        if prepare(query, count):
            if count >= FEWEST_TOGETHER and shares_its_look(query):
                together[looking], looking = query, looking + 1
            else:
                search(query, waiting + 1)
        waiting += query.stats.dense
    if looking >= FEWEST_TOGETHER:
        search_together(together, looking)
    for query in together[:looking]:
        # One that has dropped out takes the same look again, which uses no more of the miss rate.
        # It is prepared again, since the others have used the scratch memory meanwhile.
        if not query.stats.together and prepare(query, count):
            search(query, waiting + 1)
        waiting += query.stats.dense
    return waiting


cdef void search_after_all(Query** queries, int count, int waiting) noexcept nogil:
    """If too few are `waiting` to make a dense product the cheaper way for one, it searches."""
    cdef Query* query
    cdef int before = 0
    while waiting != before:
        before = waiting
        for query in queries[:count]:
            if (query.stats.dense and query.stats.reason == SHARED_READS
                    and query.search_cost < dense_cost(query, waiting)):
                if prepare(query, waiting):
                    search(query, waiting)
                waiting -= not query.stats.dense


cdef void compute_waiting(Query** queries, int count) noexcept nogil:
    cdef Query** sharing = queries[0].threads.chosen
    cdef int size = 0, q
    for q in range(count):
        sharing[size] = queries[q]
        size += queries[q].stats.dense
        if size == DENSE_QUERIES or size and q == count - 1:
            compute_dense(sharing, size)
            size = 0


cdef bint too_far(const Query* query) noexcept nogil:
    """Is a distance in the answer beyond the range of the values? Those of other rows may be."""
    cdef int64_t i
    for i in range(query.collector.count if query.index.design.metric else 0):
        if query.collector.hits[i].value == INFINITY:
            return True
    return False


cdef inline bint may_share(const Query* query) noexcept nogil:
    return query.request.in_large_batch and 0 < query.estimator.miss_rate <= SAME_HITS


cdef double dense_cost(const Query* query, int sharing) noexcept nogil:
    sharing = min(sharing, <int>DENSE_QUERIES) if may_share(query) else 1
    return plan.dense_cost(query.index.costs, query.x.parts, sharing, query.index.live_count,
                           query.collector.k)


cdef bint shares_its_look(const Query* query) noexcept nogil:
    cdef const Index* index = query.index
    if index.positions < SHARED_ROWS or index.row_norm or not may_share(query):
        return False
    return plan.pays_together(index.costs, query.x.parts, query.looks, query.collector.k)


cdef bint prepare(Query* query, int sharing) noexcept nogil:
    """Do all that comes before the first look, and return True if the query is to take one.

    Otherwise it is answered, or needs the dense product, which `sharing` queries may share.
    """
    cdef Reason reason
    query.status = start(query)
    if query.status == OK:
        query.status = check(query)
    if query.status != OK or query.collector.cut == INFINITY or stopped(query.threads.watch):
        return False
    query.dense_cost = dense_cost(query, sharing)
    reason = begin(query)
    if query.looks.count:
        if prepare_look(query, 0):
            return True
        reason, query.search_cost = EXTREME_SCALE, INFINITY
    if reason != NO_REASON:
        give_up(query, reason)
    return False


cdef void search(Query* query, int sharing) noexcept nogil:
    """Look, until the query is answered or needs the dense product."""
    query.dense_cost = dense_cost(query, sharing)
    look(query)
    if query.scan.filter.row_count and not stopped(query.threads.watch) and (
        count_reaching(query, HIGHEST_CUT) > query.index.positions >> PASSING_SHIFT
    ):
        query.scan.filter.row_count = 0  # the same look, with bounds, uses no more of the miss rate
        look(query)
    cdef Reason reason = go_on_looking(query)
    query.search_cost = INFINITY  # to look again would use its miss rate twice
    if reason != NO_REASON:
        give_up(query, reason)


# One query. Each stage returns the reason to compute all rows, if there is one.

cdef Reason begin(Query* query) noexcept nogil:
    """Answer the query without a look if that is best, and else fix the sizes of its looks."""
    cdef const Request* request = query.request
    cdef const Index* index = query.index
    cdef const Costs* costs = &index.costs
    cdef int64_t named = request.where.count
    if request.where.indices and named <= CHUNK and (
        named * costs.matrix_row < min(costs.look, costs.dense / 2)
    ):
        compute(query, list_named(&query.sets, index, &request.where, query.threads.positions))
        query.stats.certified, query.stats.reason = index.row_norm > 0, FEW_ROWS
        return NO_REASON
    allow_rows(&query.sets, index, &request.where, &query.threads.masked)
    open_rows(&query.sets, index)
    if query.estimator.batches:
        return NO_REASON if compute_largest(query) else MANY_SAMPLES
    if request.forced_look < 0:
        return FORCED
    if index.design.inner < MIN_DIMENSION:
        return FEW_COLUMNS
    if not plan.worth_searching(costs[0], query.x.parts, query.sets.open_count,
                                min(query.collector.k, 10)):
        return FEW_ROWS
    if not request.forced_look and not plan.worth_searching(
        costs[0], query.x.parts, query.sets.open_count, query.collector.k
    ):
        return MANY_HITS
    if index.row_norm and index.shards[0].bits and not peel(query):
        return SHARED_READS if query.dense_cost < costs.dense else MANY_HITS
    if query.stats.certified:
        return NO_REASON
    if not query.target.peeled:
        aim_at_x(&query.target, index, &query.x, TABLE)
    if not in_range(&query.target, index, query.x.parts):
        return EXTREME_SCALE
    return fix_looks(query, request.forced_look)


cdef Reason fix_looks(Query* query, int64_t forced) noexcept nogil:
    """Choose the looks' sizes. They depend neither on the rotation nor on other queries."""
    cdef const Costs* costs = &query.index.costs
    cdef const Design* design = query.index.design
    cdef bint top = query.collector.k > 0
    evidence.forecast(query)
    cdef Look cheapest = plan.cheapest_look(costs[0], query.forecast)
    # Sample queries say enough about a top k, whose cut moves with the values.
    cdef bint doubted = design.profile.guessed or cheapest.cost >= costs.dense
    if not top:
        doubted = plan.in_doubt(costs[0], cheapest)
    while doubted and evidence.probe(query, cheapest.cost):  # a dearer search is worth more rows
        cheapest = plan.cheapest_look(costs[0], query.forecast)
    cdef bint guessed = not query.stats.probed or query.collector.eps != NULL
    if top:
        guessed = design.profile.guessed or cheapest.cost >= costs.dense
    cdef int64_t first = plan.first_look(costs[0], query.x.parts, cheapest, guessed,
                                         query.collector.k, query.stats.spent)
    query.search_cost = cheapest.cost
    if forced:
        first, query.dense_cost = min(forced, query.index.design.inner), INFINITY
    if not first:
        return why_no_look_pays(query)
    if query.dense_cost <= cheapest.cost < costs.dense:
        return SHARED_READS
    query.looks = plan.looks_from(costs[0], plan.look_of_size(costs[0], query.forecast, first),
                                  guessed)
    return NO_REASON


cdef Reason why_no_look_pays(const Query* query) noexcept nogil:
    cdef const Costs* costs = &query.index.costs
    cdef double hits = query.collector.k or plan.rows_reaching(query.forecast, 0)
    if 4 * hits * costs.matrix_row > costs.dense:
        return MANY_HITS
    return UNLIKE_QUERY if evidence.unlike_the_profile(query) else CROWDED_CUT


cdef Reason go_on_looking(Query* query) noexcept nogil:
    """After the first look, look again with more table rows until the candidates are few enough."""
    cdef Looks* looks = &query.looks
    cdef int64_t rows_before = query.stats.table_rows - picked_rows(query)
    cdef int following
    cdef Pass done
    while True:
        done = Pass(False, query.stats.table_rows - rows_before, looks.candidates[looks.current], 0)
        following, rows_before = after_look(query, &done), query.stats.table_rows
        record_pass(&query.stats, done)
        if following <= looks.current or stopped(query.threads.watch):
            break
        if not prepare_look(query, following):
            return EXTREME_SCALE
        look(query)
    if following == plan.GIVE_UP:
        return SHARED_READS if query.search_cost < query.index.costs.dense and (
            query.dense_cost < query.index.costs.dense
        ) else why_no_look_pays(query)
    if query.index.row_norm and not stopped(query.threads.watch):
        certify(query)
    return NO_REASON


cdef inline int64_t picked_rows(const Query* query) noexcept nogil:
    return query.pursuits[0].picked + (query.pursuits[1].picked if query.x.parts == 2 else 0)


cdef bint prepare_look(Query* query, int following) noexcept nogil:
    """Pick and weigh a look's table rows. False if a margin is NaN, which would rule all rows out.

    The pursuit goes through skipped looks too, or its picks would depend on the table.
    """
    cdef Looks* looks = &query.looks
    cdef int number, p
    for p in range(query.x.parts):
        if not following:
            start_pursuit(&query.pursuits[p])
        elif looks.current == 0 and looks.keep_first:
            query.pursuits[p].summed = query.pursuits[p].picked
    for number in range(looks.current + 1 if following else 0, following + 1):
        for p in range(query.x.parts):
            pursue(&query.pursuits[p], query.index.design, &query.target.parts[p],
                   looks.rows[number], query.index.costs.step_rows, looks.filtered and not number)
    looks.current, query.stats.unvouched = following, not vouched_for(query)
    weigh(query, LATER_LOOKS / (looks.count - 1) if following else FIRST_LOOK)
    return query.scan.terms[0].margin + query.scan.terms[query.x.parts - 1].margin < INFINITY


cdef int after_look(Query* query, Pass* done) noexcept nogil:
    """Decide which look to take next, or GIVE_UP. It is the current one if that has answered."""
    cdef const Costs* costs = &query.index.costs
    cdef Looks* looks = &query.looks
    cdef int64_t k = query.collector.k
    cdef int parts = query.x.parts
    cdef Look cheapest
    if stopped(query.threads.watch):
        return looks.current
    if k:
        done.found += resolve_best(query, plan.rows_for_a_cut(costs[0], k))
    cdef int following = choose_look(query)
    if k and following != looks.current:  # a better cut is cheaper than either, and may be enough
        done.found += resolve_best(query, min(
            plan.cost_of_look(costs[0], parts, looks[0], looks.current + 1), costs.dense / 8
        ) / (4 * costs.candidate) + 1)
        following = choose_look(query)
    if k and following == plan.GIVE_UP:
        evidence.probe(query, INFINITY)
        evidence.expect_cut(query)
        cheapest = plan.cheapest_look(costs[0], query.forecast)
        query.search_cost = cheapest.cost
        following = plan.one_more_look(costs[0], parts, looks[0], cheapest, query.stats.spent,
                                       cost_of_giving_up(query))
    if following == looks.current:
        done.found += resolve(query, -INFINITY)
    else:
        done.found += looks.candidates[looks.current]
    return following


cdef int choose_look(Query* query) noexcept nogil:
    cdef const Costs* costs = &query.index.costs
    cdef double survivors = 0, otherwise = cost_of_giving_up(query)
    evidence.count_candidates(query)
    cdef double candidates = query.looks.candidates[query.looks.current]
    if costs.screens and candidates * (costs.candidate + costs.matrix_row) > otherwise:
        survivors = count_survivors(query, candidates)
    return plan.next_look(costs[0], query.x.parts, query.looks, survivors, otherwise)


cdef inline double cost_of_giving_up(const Query* query) noexcept nogil:
    return min(query.dense_cost, query.sets.open_count * query.index.costs.matrix_row)


cdef void give_up(Query* query, Reason reason) noexcept nogil:
    """Compute all that is allowed: row by row if that is little, and else by the dense product."""
    cdef bint nothing_ruled_out = not query.looks.count
    cdef double row_by_row = query.sets.allowed_count * query.index.costs.matrix_row
    query.stats.reason, query.stats.dense = reason, row_by_row >= query.dense_cost
    if not query.stats.dense:
        compute_open(query)
        query.stats.certified = query.index.row_norm > 0 and nothing_ruled_out
        query.stats.reason = FEW_ROWS
    elif row_by_row < query.index.costs.dense and nothing_ruled_out:
        query.stats.reason, query.search_cost = SHARED_READS, min(query.search_cost, row_by_row)


cdef Status start(Query* query) noexcept nogil:
    cdef const Index* index = query.index
    cdef Threads* threads = query.threads
    threads.awake = 0
    if query.scratch != threads.scratch:
        lay_out_scratch(query, threads.scratch)
    query.scan.bounds = threads.bounds
    query.sets.open = <uint64_t*>threads.bounds.open
    memset(&query.stats, 0, sizeof(Stats))
    query.target.peeled = query.peeling.known_count = query.collector.count = 0
    query.deferred.room = 0
    query.target.leak, query.screen.ready, query.looks.count = 0, False, 0
    query.search_cost, query.sets.first = INFINITY, query.request.first
    # Only the first shard can be in the user's file.
    if index.shards[0].source.descriptor >= 0 and not unchanged(&index.shards[0].source):
        return CHANGED
    return load_x(&query.x, index, query.request)


cdef Status check(Query* query) noexcept nogil:
    cdef const Request* request = query.request
    cdef Status status = start_collector(&query.collector, query.index, request)
    if status != OK:
        return status
    if request.by_value and query.x.parts == 2:
        return BAD_ORDER
    if not in_bounds(query.index, &request.where):
        return BAD_WHERE
    return OVERFLOW if underflows(query, request) else OK


cdef bint underflows(const Query* query, const Request* request) noexcept nogil:
    """Does a float64 x ask about entries that are all too small for float32 values?"""
    cdef const Index* index = query.index
    if index.design.metric or index.wide_values or not request.x_is_double:
        return False
    if not query.x.peak * index.max_norm:
        return False
    if not query.collector.k and not 0 < fabs(query.collector.typical) < FLT_MIN:
        return False
    return query.x.peak * sqrt(2 * index.design.n) * index.max_norm + index.peak_bias < FLT_MIN


cdef void estimate(Query* query, const Request* request, double* out, Watch* watch) noexcept nogil:
    """Write every entry's estimate, as a pair if it is complex. `out` must start as zeros."""
    cdef uint64_t mode = default_floats()
    query.request, query.threads, query.own_threads.watch = request, &query.own_threads, watch
    query.status = start(query)
    if query.status == OK:
        aim_at_x(&query.target, query.index, &query.x, TABLE)
        estimate_all(query)
        write_estimates(query, out)
    restore_floats(mode)


cdef void copy_hits(const Query* query, int64_t count, int64_t* indices, void* values, int parts,
                    bint doubles) noexcept nogil:
    cdef uint64_t mode = default_floats()
    cdef const Entry* hits = query.collector.hits
    cdef int64_t i, p
    for i in range(count):
        indices[i] = hits[i].index
        for p in range(parts):
            if doubles:
                (<double*>values)[parts * i + p] = hits[i].imaginary if p else hits[i].value
            else:
                (<float*>values)[parts * i + p] = hits[i].imaginary if p else hits[i].value
    restore_floats(mode)
