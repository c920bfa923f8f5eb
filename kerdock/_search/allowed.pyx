"""Which rows a query may answer with: those that `where` allows and that have not been removed."""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

from kerdock._machine.loops cimport BLOCK, loops
from kerdock._search.types cimport CHUNK, Shard

cdef extern from * nogil:
    int lowest_bit "__builtin_ctzll"(uint64_t word)


cdef int64_t position_of(const Index* index, int64_t row) noexcept nogil:
    """The position of a row whose index is in range, or -1 if that row is not stored."""
    cdef const Shard* shard = index.shards
    cdef int64_t count = index.shard_count, at = 0
    while count > 1:
        shard += count // 2 if shard[count // 2].first <= row else 0
        count -= count // 2
    row -= shard.first
    if not shard.ids:
        return shard.start + row
    count = shard.m
    while count > 1:
        at += count // 2 if shard.ids[at + count // 2] <= row else 0
        count -= count // 2
    return shard.start + at if shard.ids[at] == row else -1


cdef bint in_bounds(const Index* index, const Where* where) noexcept nogil:
    cdef uint64_t signs = 0
    cdef int64_t i
    for i in range(where.count if where.indices else 0):
        signs |= <uint64_t>where.indices[i] | (<uint64_t>index.m - 1 - <uint64_t>where.indices[i])
    return not signs >> 63


cdef void allow(uint64_t* allowed, const Index* index, const Shard* shard,
                const uint8_t* mask) noexcept nogil:
    """Set one shard's bits of `allowed`, for its live rows that the mask has."""
    cdef uint8_t gathered[BLOCK]
    cdef int64_t whole = 0 if shard.ids else shard.m // BLOCK, first = shard.start // BLOCK
    cdef int64_t block, row
    mask += shard.first
    loops.pack_mask(allowed + first, index.live + first, mask, whole)
    for block in range(whole, (shard.m + BLOCK - 1) // BLOCK):
        memset(gathered, 0, BLOCK)
        for row in range(block * BLOCK, min(shard.m, (block + 1) * BLOCK)):
            gathered[row - block * BLOCK] = mask[shard.ids[row] if shard.ids else row]
        loops.pack_mask(allowed + first + block, index.live + first + block, gathered, 1)


cdef void allow_rows(RowSets* sets, const Index* index, const Where* where,
                     Masked* masked) noexcept nogil:
    cdef const uint8_t* mask = where.mask
    cdef uint8_t* marks = masked.marks
    cdef const int64_t* indices = where.indices
    cdef int64_t i
    if indices:
        mask, masked.mask = <uint8_t*>memset(marks, 0, index.m), NULL
        for i in range(where.count):
            marks[indices[i]] = True
    if mask and mask != masked.mask:
        masked.mask, masked.rows = mask, sets.own_allowed
        for i in range(index.shard_count):
            allow(sets.own_allowed, index, &index.shards[i], mask)
    sets.allowed = masked.rows if mask else index.live


cdef void open_rows(RowSets* sets, const Index* index) noexcept nogil:
    """Open every row that is allowed, and count them."""
    cdef int64_t block = sets.first // BLOCK, blocks = index.positions // BLOCK, position
    if sets.allowed == index.live and not sets.first:
        memcpy(sets.open, index.live, 8 * blocks)
        sets.open_count = index.live_count
    else:
        memset(sets.open, 0, 8 * block)
        sets.open_count = loops.copy_set(sets.open + block, sets.allowed + block, blocks - block)
        for position in range(block * BLOCK, sets.first):
            close_row(sets, position)
    sets.allowed_count = sets.open_count


cdef int64_t list_named(RowSets* sets, const Index* index, const Where* where,
                        int64_t* positions) noexcept nogil:
    """List the live rows of a short `where`, each once, without a pass over all rows.

    This replaces `allow_rows` and `open_rows`, so other rows' bits of the open set are stale.
    """
    cdef int64_t live = 0, count = 0, position, i
    for i in range(where.count):
        position = positions[live] = position_of(index, where.indices[i])
        if position >= sets.first and has(index.live, position):
            sets.open[position >> 6] |= <uint64_t>1 << (position & 63)
            live += 1
    for i in range(live):
        positions[count] = positions[i]
        count += has(sets.open, positions[i])
        close_row(sets, positions[i])
    sets.allowed, sets.allowed_count, sets.open_count = index.live, count, 0
    return count


cdef int64_t list_open(const RowSets* sets, const Index* index, int64_t* block,
                       int64_t* positions) noexcept nogil:
    """List a chunk of the open rows from `block` on, and advance `block` past them."""
    cdef int64_t count = 0
    cdef uint64_t bits
    while block[0] < index.positions // BLOCK and count <= CHUNK - BLOCK:
        bits = sets.open[block[0]]
        while bits:
            positions[count] = block[0] * BLOCK + lowest_bit(bits)
            bits &= bits - 1
            count += 1
        block[0] += 1
    return count


cdef int64_t list_spread(const RowSets* sets, const Index* index, int64_t wanted,
                         int64_t* positions) noexcept nogil:
    """Cut the positions into `wanted` equal runs, and list the first open row of each."""
    cdef int64_t count = 0, span = index.positions - sets.first, position, stop, i
    cdef uint64_t bits
    for i in range(wanted if span else 0):
        position, stop = sets.first + i * span // wanted, sets.first + (i + 1) * span // wanted
        bits = sets.open[position >> 6] >> (position & 63)
        while not bits and (position | 63) + 1 < stop:
            position = (position | 63) + 1
            bits = sets.open[position >> 6]
        if bits and position + lowest_bit(bits) < stop:
            positions[count] = position + lowest_bit(bits)
            count += 1
    return count
