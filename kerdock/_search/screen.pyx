"""A second, much tighter bound on single rows, from their 4-bit copies in the screen.

x is not approximated here, so the only error is that of the codes' rounding.
"""

from libc.math cimport sqrt
from libc.stdint cimport int16_t, int32_t
from libc.string cimport memcpy

from kerdock._machine.loops cimport ScreenWeights, inner_f32, loops, lowered, upper
from kerdock._machine.native cimport announce, any_on_disk, parallel
from kerdock._search.design cimport mix
from kerdock._search.margins cimport THE_SCREEN, rounding_margin, sigmas
from kerdock._search.state cimport Crew, Part, Screen, threads_for
from kerdock._search.types cimport (
    SCREEN_LOW_CODES, Design, Index, Shard, bias_at, dot_rounding, index_at, shard_at
)

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void* address)

cdef enum:
    TASK_ROWS = 256

cdef float ROUNDER = 1.5 * 2 ** 23  # adding this to a float leaves no fraction

cdef struct Job:
    const Query* query
    int64_t count


cdef void weigh_part(Screen* screen, const Design* design, const Part* part, int p,
                     double deviations) noexcept nogil:
    """Mix the part as the rows were mixed, and round it to the most bits that the sums allow."""
    cdef int64_t n = design.n, width = (n + 3) // 4, total = 0, plane, k
    cdef float* mixed = screen.mixed
    cdef float rounder = ROUNDER
    cdef int16_t* weights
    loops.scale_f32(mixed, part.plain, n, part.plain_unit)
    mix(design, mixed)
    cdef float factor = min(32000.0, 2.0 ** 31 / (16 * n)) / max(loops.peak_f32(mixed, n), 1e-4)
    for k in range(n):
        mixed[k] = (mixed[k] * factor + rounder) - rounder
    for plane in range(4):
        weights = screen.code_weights[p] + plane * (design.screen_bytes // 2)
        for k in range(min(width, n - plane * width)):
            weights[k] = <int16_t>mixed[plane * width + k]
            total += weights[k]
    screen.gain[p] = part.norm / factor
    screen.shift[p] = 7.0 * total + inner_f32(mixed, design.dither, n)
    # The codes' rounding is random. That of the weights and of the shift is taken at its worst.
    screen.margin[p] = part.norm * (
        deviations * sqrt(1.001 * inner_f32(mixed, mixed, n) / 12) / factor
        + 7.5 * 0.51 * n / factor + dot_rounding(n, False) * sqrt(n)
    )
    for k in range(design.rank):
        screen.low_weights[p][width + k] = (
            part.coefficients[k] * design.reach[k] / <int>SCREEN_LOW_CODES
        )
        screen.low_margin[p] += 0.51 * abs(screen.low_weights[p][width + k])


cdef void screen_task(void* context, int64_t task, int worker) noexcept nogil:
    cdef const Query* query = (<Job*>context).query
    cdef const Index* index = query.index
    cdef const Design* design = index.design
    cdef const Screen* screen = &query.screen
    cdef int64_t first = task * TASK_ROWS, position, row, i
    cdef int64_t count = min(<int64_t>TASK_ROWS, (<Job*>context).count - first)
    cdef const char** rows = query.crew.rows + first
    cdef int parts = query.x.parts, p
    cdef double per_unit = query.scan.terms[0].per_unit
    cdef int32_t codes[2][TASK_ROWS]
    cdef float low[2][TASK_ROWS]
    cdef float estimates[2]
    cdef float margins[2]
    cdef float radius, step, bound
    cdef const Shard* shard
    cdef ScreenWeights weights
    for p in range(parts):
        weights = ScreenWeights(screen.code_weights[p], screen.low_weights[p], (design.n + 3) // 4,
                                design.rank, design.screen_bytes // 2)
        loops.screen(codes[p], low[p], rows, count, &weights)
    for i in range(count):
        position = query.crew.positions[first + i]
        shard = shard_at(index, position)
        row = position - shard.start
        radius = shard.radius[row] * (shard.unit / index.unit)
        memcpy(&step, rows[i] + design.screen_bytes - 4, 4)
        for p in range(parts):
            estimates[p] = query.scan.terms[p].offset + radius * (
                step * screen.gain[p] * (codes[p][i] - screen.shift[p]) + low[p][i]
            ) + bias_at(shard, p, position) * per_unit
            margins[p] = (radius * (step * screen.margin[p] + screen.low_margin[p])
                          + query.scan.terms[p].slack)
        bound = upper(estimates, margins, parts, not query.collector.by_value)
        if query.collector.eps:
            bound -= lowered(query.collector.eps[index_at(shard, position)], per_unit)
        query.crew.candidates[first + i].key = bound
        query.crew.candidates[first + i].index = position


cdef void screen(Query* query, int64_t count) noexcept nogil:
    """Make candidates of so many of the crew's positions, with their bounds as their keys."""
    cdef const Index* index = query.index
    cdef Crew* crew = query.crew
    cdef Job job = Job(query, count)
    cdef int64_t size = index.design.screen_bytes, row, i
    cdef const Shard* shard
    cdef int p
    for p in range(0 if query.screen.ready else query.x.parts):
        query.screen.low_margin[p] = rounding_margin(query)
        weigh_part(&query.screen, index.design, &query.target.parts[p], p,
                   sigmas(query, THE_SCREEN))
    query.screen.ready = True
    for i in range(count):
        shard = shard_at(index, crew.positions[i])
        row = crew.positions[i] - shard.start
        crew.rows[i] = shard.screen + row * size
        prefetch(shard.radius + row)
        if shard.bias[0]:
            prefetch(shard.bias[0] + row)
    if index.shards.mapped and count and any_on_disk(&crew.screen_probe, crew.rows, count, size):
        for i in range(count):
            announce(crew.rows[i], size)
    query.stats.spent += count * index.costs.candidate
    parallel(screen_task, &job, (count + TASK_ROWS - 1) // TASK_ROWS,
             threads_for(crew, count * index.costs.candidate), crew.watch)
