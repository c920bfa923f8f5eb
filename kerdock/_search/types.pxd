# The plain structs that the compiled modules share. docs/store-format.md defines the arrays.

from libc.stdint cimport int8_t, int32_t, int64_t, uint64_t

from kerdock._core cimport Bases, Entry
from kerdock._machine.loops cimport DOT_CHUNK, Kind
from kerdock._machine.native cimport Probe, Stamp

cdef enum:
    PURSUIT_BASES = 8  # Greedy uses no more than the first so many

cdef enum Status:
    OK
    BAD_X
    BAD_EPS
    BAD_ARGUMENT
    UNROTATED
    OVERFLOW
    CHANGED
    NO_MEMORY

# What all shards share.
cdef struct Design:
    int64_t n, d
    Bases bases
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

cdef struct Shard:
    int64_t first, m
    Kind kind
    const char* rows
    const char* rows_in_order  # the same bytes, mapped with read-ahead
    int64_t row_bytes
    const char* table
    int64_t table_stride
    const char* bits  # the bit table, or NULL
    const char* low
    int64_t low_stride
    const float* radius  # in `unit`s
    double unit
    const double* bias
    bint mapped
    Stamp source  # descriptor -1 unless the rows are in the user's own file

cdef struct Index:
    const Design* design
    int64_t m
    int64_t shard_count
    const Shard* shards
    int64_t pieces  # of a table row: each is charged for a seek, and can have its own thread
    bint wide_values  # values are float64
    bint wide_dots  # some rows need float64 arithmetic
    double unit  # the largest of the shards'
    double mean_norm  # of the rows without their low-rank part, in `unit`s
    double max_norm, mean_bias, peak_bias
    double row_norm, defect  # for orthonormal rows; else row_norm is 0
    double table_row_cost, bit_row_cost, matrix_row_cost, dense_cost  # in bytes read in order

cdef struct Estimator:
    double miss_rate  # 0 for median of means, which uses the rest
    int64_t sparsity, batch_size, batches, oversample
    uint64_t seed

cdef struct Request:
    const void* x
    bint x_is_double
    const double* eps  # NULL for the k largest
    bint eps_per_row
    int64_t k
    bint by_value

# One thread's memory, and the state of the query that it is running.
cdef struct Query:
    const Index* index
    Estimator estimator
    Request request
    int workers, awake
    Probe table_probe, bits_probe, matrix_probe
    double mean_eps
    void* memory
    float* means  # median of means: batches x m
    Entry* ballots  # median of means: one for each batch
    int64_t batch_capacity

    # x / x_scale, as the dot products take it
    const float* x32
    const double* x64
    float* own_x32
    double* own_x64
    double x_scale, x_norm, x_peak

    # The vector being estimated (x, or what peeling left of it), split into low-rank
    # coefficients and a part for the table. All are in units of `norm`.
    double* remainder  # in units of x_norm, once `peeled` is not 0
    int64_t peeled
    double found_energy  # the sum of the known entries' squares, in the same units
    double* wide
    double norm
    double* coefficients
    float* low_weights
    int64_t* low_rows
    bint low_is_summed
    double low_shift, low_offset, low_variance
    float* target  # the table's part, of length 1; rotated, but for the last signs, if n == d
    double target_norm

    # The picks: table rows and their weights
    int64_t* rows
    float* weights
    int64_t picked, summed
    double shift  # of the integer codes' sum
    float* residual  # target - sum of weight * design vector
    double residual_norm
    float* spectrum
    float* subtracted  # the weights that the residual has caught up with
    int32_t* found
    float* merged  # each table row's total weight
    int64_t steps, steps_subtracted
    double gain, variance

    # One number for each row of A
    float* sum
    float* low
    float* score  # shares `spectrum`'s memory, so it is valid only from a look to the next step

    # Rows computed so far, then candidates
    Entry* entries
    int64_t known
    double leak  # how far peeling may have moved the other entries
    double rounding  # of a dot product, relative to the norms of its factors

    int64_t table_rows, matrix_rows
    int64_t bit_rows  # those of the table rows that are from the bit table
    bint dense, certified


cdef inline double dot_rounding(int64_t n, bint wide) noexcept nogil:
    """A lane adds a quarter of a chunk at most (half, in float64), and then the chunks add up."""
    return (2.0 ** -53 if wide else 2.0 ** -24) * ((280 if wide else 140) + n / <double>DOT_CHUNK)
