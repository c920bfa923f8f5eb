"""The paper's algorithm: Kerdock sign vectors, the transform, the table and median of means.

Basis s of the design has the vectors sign_s * h_w, where h_w is row w of the Walsh-Hadamard
matrix and sign_s(u) = (-1)^Q_s(u) for a quadratic form Q_s on bits. So one transform of
sign_s * a gives a row's inner product with all d of them: d entries of one column of the table.
"""

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release,
    PyObject_GetBuffer
)
from libc.math cimport INFINITY, NAN, fabs, frexp, isfinite, ldexp, rint, sqrt
from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset, strcmp

from kerdock._loops cimport (
    FLOAT32, FLOAT64, INT4, INT8, MAX_WEIGHT, bits_of, inner_f32, inner_f64, kind_named, loops
)
from kerdock._platform cimport address, allocate, parallel
from kerdock._reading cimport gather, sum_picks
from kerdock._types cimport IDENTITY, PURSUIT_BASES

import numpy as np

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void* address)

cdef object ndarray = np.ndarray

# Sign vectors

# An irreducible polynomial of each odd degree 1, 3, ..., 19, and the bits of a field element
# whose parity is its trace.
cdef uint32_t MODULI[10]
cdef uint32_t TRACE_BITS[10]
MODULI[:] = [0x3, 0xB, 0x25, 0x83, 0x211, 0x805, 0x201B, 0x8003, 0x20009, 0x80027]


