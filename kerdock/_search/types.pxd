# A sketch and a question, as plain structs. No query writes to these.
# docs/store-format.md defines the arrays.
#
# The user knows a row by its *index*. A query knows it by its *position*: stored rows are counted,
# and every shard starts a new block of 64. A set of rows has a bit for each position.

from libc.stdint cimport int8_t, int64_t, uint8_t, uint64_t

from kerdock._core cimport Bases
from kerdock._machine.loops cimport DOT_CHUNK, Kind
from kerdock._machine.native cimport Stamp

cdef extern from * nogil:
    """
    /* GCC drops the calls of a function that does nothing but prefetch. */
    #define kd_prefetch(address) do { __builtin_prefetch(address); __asm__ volatile(""); } while (0)
    """
    void prefetch "kd_prefetch"(const void* address)

cdef enum:
    SCREEN_LOW_CODES = 32767  # a direction's reach, in the screen's codes
    CHUNK = 8192  # the most rows that are listed, screened or computed at once
    LOOKS = 8  # the most that a query takes
    LEVELS = 32  # of a profile's tails

cdef extern from *:
    const float HIGHEST_CUT "1e36f"  # in the units of the bounds; a higher one is lowered to this

cdef enum Status:
    OK
    BAD_X
    BAD_EPS
    BAD_WHERE
    BAD_ORDER  # complex numbers have none, and so no metric either
    BAD_ARGUMENT
    UNROTATED
    OVERFLOW
    CHANGED
    NO_MEMORY

cdef enum Metric:  # as METRICS in _store/design.py
    DOT
    COSINE
    EUCLIDEAN

# The inputs and the results of the plan. None of them enters a bound.

# In nanoseconds, for one part of one query. costs.py works them out.
cdef struct Costs:
    double table_row, bit_row
    double look  # apart from its table rows
    double four_directions  # of the low-rank part; `look` includes them all
    double kept_sums  # writing a look's sums, or reading them again
    bint screens
    double candidate  # a row of the screen if that is used, else one of A
    double matrix_row, row_bytes
    double probed_row  # every query probes the same ones, so they are in the cache
    double contender  # a row that enters a top k during a dense product
    double dense, dense_arithmetic  # all rows; and that without reading them
    # What the noise of a look depends on.
    double step_rows  # picked in one step of the pursuit
    int64_t inner, d, bases
    double table_rounding  # the variance of an entry's, in radii
    double screen_noise  # the standard deviation of the screen's estimate, in radii

# How the values of typical queries are distributed. docs/store-format.md defines the fields.
cdef struct Profile:
    double above[LEVELS]
    double below[LEVELS]
    double spread, radius, rest_share
    bint guessed

# What one query's values are expected to be, in radii times the norm that the table estimates.
# A share of 1/2, 1/4, 1/8 ... of them lies so many spreads above the mean, or below it.
cdef struct Forecast:
    double above[LEVELS]
    double below[LEVELS]
    double mean, spread
    double rows, cut
    double filter_cut  # what the table's part alone must reach, for a high threshold; else 0
    double sigmas  # a margin, in standard deviations of the estimate
    int parts
    bint by_value

cdef struct Look:
    int64_t rows  # of the table
    double candidates, cost
    bint filtered

# The sizes at which the estimate may rule rows out. They are fixed before the table is read, so
# the miss rate can be divided among them.
cdef struct Looks:
    int count, current
    bint keep_first  # its sums, if they fit 16 bits, so that a later look need only add to them
    bint filtered  # the first one has equal weights, so that a filter can stand in for its bounds
    int64_t rows[LOOKS]
    double candidates[LOOKS]  # that each has left, or is expected to; infinite if not known

# A round of peeling.
cdef struct Round:
    double votes
    double least_energy  # of an entry that matters, as a share of the target's; 0 if unknown
    double most_entries
    double spent  # on this round

# The sketch

# What all shards share.
cdef struct Design:
    int64_t n  # real numbers, two for each entry of a complex row
    int64_t inner, d  # the dimension in which rows are rotated, and that padded to a power of 2
    bint is_complex
    Metric metric
    const double* mean  # that a metric takes from every row and query; zeros unless EUCLIDEAN
    double mean_length
    Bases bases
    const float* uniform  # inner x n, or NULL
    double least_miss_rate  # that this rotation is known to keep
    int64_t pursuit_bases
    const int8_t* signs  # of the first pursuit_bases, times the rotation's last signs
    Kind table_kind, low_kind
    bint quantised
    double step  # one code of an integer table, in radii; 1 for a float table
    const float* dither  # for the table's rows, repeating; then one for each direction
    int64_t dither_period
    int64_t rank
    const float* directions  # rank x n
    const double* centre
    const double* reach  # the largest low-rank value of each direction, in radii
    int64_t screen_bytes
    Profile profile

