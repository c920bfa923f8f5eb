"""Estimates without margins: for `Sketch.estimate`, and for the paper's own streaming step."""

from libc.float cimport FLT_MAX
from libc.math cimport INFINITY, fabs, hypot, rint, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from kerdock._core cimport Entry, Samples, median_of_means, rotate, select
from kerdock._machine.loops cimport INT4, MAX_WEIGHT, Picks, loops, lowered
from kerdock._search.allowed cimport allows
from kerdock._search.candidates cimport floor_of_largest
from kerdock._search.margins cimport per_unit
from kerdock._search.metrics cimport own_threshold, value_of_score
from kerdock._search.pursuit cimport pursue, start_pursuit
from kerdock._search.rows cimport compute_entries
from kerdock._search.scan cimport CODES, add_picks, turn_into_estimates
from kerdock._search.state cimport Part, Pursuit
from kerdock._search.target cimport TABLE, aim_at_x, in_range
from kerdock._search.types cimport Design, Index, Shard, bias_at, has, index_at


cdef void add_samples(Samples* samples, int64_t count, double factor, float* mean) noexcept nogil:
    cdef Query* query = <Query*>samples.table
    cdef Picks picks = Picks(samples.rows, samples.weights, count, NULL)
    cdef double unit = 1
    cdef int64_t i
    if query.index.design.table_kind == INT4:  # which takes whole weights only
        unit = loops.peak_f32(samples.weights, count) / <int>MAX_WEIGHT
        for i in range(count if unit else 0):
            samples.weights[i] = rint(samples.weights[i] / unit)
    add_picks(query, CODES, &picks, unit * factor, mean)


cdef void take_median(Query* query, const Part* part, Pursuit* room, float* out) noexcept nogil:
    """Estimate by median of means. The samples borrow the lists of a pursuit that is not in use."""
    cdef const Design* design = query.index.design
    cdef Samples samples = Samples(
        room.rows, room.weights, query.sampling.signs, query.sampling.means, query.sampling.ballots,
        add_samples, query, query.threads.watch,
    )
    cdef const float* x = part.vector
    if design.bases.rotation and design.inner < design.d:
        rotate(&design.bases, part.rotated, part.vector)
        loops.scale_f32(part.rotated, part.rotated, design.d, 1.0 / design.d)
        x = part.rotated
    median_of_means(&design.bases, x, query.index.positions, query.estimator.batch_size,
                    query.estimator.batches, query.estimator.seed, &samples)
    loops.scale_f32(out, query.sampling.means, query.index.positions, part.norm * design.step)


cdef void take_picks(Query* query, const Part* part, Pursuit* pursuit, float* out) noexcept nogil:
    """Estimate as Greedy does. With no threshold to plan for, it reads n / 4 table rows."""
    cdef const Index* index = query.index
    start_pursuit(pursuit)
    pursue(pursuit, index.design, part, (index.design.inner + 3) // 4, index.costs.step_rows, False)
    cdef Picks picks = Picks(pursuit.rows, pursuit.weights, pursuit.picked, NULL)
    memset(out, 0, index.positions * sizeof(float))
    add_picks(query, CODES, &picks, pursuit.gain, out)


cdef void estimate_all(Query* query) noexcept nogil:
    """Estimate all of the target's products, into `scan.estimates`."""
    cdef int p
    for p in range(query.x.parts):
        (take_median if query.estimator.batches else take_picks)(
            query, &query.target.parts[p], &query.pursuits[p], query.scan.estimates[p]
        )
    turn_into_estimates(query)


cdef void write_estimates(const Query* query, double* out) noexcept nogil:
    cdef const Shard* shard
    cdef int64_t s, position
    cdef int parts = query.x.parts, p
    cdef double unit = query.index.unit if query.index.max_norm else 0  # no radius is quite zero
    for s in range(query.index.shard_count):
        shard = &query.index.shards[s]
        for position in range(shard.start, shard.start + shard.m):
            for p in range(parts if has(query.index.live, position) else 0):
                out[parts * index_at(shard, position) + p] = value_of_score(
                    query, query.scan.estimates[p][position] * unit * query.target.norm
                    + bias_at(shard, p, position)
                )


cdef float* rank_keys(Query* query) noexcept nogil:
    """Turn the first part's estimates into what the rows are ranked by, in the same units."""
    cdef const double* eps = query.collector.eps
    cdef float* keys = query.scan.estimates[0]
    cdef const float* imaginary = query.scan.estimates[1]
    cdef bint two_parts = query.x.parts == 2, by_value = query.collector.by_value
    cdef double scale = per_unit(query), key
    cdef int64_t s, position
    cdef Shard shard
    for s in range(query.index.shard_count):
        shard = query.index.shards[s]
        for position in range(shard.start, shard.start + shard.m):
            key = keys[position] + scale * bias_at(&shard, 0, position)
            if two_parts:
                key = hypot(key, imaginary[position] + scale * bias_at(&shard, 1, position))
            key = key if by_value else fabs(key)
            key -= lowered(own_threshold(query, index_at(&shard, position)), scale) if eps else 0
            keys[position] = key if allows(&query.sets, position) else -INFINITY
        for position in range(shard.start + shard.m, shard.start + (shard.m + 63) // 64 * 64):
            keys[position] = -INFINITY
    return keys


cdef int64_t shortlist(Query* query, int64_t count) noexcept nogil:
    """List so many of the allowed rows, those whose estimates are largest; return how many."""
    cdef const float* keys = rank_keys(query)
    cdef int64_t size = query.index.positions, found = 0, position
    cdef float floor = floor_of_largest(keys, size, count, 1 / sqrt(query.index.design.n))
    cdef Entry* best = query.sampling.shortlist
    floor = max(floor, -FLT_MAX)
    for position in range(size):
        best[found].key, best[found].index = keys[position], position
        found += keys[position] >= floor
    select(best, found, count)
    return min(found, count)


cdef bint compute_largest(Query* query) noexcept nogil:
    """The paper's streaming step; False if it is better to compute every row."""
    cdef const Index* index = query.index
    cdef double count = <double>query.estimator.oversample * max(
        query.estimator.sparsity, query.collector.k
    )
    cdef double work = <double>query.estimator.batch_size * query.estimator.batches * (
        index.costs.table_row + index.design.d / 20.0
    )
    aim_at_x(&query.target, index, &query.x, TABLE)
    # Sampling for minutes would serve nobody.
    if (count >= query.sets.allowed_count or work > max(5e8, index.costs.dense)
            or not in_range(&query.target, index, query.x.parts)):
        return False
    estimate_all(query)
    compute_entries(query, query.sampling.shortlist, shortlist(query, <int64_t>count))
    return True
