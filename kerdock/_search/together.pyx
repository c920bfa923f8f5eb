"""One look for many queries. All of them visit a tile while its table rows are in the cache.

A query keeps no bounds beyond the tile. It lists the tile's candidates, and deals with them as soon
as it has a few, so the cut of a top k rises on the way.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy

from kerdock._machine.loops cimport BLOCK, Bounds, Picks, loops
from kerdock._machine.native cimport stopped
from kerdock._search cimport plan
from kerdock._search.candidates cimport RUN, cut_of, resolve_listed
from kerdock._search.scan cimport Tile, bound_tile, close_blocks, each_tile, start_look
from kerdock._search.state cimport WAITING, Scan
from kerdock._search.terms cimport new_picks
from kerdock._search.types cimport prefetch

cdef struct Group:
    Query** queries
    int count


cdef void resolve_waiting(Query* query, int64_t count) noexcept nogil:
    """The threads' list has `count` candidates, but for the first, which the query still holds."""
    memcpy(query.threads.positions, query.scan.waiting, query.scan.waiting_count * sizeof(int64_t))
    query.scan.waiting_count = 0
    resolve_listed(query, count)
    query.scan.bounds.floor = cut_of(query)


cdef void list_candidates(Query* query, const Bounds* bounds, int64_t block,
                          int64_t start) noexcept nogil:
    """Add those in a run of blocks to the waiting ones. The bounds begin at position `start`."""
    cdef Scan* scan = &query.scan
    cdef int64_t* found = query.threads.positions + scan.waiting_count
    cdef int64_t count = loops.reach(found, bounds, block, scan.bounds.floor), i
    for i in range(count):
        found[i] += start
    if scan.waiting_count + count > WAITING:
        resolve_waiting(query, scan.waiting_count + count)
    elif count:
        memcpy(scan.waiting + scan.waiting_count, found, count * sizeof(int64_t))
        scan.waiting_count += count


cdef void visit(Query* query, const Tile* tile, const Picks* then) noexcept nogil:
    cdef int64_t start = tile.shard.start + tile.offset, blocks = (tile.width - 1) // BLOCK + 1
    cdef int64_t screened = query.stats.screened, run
    cdef double done = start + tile.width - query.sets.first
    cdef Bounds bounds = query.scan.bounds
    bounds.open = query.sets.allowed + start // BLOCK
    bound_tile(query, tile, &bounds, then)
    close_blocks(bounds.peaks + blocks, (RUN - blocks % RUN) % RUN)
    for run in range((blocks - 1) // RUN + 1):
        list_candidates(query, &bounds, run * RUN, start)
    if query.stats.screened > screened:
        query.scan.together = plan.stays_together(
            query.index.costs, query.x.parts, query.looks, query.collector.k > 0,
            query.stats.screened, done / (query.index.positions - query.sets.first),
        )


cdef void fetch_state(const Query* next, const Query* later) noexcept nogil:
    """The table rows of a tile push what the queries need for a visit out of the cache."""
    cdef size_t line
    prefetch(next.pursuits[0].rows)
    prefetch(next.pursuits[0].weights)
    prefetch(next.scan.quads[0])
    for line in range(sizeof(Scan) // 64 + 1):
        prefetch(<const char*>&later.scan + 64 * line)
    prefetch(&later.index)
    prefetch(&later.x.parts)
    prefetch(&later.pursuits[0].rows)
    prefetch(&later.pursuits[0].summed)
    prefetch(&later.looks)
    prefetch(&later.sets)
    prefetch(&later.collector.by_value)
    prefetch(&later.stats)
    prefetch(&later.threads)


cdef void visit_task(const void* context, const Tile* tile) noexcept nogil:
    cdef const Group* group = <Group*>context
    cdef Query* query
    cdef Picks following
    cdef int q
    for q in range(group.count):
        query = group.queries[q]
        fetch_state(group.queries[(q + 2) % group.count], group.queries[(q + 3) % group.count])
        following = new_picks(&group.queries[(q + 1) % group.count].pursuits[0])
        if query.scan.together and tile.shard.start + tile.offset + tile.width > query.sets.first:
            visit(query, tile, &following)


cdef void search_together(Query** queries, int count) noexcept nogil:
    """Answer weighed queries. One that finds too many candidates is no longer `together`."""
    cdef Group group = Group(queries, count)
    cdef int64_t first = queries[0].sets.first
    cdef Query* query
    for query in queries[:count]:
        query.scan.together, query.scan.waiting_count = True, 0
        query.scan.bounds.floor, query.looks.keep_first = cut_of(query), False
        first = min(first, query.sets.first)
        start_look(query)
    each_tile(queries[0], visit_task, &group, 0, True, first)
    for query in queries[:count]:
        if query.scan.together and query.scan.waiting_count and not stopped(query.threads.watch):
            resolve_waiting(query, query.scan.waiting_count)
