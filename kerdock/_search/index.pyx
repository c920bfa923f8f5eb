"""A sketch's `Contents`, whose shapes the store has checked, as the compiled query sees them."""

from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free

from kerdock._machine.loops cimport (
    BFLOAT16, BLOCK, FLOAT16, FLOAT32, FLOAT64, INT8, UINT8, bits_of, kind_named
)
from kerdock._machine.native cimport Stamp, address
from kerdock._search.allowed cimport position_of
from kerdock._search.types cimport has

import numpy as np

from kerdock._machine.loops import active
from kerdock._machine.system import memory_size
from kerdock._search.costs import costs_for


cdef class IndexView:
    def __cinit__(self, contents):
        cdef Index* index = &self.index
        cdef int64_t s
        self.contents, self.design = contents, DesignView(contents.design)
        index.design, index.shard_count = &self.design.design, len(contents.shards)
        index.shards = self.shards = <Shard*>calloc(index.shard_count, sizeof(Shard))
        if not self.shards:
            raise MemoryError
        index.wide_values = contents.wide_values
        index.complex_values, self.rounded = index.design.is_complex, []
        for s in range(index.shard_count):
            self.add_shard(&self.shards[s], contents.shards[s])
        self.find_live()
        self.summarise()

    def __dealloc__(self):
        free(self.shards)

    cdef void add_shard(self, Shard* shard, source) except *:
        cdef Index* index = &self.index
        arrays = source.arrays | source.scattered
        shard.first, shard.start, shard.m = index.m, index.positions, source.m
        shard.ids = <const int64_t*>address(arrays.get("ids"))
        shard.rows_by_id = len(source.rows) > source.m
        shard.kind = kind_named(source.kind)
        shard.row_bytes = index.design.n * bits_of(shard.kind) // 8
        shard.rows_in_order = <const char*>address(source.rows)
        shard.rows = <const char*>address(arrays["rows"])
        shard.table = <const char*>address(arrays["table"])
        shard.table_stride = arrays["table"][0].nbytes
        shard.bits = <const char*>address(arrays.get("bits"))
        shard.screen = <const char*>address(arrays.get("screen"))
        shard.quads = <const uint8_t*>address(arrays.get("quads"))
        shard.low = <const char*>address(arrays.get("low"))
        shard.radius, shard.unit = <const float*>address(arrays["radius"]), source.summary.unit
        shard.excess = <const char*>address(arrays.get("excess"))
        shard.inverse_norm = <const double*>address(arrays.get("inverse_norm"))
        shard.peak_bias = source.summary.peak_bias
        for part, role in enumerate(("bias", "imaginary_bias")):
            rounded = arrays.get(f"rounded_{role}")
            if role in arrays and rounded is None:  # the store has no such copy
                self.rounded.append(rounded := np.empty(shard.m, np.float32))
                with np.errstate(all="ignore"):  # a forged peak may be too low
                    np.divide(arrays[role], shard.peak_bias or 1, out=rounded)
            shard.bias[part] = <const double*>address(arrays.get(role))
            shard.rounded_bias[part] = <const float*>address(rounded)
        shard.mapped = bool(source.scattered)
        shard.source = Stamp(-1, 0, 0)
        if source.origin is not None:
            shard.source = Stamp(
                source.origin.descriptor, source.origin.size, source.origin.modified
            )
        index.m += source.span
        index.positions += (shard.m + BLOCK - 1) // BLOCK * BLOCK
        index.unit = max(index.unit, shard.unit)
        index.wide_values |= shard.kind == FLOAT64
        index.wide_dots |= shard.kind not in (FLOAT16, BFLOAT16, FLOAT32, INT8, UINT8)
        index.complex_values |= shard.bias[1] != NULL

    cdef void find_live(self) except *:
        cdef Index* index = &self.index
        self.live = np.full(index.positions // BLOCK, 2**64 - 1, np.uint64)
        cdef uint64_t* live = <uint64_t*>address(self.live)
        cdef const int64_t* removed = <const int64_t*>address(self.contents.removed)
        cdef int64_t position, i
        for i in range(index.shard_count):
            position = self.shards[i].start + self.shards[i].m - 1
            live[position // BLOCK] >>= BLOCK - 1 - position % BLOCK
            index.live_count += self.shards[i].m
        for i in range(len(self.contents.removed) if removed else 0):
            position = position_of(index, removed[i]) if 0 <= removed[i] < index.m else -1
            if position >= 0 and has(live, position):
                live[position // BLOCK] ^= <uint64_t>1 << position % BLOCK
                index.live_count -= 1
        index.live = live

    cdef void summarise(self) except *:
        cdef Index* index = &self.index
        cdef int64_t stored = sum([shard.m for shard in self.contents.shards])
        cdef double row_bytes = 0, share
        for shard in self.contents.shards:
            share = shard.m / <double>stored
            row_bytes += share * shard.rows[0].nbytes
            index.mean_norm += share * shard.summary.mean_norm
            index.mean_bias += share * shard.summary.mean_bias
            index.max_norm = max(index.max_norm, shard.summary.max_norm)
            index.peak_bias = max(index.peak_bias, shard.summary.peak_bias)
        index.mean_norm = max(index.mean_norm, 1e-20 * index.max_norm) or 1
        # Float32 products with rows so far from the origin would rule too few of them out.
        index.wide_dots |= index.design.mean_length > 2000 * index.mean_norm
        if self.contents.orthonormal:
            index.row_norm, index.defect = shard.summary.row_norm, shard.summary.defect
        index.costs = costs_for(
            self.contents.design.geometry, stored, row_bytes, shards=index.shard_count,
            wide=index.wide_dots, biased=index.peak_bias > 0, memory=memory_size(),
            # Peeling may spend only a share of a dense product, so it goes by the higher price.
            avx512=active() == "avx512" and not index.row_norm,
            screened=all(["screen" in each.arrays for each in self.contents.shards]),
        )
