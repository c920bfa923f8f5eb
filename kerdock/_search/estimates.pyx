"""Estimates without margins: for `Sketch.estimate`, and for the paper's own streaming step."""

from libc.math cimport fabs, hypot, rint
from libc.stdint cimport int64_t
from libc.string cimport memset

from kerdock._core cimport Entry, Samples, median_of_means, rotate
from kerdock._machine.loops cimport INT4, MAX_WEIGHT, Picks, loops
from kerdock._machine.native cimport stopped
from kerdock._search.collectors cimport start_top
from kerdock._search.plan cimport step_rows
from kerdock._search.pursuit cimport pursue, start_pursuit
from kerdock._search.rows cimport compute
from kerdock._search.scan cimport CODES, add_picks, turn_into_estimates
from kerdock._search.state cimport Collector, Part, Pursuit
from kerdock._search.target cimport TABLE, aim_at_x, in_range
from kerdock._search.types cimport CHUNK, Design, Index, Shard, has, index_at


cdef void add_samples(Samples* samples, int64_t count, double factor, float* mean) noexcept nogil:
    cdef Query* query = <Query*>samples.table
    cdef Picks picks = Picks(samples.rows, samples.weights, count)
    cdef double unit = 1
    cdef int64_t i
    if query.index.design.table_kind == INT4:  # which takes whole weights only
        unit = loops.peak_f32(samples.weights, count) / <int>MAX_WEIGHT
        for i in range(count if unit else 0):
            samples.weights[i] = rint(samples.weights[i] / unit)
    add_picks(query, CODES, &picks, unit * factor, mean)


cdef void take_median(Query* query, const Part* part, Pursuit* room, float* out) noexcept nogil:
    """No pursuit is under way, so its lists hold the samples."""
    cdef const Design* design = query.index.design
    cdef Samples samples = Samples(
        room.rows, room.weights, query.sampling.signs, query.sampling.means, query.sampling.ballots,
        add_samples, query, query.crew.watch,
    )
    cdef const float* x = part.vector
    if design.bases.rotation and design.n < design.d:
        rotate(&design.bases, part.rotated, part.plain)
        loops.scale_f32(part.rotated, part.rotated, design.d, 1.0 / design.d)
        x = part.rotated
    median_of_means(&design.bases, x, query.index.positions, query.estimator.batch_size,
                    query.estimator.batches, query.estimator.seed, &samples)
    loops.scale_f32(out, query.sampling.means, query.index.positions, part.norm * design.step)


cdef void take_picks(Query* query, const Part* part, Pursuit* pursuit, float* out) noexcept nogil:
    """With no threshold to plan for, Greedy reads n / 4 rows."""
    cdef const Index* index = query.index
    start_pursuit(pursuit)
    pursue(pursuit, index.design, part, (index.design.n + 3) // 4, step_rows(index))
    cdef Picks picks = Picks(pursuit.rows, pursuit.weights, pursuit.picked)
    memset(out, 0, index.positions * sizeof(float))
    add_picks(query, CODES, &picks, pursuit.gain, out)


cdef void estimate_all(Query* query) noexcept nogil:
    """Of the target's products, into `scan.estimates`."""
    cdef int p
    for p in range(query.target.count):
        (take_median if query.estimator.batches else take_picks)(
            query, &query.target.parts[p], &query.pursuits[p], query.scan.estimates[p]
        )
    turn_into_estimates(query)


cdef inline double unit_of_estimates(const Query* query) noexcept nogil:
    """Radii are never quite zero, so a matrix of zeros needs this to say so."""
    return query.index.unit * query.target.norm if query.index.max_norm else 0


cdef inline double with_bias(double product, const Shard* shard, int p, int64_t position) noexcept nogil:
    return product + (shard.bias[p][position - shard.start] if shard.bias[p] else 0.0)


cdef void write_estimates(const Query* query, double* out) noexcept nogil:
    cdef const Shard* shard
    cdef int64_t s, position
    cdef int parts = query.target.count, p
    for s in range(query.index.shard_count):
        shard = &query.index.shards[s]
        for position in range(shard.start, shard.start + shard.m):
            for p in range(parts if has(query.index.live, position) else 0):
                out[parts * index_at(shard, position) + p] = with_bias(
                    query.scan.estimates[p][position] * unit_of_estimates(query), shard, p, position
                )


cdef void shortlist(const Query* query, Collector* best) noexcept nogil:
    """Show it the estimate of every allowed row that can still be among the best, by position."""
    cdef const double* eps = query.collector.eps
    cdef const float* real = query.scan.estimates[0]
    cdef bint two_parts = query.target.count == 2, by_value = query.collector.by_value
    cdef double unit = unit_of_estimates(query), key
    cdef int64_t s, position
    cdef Shard shard
    cdef Entry entry
    for s in range(query.index.shard_count):
        shard = query.index.shards[s]
        for position in range(shard.start, shard.start + shard.m):
            key = with_bias(real[position] * unit, &shard, 0, position)
            if two_parts:
                key = hypot(key, with_bias(query.scan.estimates[1][position] * unit, &shard, 1, position))
            key = (key if by_value else fabs(key)) - (eps[index_at(&shard, position)] if eps else 0.0)
            if not key < best.least and has(query.choice.allowed, position):
                entry = Entry(key, 0, 0, position)
                best.keep(best, &entry, 1)
    best.settle(best)


cdef bint compute_largest(Query* query) noexcept nogil:
    """The paper's streaming step; False if it is better to compute every row."""
    cdef const Index* index = query.index
    cdef double count = <double>query.estimator.oversample * max(
        query.estimator.sparsity, query.collector.k
    )
    cdef double work = <double>query.estimator.batch_size * query.estimator.batches * (
        index.costs.table_row + index.design.d
    )
    cdef int64_t first = 0, size, i
    cdef Collector best
    aim_at_x(&query.target, index, &query.x, TABLE)
    # Sampling for minutes would serve nobody.
    if (count >= query.choice.allowed_count or work > max(1e10, index.costs.dense)
            or not in_range(&query.target, index)):
        return False
    estimate_all(query)
    best.hits = query.sampling.shortlist
    start_top(&best, <int64_t>count)
    shortlist(query, &best)
    while first < best.count and not stopped(query.crew.watch):
        size = min(<int64_t>CHUNK, best.count - first)
        for i in range(size):
            query.crew.positions[i] = best.hits[first + i].index
        compute(query, size)
        first += size
    return True
