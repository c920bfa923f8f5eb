"""One look for many queries. All of them visit a tile while its table rows are in the cache.

A query keeps no bounds beyond the tile. It lists the tile's candidates, and deals with them as soon
as it has a few, so the cut of a top k rises on the way. Those with a filter test the tile first.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from kerdock._machine.loops cimport BLOCK, Bounds, Filter, Picks, loops
from kerdock._machine.native cimport stopped
from kerdock._search cimport plan
from kerdock._search.allowed cimport allows
from kerdock._search.candidates cimport RUN, cut_of, floor_of_largest, resolve_listed
from kerdock._search.scan cimport (
    PASSING_SHIFT, Tile, bound_tile, close_blocks, each_tile, filter_tile, start_look
)
from kerdock._search.state cimport COPIED_ROWS, WAITING
from kerdock._search.terms cimport new_picks

cdef struct Group:
    Query** queries
    Filter* lists  # each query's waiting candidates, and its filter if it has one
    int count
    int64_t copied_rows


cdef void resolve_waiting(Query* query, Filter* waiting, int64_t count) noexcept nogil:
    """The threads' list has `count` candidates, but for the first, which are still `waiting`."""
    cdef int64_t* positions = query.threads.positions
    cdef int64_t kept = 0, i
    memcpy(positions, waiting.passed, waiting.count * sizeof(int64_t))
    for i in range(count):  # a filter lets rows pass that are not allowed
        positions[kept] = positions[i]
        kept += allows(&query.sets, positions[i])
    resolve_listed(query, kept)
    waiting.count, query.scan.bounds.floor = 0, cut_of(query)


cdef void list_candidates(Query* query, Filter* waiting, const Bounds* bounds, int64_t blocks,
                          int64_t start, float floor) noexcept nogil:
    """Add those that also reach `floor` to the waiting ones. The bounds begin at `start`."""
    cdef int64_t* found
    cdef int64_t count, run, i
    for run in range((blocks - 1) // RUN + 1):
        found = query.threads.positions + waiting.count
        count = loops.reach(found, bounds, run * RUN, max(floor, query.scan.bounds.floor))
        for i in range(count):
            found[i] += start
        if waiting.count + count > WAITING:
            resolve_waiting(query, waiting, waiting.count + count)
        elif count:
            memcpy(waiting.passed + waiting.count, found, count * sizeof(int64_t))
            waiting.count += count


cdef void find_a_cut(Query* query, Filter* waiting, const Bounds* bounds, int64_t blocks,
                     int64_t start) noexcept nogil:
    """Give a top k its first cut, from the highest bounds. Their rows will be found again."""
    cdef int64_t count = plan.rows_for_a_cut(query.index.costs, query.collector.k)
    if count < blocks:
        list_candidates(query, waiting, bounds, blocks, start,
                        floor_of_largest(bounds.peaks, blocks, count, query.scan.noise + 1e-6))
        resolve_waiting(query, waiting, waiting.count)
        query.collector.count = 0


cdef void visit(Query* query, Filter* waiting, const Tile* tile, const Picks* then) noexcept nogil:
    cdef int64_t start = tile.shard.start + tile.offset, blocks = (tile.width - 1) // BLOCK + 1
    cdef int64_t screened = query.stats.screened
    cdef double done = start + tile.width - query.sets.first
    cdef Bounds bounds = query.scan.bounds
    bounds.open = query.sets.allowed + start // BLOCK
    bound_tile(query, tile, &bounds, then)
    close_blocks(bounds.peaks + blocks, (RUN - blocks % RUN) % RUN)
    if query.collector.k and not screened and not waiting.count:
        find_a_cut(query, waiting, &bounds, blocks, start)
    list_candidates(query, waiting, &bounds, blocks, start, -INFINITY)
    if query.stats.screened > screened and not plan.stays_together(
        query.index.costs, query.x.parts, query.looks, query.collector.k > 0,
        query.stats.screened, done / (query.index.positions - query.sets.first),
    ):
        query.stats.together = waiting.row_count = 0


cdef void visit_task(const void* context, const Tile* tile) noexcept nogil:
    """A query gets bounds only if it has no filter, or if too many of the tile's rows pass that."""
    cdef const Group* group = <Group*>context
    cdef int64_t most = tile.width >> PASSING_SHIFT
    cdef Query* query
    cdef Filter* waiting
    cdef Picks following
    cdef int q
    if tile.shard.excess:
        for q in range(group.count):
            group.lists[q].most = group.lists[q].count + most
        filter_tile(group.lists, group.count, tile, group.copied_rows,
                    group.queries[0].threads.copies)
    for q in range(group.count):
        query, waiting = group.queries[q], &group.lists[q]
        if tile.shard.excess and waiting.row_count:
            if waiting.count <= waiting.most:
                if waiting.count > WAITING:
                    resolve_waiting(query, waiting, waiting.count)
                continue
            waiting.count = waiting.most - most
        if query.stats.together and tile.shard.start + tile.offset + tile.width > query.sets.first:
            following = new_picks(&group.queries[(q + 1) % group.count].pursuits[0])
            visit(query, waiting, tile, &following)


cdef int64_t rows_to_copy(const Filter* filters, int count) noexcept nogil:
    """The table rows up to the last that a filter has, if each is read often enough; else 0."""
    cdef int64_t rows = 0, picks = 0, q, r
    for q in range(count):
        picks += filters[q].row_count
        for r in range(filters[q].row_count):
            rows = max(rows, filters[q].rows[r] + 1)
    return rows if rows <= COPIED_ROWS and picks >= plan.READS_OF_A_COPY * rows else 0


cdef void search_together(Query** queries, int count) noexcept nogil:
    """Answer weighed queries. One that finds too many candidates is no longer `together`."""
    cdef Group group = Group(queries, queries[0].threads.filters, count, 0)
    cdef int64_t first = queries[0].sets.first
    cdef Query* query
    cdef int q
    for q in range(count):
        query = queries[q]
        query.stats.together, query.looks.keep_first = True, False
        query.scan.bounds.floor, first = cut_of(query), min(first, query.sets.first)
        group.lists[q] = query.scan.filter
        group.lists[q].passed, group.lists[q].count = query.scan.waiting, 0
        start_look(query)
    group.copied_rows = rows_to_copy(group.lists, count)
    each_tile(queries[0], visit_task, &group, 0, True, first)
    for q in range(0 if stopped(queries[0].threads.watch) else count):
        if queries[q].stats.together:
            resolve_waiting(queries[q], &group.lists[q], group.lists[q].count)