cdef inline uint32_t doubled(uint32_t a, int degree) noexcept nogil:
    """The field element a times the generator."""
    a <<= 1
    return a ^ MODULI[degree // 2] if a >> degree else a


cdef uint32_t product(uint32_t a, uint32_t b, int degree) noexcept nogil:
    cdef uint32_t result = 0
    while b:
        result ^= a if b & 1 else 0
        a, b = doubled(a, degree), b >> 1
    return result


cdef inline uint32_t trace(uint32_t a, int degree) noexcept nogil:
    cdef int i
    a &= TRACE_BITS[degree // 2]
    for i in range(5):
        a ^= a >> (16 >> i)
    return a & 1


cdef void find_traces() noexcept:
    cdef int degree, bit, _
    cdef uint32_t power, total
    for degree in range(1, 20, 2):
        for bit in range(degree):
            power, total = 1 << bit, 0
            for _ in range(degree):
                total ^= power
                power = product(power, power, degree)
            TRACE_BITS[degree // 2] |= total << bit


find_traces()


cdef void sign_vector(int8_t* out, int64_t d, int64_t basis, int64_t walsh) noexcept nogil:
    """out[u] = (-1)^(Q_basis(u) + walsh . u) for u < d, a power of 2 from 4 to 4^10.

    If d is not a power of 4, this is the first half of the vector of length 2d.
    """
    cdef int degree = 1, i, j
    cdef uint32_t linear = 0, element = basis, form
    cdef uint64_t squared = 0
    cdef int64_t u
    cdef int8_t flip
    cdef int8_t* upper
    while (<int64_t>2 << degree) < d:
        degree += 2
    # With g the generator, the form's matrix is tr(s^2 g^(i+j)) + tr(s g^i) tr(s g^j), and
    # tr(s g^i) in its last row.
    for i in range(degree):
        linear |= trace(element, degree) << i
        element = doubled(element, degree)
    element = product(basis, basis, degree)
    for i in range(2 * degree):
        squared |= <uint64_t>trace(element, degree) << i
        element = doubled(element, degree)
    # Setting bit j of u adds (row j of the matrix) . u to Q, and so each bit doubles the vector.
    out[0] = 1
    j = 0
    while (<int64_t>1 << j) < d:
        form = linear
        if j < degree:
            form = <uint32_t>(squared >> j) ^ (linear if linear >> j & 1 else 0)
        upper = out + (1 << j)
        upper[0] = -1 if walsh >> j & 1 else 1
        for i in range(j):
            flip = -1 if form >> i & 1 else 1
            for u in range(1 << i):
                upper[(1 << i) + u] = flip * upper[u]
        for u in range(1 << j):
            upper[u] *= out[u]
        j += 1


def sign_vectors(int64_t d, bases):
    bases = np.ascontiguousarray(bases, np.int32)
    result = np.empty((len(bases), d), np.int8)
    cdef const int32_t* which = <const int32_t*>address(bases)
    cdef int8_t* out = <int8_t*>address(result)
    cdef int64_t count = len(bases), i
    with nogil:
        for i in range(count):
            sign_vector(out + i * d, d, which[i], 0)
    return result


# The transform

cdef inline void transform(floating* out, const floating* vector, const int8_t* signs,
                           int64_t d) noexcept nogil:
    if floating is float:
        loops.fwht_f32(out, vector, signs, d)
    else:
        loops.fwht_f64(out, vector, signs, d)


def fwht_in_place(array):
    """Transform the last axis; False unless this is a plain, writable float array that fits."""
    cdef Py_buffer buffer
    cdef int64_t d, i
    if type(array) is not ndarray:
        return False
    try:
        PyObject_GetBuffer(array, &buffer, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE | PyBUF_FORMAT)
    except (ValueError, BufferError):
        return False
    d = buffer.shape[buffer.ndim - 1] if buffer.ndim else 0
    cdef bint fits = (
        d and not d & (d - 1) and not (strcmp(buffer.format, "f") and strcmp(buffer.format, "d"))
    )
    with nogil:
        for i in range(buffer.len // buffer.itemsize // d if fits else 0):
            if buffer.itemsize == 4:
                transform(<float*>buffer.buf + i * d, <float*>buffer.buf + i * d, NULL, d)
            else:
                transform(<double*>buffer.buf + i * d, <double*>buffer.buf + i * d, NULL, d)
    PyBuffer_Release(&buffer)
    return fits


cdef void rotate(const Design* design, floating* out, const floating* vector) noexcept nogil:
    """d times the rotation of a padded vector, but for the last signs."""
    transform(out, vector, design.rotation, design.d)
    transform(out, out, design.rotation + design.d, design.d)


cdef void basis_signs(const Design* design, int8_t* out, int64_t position,
                      int64_t walsh) noexcept nogil:
    """One vector of the design's basis at `position`, times the rotation's last signs."""
    cdef int64_t d = design.d, i
    cdef const int8_t* last
    if design.bases[position] == IDENTITY:
        memset(out, 1, d)
    else:
        sign_vector(out, d, design.bases[position], walsh)
    if design.rotation:
        last = design.rotation + 2 * d
        for i in range(d):
            out[i] *= last[i]


cdef class DesignView:
    """A `Design` as the compiled code sees it."""

    def __cinit__(self, design):
        geometry, arrays = design.geometry, design.arrays
        cdef Design* view = &self.design
        cdef int64_t b
        view.n, view.d, view.rank = geometry.n, geometry.d, geometry.rank
        view.basis_count, view.bases = geometry.basis_count, <int32_t*>address(arrays["bases"])
        view.rotation = <int8_t*>address(arrays.get("rotation"))
        view.table_kind, view.low_kind = kind_named(geometry.dtype), kind_named(geometry.low_dtype)
        view.quantised, view.step = geometry.quantised, design.step
        view.dither = <float*>address(arrays.get("dither"))
        view.dither_period = min(view.basis_count, <int64_t>PURSUIT_BASES) * view.d
        if view.rank:
            view.directions = <float*>address(arrays["directions"])
            view.centre = <double*>address(arrays["low_scale"])
            view.reach = view.centre + view.rank
        view.pursuit_bases = min(view.basis_count - <bint>geometry.whole, <int64_t>PURSUIT_BASES)
        signs = np.empty((view.pursuit_bases, view.d), np.int8)
        view.signs = <int8_t*>address(signs)
        for b in range(view.pursuit_bases):
            basis_signs(view, <int8_t*>view.signs + b * view.d, b, 0)
        self.arrays = (design, signs)


# The table

cdef double normalise(double* out, Kind kind, const char* row, int64_t n) noexcept nogil:
    """Write row / scale, where no square overflows or vanishes, and return that power of two.

    Returns NaN if the row is not finite.
    """
    cdef int exponent
    cdef int64_t i
    memset(out, 0, n * sizeof(double))
    loops.add_row(out, kind, row, n, 1)
    cdef double peak = loops.peak_f64(out, n), factor
    if not isfinite(peak):
        return NAN
    frexp(peak, &exponent)
    if -20 < exponent < 20:
        return 1
    factor = ldexp(1, -max(-1000, min(exponent, 1000)))
    for i in range(n):
        out[i] *= factor
    return 1 / factor


cdef double split(const Design* design, double* vector, double* coefficients) noexcept nogil:
    """Move a vector's low-rank part into `coefficients`; return the norm of what stays."""
    cdef const char* directions[4]  # the dot product takes this many side by side
    cdef int64_t first, count, j
    for first in range(0, design.rank, 4):
        count = min(4, design.rank - first)
        for j in range(count):
            directions[j] = <const char*>(design.directions + (first + j) * design.n)
        loops.dot_f64(coefficients + first, FLOAT32, directions, count, vector, design.n)
        for j in range(count):
            loops.add_row(vector, FLOAT32, directions[j], design.n, -coefficients[first + j])
    return sqrt(inner_f64(vector, vector, design.n))


cdef struct Writer:
    const Design* design
    Kind kind
    const char* rows
    int64_t row_count, row_bytes
    int64_t first_basis, basis_count
    const int8_t* signs
    double* measures  # for each row: its radius, its norm, its norm without the low-rank part
    uint8_t* table  # NULL to find the radii only
    uint8_t* low
    uint8_t* bits
    int64_t table_stride, low_stride, bits_stride
    char* scratch
    int64_t scratch_bytes

# A task fills one cache line of each table row. It collects the line as 16 words, each in an
# array of its own, so that the loops run along the transform's output.
cdef enum:
    LINE = 64
    WORDS = 16
    BIT_WORDS = 4  # more arrays, for the signs of the line's rows: at most 128
    PAD = 16  # keeps those arrays out of one cache set


cdef void transform_row(const Writer* writer, floating* spectra, floating* vector) noexcept nogil:
    cdef const Design* design = writer.design
    cdef int64_t d = design.d, b, i
    if design.rotation:
        rotate(design, vector, vector)
    for b in range(writer.basis_count):
        if design.bases[writer.first_basis + b] == IDENTITY:
            for i in range(d):
                spectra[b * d + i] = sqrt(d) * writer.signs[b * d + i] * vector[i]
        else:
            transform(spectra + b * d, vector, writer.signs + b * d, d)


cdef void write_low(const Writer* writer, int64_t row, const double* values) noexcept nogil:
    cdef const Design* design = writer.design
    cdef double radius = writer.measures[3 * row], code
    cdef uint8_t* target
    cdef int64_t j
    for j in range(design.rank if writer.low else 0):
        target = writer.low + j * writer.low_stride
        if design.low_kind == FLOAT64:
            (<double*>target)[row] = values[j]
        elif design.low_kind == FLOAT32:
            (<float*>target)[row] = values[j]
        else:
            code = values[j] / radius * 127 / design.reach[j] if radius else 0
            target[row] = <int>(code + design.dither[design.dither_period + j] + 128) ^ 0x80


cdef void write_row(const Writer* writer, int64_t row, int64_t slot, uint32_t* words,
                    uint32_t* bit_words, double* spectra) noexcept nogil:
    """Sketch one row of A into place `slot` of the line."""
    cdef const Design* design = writer.design
    cdef int64_t n = design.n, d = design.d, length = writer.basis_count * d, b, i
    cdef int bits = bits_of(design.table_kind)
    cdef double* vector = spectra + length
    cdef float* narrow = <float*>(vector + d)
    cdef double* low = vector + 2 * d
    cdef double* measures = writer.measures + 3 * row
    cdef const char* source = writer.rows + row * writer.row_bytes
    cdef double gain = 1.0 / d if design.rotation else 1, scale = 1, norm = 0
    cdef bint rotates_whole = design.quantised and not design.rank
    bit_words += slot // 32 * (d + PAD)
    if writer.kind == FLOAT32 and rotates_whole:
        norm = sqrt(inner_f32(<const float*>source, <const float*>source, n))
    if 1e-9 < norm < 1e12:  # no need for float64
        measures[1] = measures[2] = norm
        loops.scale_f32(narrow, <const float*>source, n, gain)
        memset(narrow + n, 0, (d - n) * sizeof(float))
    else:
        scale = normalise(vector, writer.kind, source, n)
        memset(vector + n, 0, (d - n) * sizeof(double))
        measures[1] = scale * sqrt(inner_f64(vector, vector, n))
        if not isfinite(measures[1]):
            return
        if writer.bits and not rotates_whole:
            loops.narrow(narrow, vector, d, gain)
            rotate(design, narrow, narrow)
            loops.pack_signs(bit_words, narrow, d, slot % 32)
        measures[2] = scale * split(design, vector, low)
        loops.narrow(narrow, vector, d if design.quantised else 0, gain)

    # The radius bounds all that is stored of the row, so no code is ever clipped.
    cdef double radius = max(measures[2], 1e-6 * measures[1])
    for i in range(design.rank):
        low[i] = low[i] * scale - design.centre[i]
        radius = max(radius, 1.001 * fabs(low[i]) / design.reach[i])
    if design.quantised:
        transform_row(writer, <float*>spectra, narrow)
        radius = max(radius, scale * (
            1.001 * loops.peak_f32(<float*>spectra, length)
            / (design.step * (7.5 if bits == 4 else 127))
        ))
    measures[0] = radius = max(radius, measures[0])
    if not writer.table or not isfinite(radius):
        return

    write_low(writer, row, low)
    if writer.bits and rotates_whole:
        loops.pack_signs(bit_words, narrow, d, slot % 32)
    words += slot * bits // 32 * (length + PAD)
    if design.quantised:
        for b in range(writer.basis_count):
            loops.quantise(
                words + b * d, <float*>spectra + b * d,
                design.dither + (writer.first_basis + b) * d % design.dither_period, d,
                scale / radius / design.step if measures[2] else 0, bits, slot * bits % 32,
            )
        return
    transform_row(writer, spectra, vector)
    if bits == 32:
        loops.narrow(<float*>words, spectra, length, gain * scale)
        return
    for i in range(length):
        spectra[i] *= gain * scale
        memcpy(words + i, spectra + i, 4)
        memcpy(words + length + PAD + i, <char*>(spectra + i) + 4, 4)


cdef inline void scatter(uint8_t* target, int64_t stride, const uint32_t* words, int64_t length,
                         int word_count, int64_t size) noexcept nogil:
    """Give each of `length` rows its word from every array, or the first `size` bytes of those."""
    cdef uint32_t line[WORDS]
    cdef int64_t i, j
    for i in range(length):
        for j in range(word_count):
            line[j] = words[j * (length + PAD) + i]
        prefetch(target + min(i + 16, length - 1) * stride)
        if size == 4 * word_count:
            memcpy(target + i * stride, line, 4 * word_count)
        else:
            memcpy(target + i * stride, line, size)


cdef void write_line(void* context, int64_t task, int worker) noexcept nogil:
    cdef const Writer* writer = <const Writer*>context
    cdef int64_t d = writer.design.d, length = writer.basis_count * d, i
    cdef int64_t bits = bits_of(writer.design.table_kind), first = task * 8 * LINE // bits
    cdef int64_t count = min(8 * LINE // bits, writer.row_count - first)
    cdef uint32_t* words = <uint32_t*>(writer.scratch + worker * writer.scratch_bytes)
    cdef uint32_t* bit_words = words + WORDS * (length + PAD)
    cdef uint32_t* end = bit_words + BIT_WORDS * (d + PAD)
    memset(words, 0, 4 * ((end if writer.bits else bit_words) - words))
    for i in range(count):
        write_row(writer, first + i, i, words, bit_words, <double*>end)
    if writer.table:
        scatter(writer.table + task * LINE, writer.table_stride, words, length, WORDS,
                (count * bits + 7) // 8)
    if writer.bits:
        scatter(writer.bits + first // 8, writer.bits_stride, bit_words, d, BIT_WORDS,
                (count + 7) // 8)


def writer_bytes(int64_t d, int64_t basis_count):
    """The memory that each thread of `write_table` takes."""
    cdef int64_t words = WORDS * (basis_count * d + PAD) + BIT_WORDS * (d + PAD)
    return (4 * words + 8 * (basis_count + 3) * d + LINE) // LINE * LINE


cdef uint8_t* first_row(array, int64_t* stride) except? NULL:
    """Of a writable 2-D array. Typed memoryviews would triple the time to compile this file."""
    cdef Py_buffer buffer
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &buffer, PyBUF_STRIDES | PyBUF_WRITABLE)
    stride[0] = buffer.strides[0]
    PyBuffer_Release(&buffer)
    return <uint8_t*>buffer.buf


def write_table(DesignView view, rows, str kind, int64_t first_basis, int64_t basis_count,
                measures, table, low, bits, int workers):
    """Write the columns of `table`, `low` and `bits` (as bytes) that belong to some rows of A.

    Radii in `measures` only ever grow. To write an integer table a few bases at a time, first
    pass all of them with `table` None. A row that is not finite gets such a norm, and no more.
    """
    cdef Writer writer
    cdef int64_t d = view.design.d, b
    cdef int64_t lines = (len(rows) * bits_of(view.design.table_kind) - 1) // (8 * LINE) + 1
    sign_array = np.empty((basis_count, d), np.int8)
    cdef int8_t* signs = <int8_t*>address(sign_array)
    memset(&writer, 0, sizeof(writer))
    writer.design, writer.kind = &view.design, kind_named(kind)
    writer.rows, writer.measures = <const char*>address(rows), <double*>address(measures)
    writer.row_count, writer.row_bytes = rows.shape[0], rows.shape[1]
    writer.first_basis, writer.basis_count, writer.signs = first_basis, basis_count, signs
    writer.table = first_row(table, &writer.table_stride)
    writer.low = first_row(low, &writer.low_stride)
    writer.bits = first_row(bits, &writer.bits_stride)
    workers = min(workers, lines)
    writer.scratch_bytes = writer_bytes(d, basis_count)
    writer.scratch = <char*>allocate(workers * writer.scratch_bytes)
    if not writer.scratch:
        raise MemoryError
    with nogil:
        for b in range(basis_count):
            basis_signs(&view.design, signs + b * d, first_basis + b, 0)
        parallel(write_line, &writer, lines, workers)
    free(writer.scratch)


# Selection

cdef inline bint beats(const Entry* a, const Entry* b) noexcept nogil:
    return (a.key > b.key) | ((not a.key < b.key) & (a.index < b.index))


cdef void select(Entry* entries, int64_t count, int64_t k) noexcept nogil:
    """Put the entry of rank k (from 0) at k, with all better ones before it, as nth_element does.

    Indices break ties, so no two entries are equal, and pivots are random: expected linear time.
    """
    cdef uint64_t state = count
    cdef int64_t first = 0, edge, i
    cdef Entry pivot, entry
    while first <= k < count and count - first > 1:
        i = first + <int64_t>((next_random(&state) >> 11) * (0.5 ** 53) * (count - first))
        pivot = entries[i]
        count -= 1
        entries[i] = entries[count]
        edge = first
        for i in range(first, count):  # without a branch, which would be mispredicted
            entry = entries[i]
            entries[i] = entries[edge]
            entries[edge] = entry
            edge += beats(&entry, &pivot)
        entries[count] = entries[edge]
        entries[edge] = pivot
        if k > edge:
            first, count = edge + 1, count + 1
        else:
            count = edge


cdef void sort(Entry* entries, int64_t count) noexcept nogil:
    """Best first. The C library's sort may allocate."""
    cdef int64_t i, j
    cdef Entry entry
    if count > 16:
        select(entries, count, count // 2)
        sort(entries, count // 2)
        sort(entries + count // 2 + 1, count - count // 2 - 1)
        return
    for i in range(1, count):
        entry, j = entries[i], i
        while j and beats(&entry, &entries[j - 1]):
            entries[j] = entries[j - 1]
            j -= 1
        entries[j] = entry


cdef double median(Entry* entries, int64_t count) noexcept nogil:
    """Of the keys; for an even count, the mean of the two in the middle."""
    cdef double above = INFINITY
    cdef int64_t i
    select(entries, count, count // 2)
    if count % 2:
        return entries[count // 2].key
    for i in range(count // 2):
        above = min(above, entries[i].key)
    return above / 2 + entries[count // 2].key / 2


cdef int64_t best_candidates(Query* query, int64_t count, float floor) noexcept nogil:
    """List the `count` rows of highest score, none under `floor`; return how many there are.

    A sample of the scores gives a cut that few more than `count` rows pass.
    """
    cdef Entry sample[256]
    cdef int64_t m = query.index.m, size = min(m, 256), found = -1, i
    cdef int64_t rank = 1 + <int64_t>(1.5 * count * size / m)
    cdef float cut = INFINITY
    for i in range(size):
        sample[i] = Entry(query.score[i * (m // size)], 0, i)
    while found < count and (found < 0 or cut > floor):
        select(sample, size, rank)
        cut = sample[rank].key if rank < size and sample[rank].key > floor else floor
        found = gather(query, cut)
        rank *= 4
    select(query.entries + query.known, found, count)
    return min(found, count)


# Median of means

cdef float coefficient(Query* query, const float* x, int64_t row) noexcept nogil:
    """The inner product of x with one design vector, in O(d)."""
    cdef const Design* design = query.index.design
    cdef int8_t* signs = <int8_t*>query.found
    cdef int64_t d = design.d
    cdef double result
    basis_signs(design, signs, row // d, row % d)
    if design.bases[row // d] == IDENTITY:
        return sqrt(d) * signs[row % d] * x[row % d]
    loops.dot_f32(&result, INT8, <const char**>&signs, 1, x, d)
    return result


cdef void add_samples(Query* query, float* mean) noexcept nogil:
    """Add the picks, whose weights are their coefficients, to a batch's mean."""
    cdef double unit = 1
    cdef int64_t i
    if query.index.design.table_kind == INT4:  # which takes whole weights only
        unit = loops.peak_f32(query.weights, query.picked) / <int>MAX_WEIGHT
        for i in range(query.picked if unit else 0):
            query.weights[i] = rint(query.weights[i] / unit)
    query.summed, query.shift = 0, 0
    sum_picks(query)
    cdef float factor = unit / query.estimator.batch_size, shift = query.shift
    for i in range(query.index.m):
        mean[i] += factor * (query.sum[i] + shift)
    query.picked = 0


cdef void sample_design(Query* query, const float* x, float* mean, uint64_t* state) noexcept nogil:
    """One batch from all rows of the whole design, as in the paper."""
    cdef const Design* design = query.index.design
    cdef int64_t j, row
    for j in range(query.estimator.batch_size):
        row = next_random(state) % <uint64_t>(design.basis_count * design.d)
        query.rows[query.picked], query.weights[query.picked] = row, coefficient(query, x, row)
        query.picked += 1
        if query.picked == design.d or j == query.estimator.batch_size - 1:
            add_samples(query, mean)


cdef void sample_basis(Query* query, const float* x, float* mean, uint64_t* state,
                       int64_t position) noexcept nogil:
    """One batch from one basis. A row drawn more than once is read once."""
    cdef const Design* design = query.index.design
    cdef int64_t d = design.d, w, _
    cdef int64_t* draws = query.rows
    basis_signs(design, <int8_t*>query.found, position, 0)
    transform(query.spectrum, x, <int8_t*>query.found, d)
    memset(draws, 0, d * sizeof(int64_t))
    for _ in range(query.estimator.batch_size):
        draws[next_random(state) & (d - 1)] += 1
    for w in range(d):
        if draws[w]:  # the list of rows never overtakes the counts that it replaces
            query.weights[query.picked] = draws[w] * query.spectrum[w]
            query.rows[query.picked] = position * d + w
            query.picked += 1
    add_samples(query, mean)


cdef void median_of_means(Query* query) noexcept nogil:
    """Estimate the table's part of the product into `sum`, keeping only the batches' means."""
    cdef const Design* design = query.index.design
    cdef int64_t m = query.index.m, batches = query.estimator.batches, i, k
    cdef uint64_t state = query.estimator.seed
    cdef float* x = query.target
    if design.rotation and design.n < design.d:
        rotate(design, x, x)
        loops.scale_f32(x, x, design.d, 1.0 / design.d)
    memset(query.means, 0, batches * m * sizeof(float))
    state = next_random(&state)  # or seeds one step of the generator apart would share draws
    for k in range(batches):
        if design.bases[design.basis_count - 1] == IDENTITY:
            sample_design(query, x, query.means + k * m, &state)
        else:
            sample_basis(query, x, query.means + k * m, &state, k % design.basis_count)
    if batches <= 2:
        for i in range(m):
            query.sum[i] = 0.5 * (query.means[i] + query.means[(batches - 1) * m + i])
    else:
        for i in range(m):
            for k in range(batches):
                query.ballots[k] = Entry(query.means[k * m + i], 0, k)
            query.sum[i] = median(query.ballots, batches)
    query.picked = query.summed = 1  # nothing is left to add, and `sum` is not to be cleared
    query.shift = 0
    query.gain = query.target_norm * design.step