cdef struct Shard:
    int64_t first, start, m  # its first index, its first position, and its stored rows
    const int64_t* ids  # their indices less `first`, or NULL if none is left out
    bint rows_by_id  # `rows` has one for each index
    Kind kind
    const char* rows
    const char* rows_in_order  # the same bytes, mapped with read-ahead
    int64_t row_bytes
    const char* table
    int64_t table_stride
    const char* bits  # the bit table, or NULL
    const char* screen
    const uint8_t* quads  # the low-rank part is here or in `low`
    const char* low
    const float* radius  # in `unit`s
    double unit
    const char* excess  # for the filter of high thresholds, or NULL
    const double* bias[2]  # the real and the imaginary part, or NULL
    const float* rounded_bias[2]  # the same in units of `peak_bias`
    double peak_bias
    const double* inverse_norm  # for COSINE; infinite where a row's products may have underflowed
    bint mapped
    Stamp source  # descriptor -1 unless the rows are in the user's own file

cdef struct Index:
    const Design* design
    int64_t m, positions
    const uint64_t* live  # the rows that have not been removed
    int64_t live_count
    const Shard* shards
    int64_t shard_count
    bint wide_values  # values are float64
    bint wide_dots  # some rows need float64 arithmetic
    bint complex_values  # whatever x is
    double unit  # the largest of the shards'
    double mean_norm  # of the rows without their low-rank part
    double max_norm, mean_bias, peak_bias
    double row_norm, defect  # for orthonormal rows; else row_norm is 0
    Costs costs

# The question

cdef struct Estimator:
    double miss_rate  # 0 for median of means, which uses the rest
    int64_t sparsity, batch_size, batches, oversample
    uint64_t seed

# The rows that may be in the answer: by a byte for each index, or by a list. All if neither.
cdef struct Where:
    const uint8_t* mask
    const int64_t* indices
    int64_t count

cdef struct Request:
    const void* x
    bint x_is_double, x_is_complex
    const double* eps  # or NULL
    bint eps_per_row
    int64_t k  # the most hits, best first; -1 for all that reach `eps`, in the order of the rows
    bint by_value
    Where where
    bint in_large_batch  # however threads and calls divide that
    int64_t forced_look  # for benchmarks: the first look's table rows, -1 for none, 0 to choose
    int64_t first  # the rows before this position are not allowed
    int64_t most_hits  # if not 0, an answer with more than so many may be left incomplete


cdef inline double dot_rounding(int64_t n, bint wide) noexcept nogil:
    """The most that rounding moves a dot product, relative to its vectors' norms.

    A lane adds a quarter of a chunk at most (half, in float64), and then the chunks add up.
    """
    return (2.0 ** -53 if wide else 2.0 ** -24) * ((280 if wide else 140) + n / <double>DOT_CHUNK)


cdef inline double grain(const Index* index) noexcept nogil:
    """The least step between two values, by which rounding may lift a tiny one."""
    return 2.0 ** -1074 if index.wide_values else 2.0 ** -149


cdef inline bint has(const uint64_t* rows, int64_t position) noexcept nogil:
    return rows[position >> 6] >> (position & 63) & 1


cdef inline const Shard* shard_at(const Index* index, int64_t position) noexcept nogil:
    cdef const Shard* shard = index.shards
    cdef int64_t count = index.shard_count
    while count > 1:
        shard += count // 2 if shard[count // 2].start <= position else 0
        count -= count // 2
    return shard


cdef inline int64_t index_at(const Shard* shard, int64_t position) noexcept nogil:
    cdef int64_t row = position - shard.start
    return shard.first + (shard.ids[row] if shard.ids else row)


cdef inline const char* row_at(const Shard* shard, const char* rows,
                               int64_t position) noexcept nogil:
    """`rows` is one of the shard's two maps."""
    cdef int64_t row = position - shard.start
    return rows + (shard.ids[row] if shard.rows_by_id else row) * shard.row_bytes


cdef inline double bias_at(const Shard* shard, int part, int64_t position) noexcept nogil:
    return shard.bias[part][position - shard.start] if shard.bias[part] else 0.0
