"""The paper's algorithm in its order: sign vectors, transform, table, selection, median of means.

Basis s of the design has the vectors sign_s * h_w, where h_w is row w of the Walsh-Hadamard
matrix and sign_s(u) = (-1)^Q_s(u) for a quadratic form Q_s on bits. So one transform of
sign_s * a gives a row's inner product with all d of them: d entries of one column of the table.

The only addition is the optional rotation before the design. Without one, this is the paper.
"""

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
)
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport uint32_t
from libc.string cimport memset, strcmp

from kerdock._machine.loops cimport INT8, loops
from kerdock._machine.native cimport address, stopped

import numpy as np

cdef object ndarray = np.ndarray

MAX_DIMENSION = 1 << MOST_BITS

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


# The table

cdef void rotate(const Bases* bases, floating* out, const floating* vector) noexcept nogil:
    """d times the rotation of a padded vector, but for the last signs."""
    cdef int64_t d = bases.d, turn, i
    cdef floating shrink = 1 / sqrt(d)
    transform(out, vector, bases.rotation, d)
    for turn in range(1, bases.rounds):
        for i in range(d if turn > 1 else 0):
            out[i] *= shrink
        transform(out, out, bases.rotation + turn * d, d)


cdef void basis_signs(const Bases* bases, int8_t* out, int64_t position,
                      int64_t walsh) noexcept nogil:
    """One vector of the basis at `position`, times the rotation's last signs."""
    cdef int64_t d = bases.d, i
    cdef const int8_t* last
    if bases.numbers[position] == IDENTITY:
        memset(out, 1, d)
    else:
        sign_vector(out, d, bases.numbers[position], walsh)
    if bases.rotation:
        last = bases.rotation + bases.rounds * d
        for i in range(d):
            out[i] *= last[i]


cdef void table_column(const Bases* bases, int64_t first, int64_t count, const int8_t* signs,
                       floating* row, floating* column) noexcept nogil:
    """What one padded row of A gives to the table rows A s of `count` bases: a transform each.

    `signs` has `basis_signs` of those bases, from the `first` on. `row` is left rotated.
    """
    cdef int64_t d = bases.d, b, i
    if bases.rotation:
        rotate(bases, row, row)
    for b in range(count):
        if bases.numbers[first + b] == IDENTITY:
            for i in range(d):
                column[b * d + i] = sqrt(d) * signs[b * d + i] * row[i]
        else:
            transform(column + b * d, row, signs + b * d, d)


# Selection

cdef inline bint beats(const Entry* a, const Entry* b) noexcept nogil:
    return (a.key > b.key) | ((not a.key < b.key) & (a.index < b.index))


cdef inline int64_t pivot_for(Entry* entries, int64_t count, int64_t k,
                              uint64_t* state) noexcept nogil:
    """A random place. Among many entries, that of a sample's entry which is a little beyond k."""
    cdef int64_t size = 1 if count < 256 else 23, i, j
    for i in range(size):
        j = i + <int64_t>((next_random(state) >> 11) * (0.5 ** 53) * (count - i))
        entries[i], entries[j] = entries[j], entries[i]
    i = (size * k // count + (1 if 2 * k < count else -1)) * (size > 1)
    if size > 1:
        select(entries, size, i)
    return i


cdef void select(Entry* entries, int64_t count, int64_t k) noexcept nogil:
    """Put the entry of rank k (from 0) at k, with all better ones before it, as nth_element does.

    Indices break ties, so no two entries are equal, and pivots are random: expected linear time.
    """
    cdef uint64_t state = count
    cdef int64_t first = 0, edge, i
    cdef Entry pivot, entry
    while first <= k < count and count - first > 1:
        i = pivot_for(entries + first, count - first, k - first, &state) + first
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


# Median of means

cdef float coefficient(const Bases* bases, const float* x, int64_t row,
                       int8_t* signs) noexcept nogil:
    """The inner product of x with one design vector, in O(d)."""
    cdef int64_t d = bases.d
    cdef double result
    basis_signs(bases, signs, row // d, row % d)
    if bases.numbers[row // d] == IDENTITY:
        return sqrt(d) * signs[row % d] * x[row % d]
    loops.dot_f32(&result, 1, INT8, <const char**>&signs, 1, &x, 1, d)
    return result


cdef void sample_design(const Bases* bases, const float* x, int64_t batch_size, uint64_t* state,
                        Samples* samples, float* mean) noexcept nogil:
    """One batch from all rows of the whole design, as in the paper; d rows are read at a time."""
    cdef int64_t count = 0, j, row
    for j in range(batch_size):
        if j % 16 == 0 and stopped(samples.watch):
            return
        row = next_random(state) % <uint64_t>(bases.count * bases.d)
        samples.rows[count] = row
        samples.weights[count] = coefficient(bases, x, row, samples.signs)
        count += 1
        if count == bases.d or j == batch_size - 1:
            samples.add(samples, count, 1.0 / batch_size, mean)
            count = 0


cdef void sample_basis(const Bases* bases, int64_t position, const float* x, int64_t batch_size,
                       uint64_t* state, Samples* samples, float* mean) noexcept nogil:
    """One batch from one basis, all of whose coefficients come from one transform.

    A row drawn more than once is read once.
    """
    cdef int64_t d = bases.d, count = 0, w, j
    cdef int64_t* draws = samples.rows
    basis_signs(bases, samples.signs, position, 0)
    transform(samples.weights, x, samples.signs, d)
    memset(draws, 0, d * sizeof(int64_t))
    for j in range(batch_size):
        if j % 65536 == 0 and stopped(samples.watch):
            return
        draws[next_random(state) & (d - 1)] += 1
    for w in range(d):
        if draws[w]:  # the lists never overtake the counts and coefficients that they replace
            samples.weights[count] = draws[w] * samples.weights[w]
            samples.rows[count] = position * d + w
            count += 1
    samples.add(samples, count, 1.0 / batch_size, mean)


cdef void median_of_means(const Bases* bases, const float* x, int64_t m, int64_t batch_size,
                          int64_t batches, uint64_t seed, Samples* samples) noexcept nogil:
    """Estimate Ax from J = `batch_size` samples (Az)<z, x> in each of K = `batches` batches.

    Only the batches' means are kept, and the estimate takes the place of the first.
    """
    cdef float* means = samples.means
    # The word "kerdock!" keeps these draws apart from a user's own SplitMix64 of that seed, and one
    # step of mixing from those of other seeds.
    seed ^= 0x6B6572646F636B21ULL
    cdef uint64_t state = next_random(&seed)
    cdef int64_t i, k
    for k in range(batches):
        if stopped(samples.watch):
            return
        memset(means + k * m, 0, m * sizeof(float))
        if bases.numbers[bases.count - 1] == IDENTITY:
            sample_design(bases, x, batch_size, &state, samples, means + k * m)
        else:
            sample_basis(bases, k % bases.count, x, batch_size, &state, samples, means + k * m)
    if batches <= 2:
        for i in range(m):
            means[i] = 0.5 * (means[i] + means[(batches - 1) * m + i])
        return
    for i in range(m):
        if (batches > 1024 or i % 256 == 0) and stopped(samples.watch):
            return
        for k in range(batches):
            samples.ballots[k] = Entry(means[k * m + i], 0, 0, k)
        means[i] = median(samples.ballots, batches)
