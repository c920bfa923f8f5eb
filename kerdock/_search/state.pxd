# What a running query writes: one struct for each stage, and `Query`, which holds them all.
# Every buffer has one owner and one meaning. workspace.pyx gives them their memory.
#
# A complex answer has two *parts*, each the real product of the rows with a vector of its own.

from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint32_t, uint64_t

from kerdock._core cimport Entry
from kerdock._machine.loops cimport Bounds, Filter, Quad, ScreenWeights, Terms
from kerdock._machine.native cimport Probe, Watch
from kerdock._search.types cimport Estimator, Forecast, Index, Looks, Request, Status

cdef enum:
    MOST_PASSES = 24  # that are recorded
    MOST_QUERIES = 1024  # in a group
    DENSE_QUERIES = 96  # that share one dense product
    SHARED_ROWS = 65536  # with fewer, what every look reads stays in the cache anyway
    WAITING = 256  # candidates that a query collects during a shared look, before it screens them
    COPIED_ROWS = 2048  # of the table: the most of which a strip fits the second-level cache
    OFFERED = 128  # entries that are shown to the collector at once
    PRODUCTS = 32768  # in a piece of a dense product; there is room for two

# x as the dot products take it: placed if there is a metric, divided by `scale`, and in the type
# that the rows need.
cdef struct Operand:
    int parts
    const float* f32[2]
    const double* f64[2]
    double scale, peak, norm
    float* own_f32[2]
    double* own_f64[2]
    # With a metric. For a cosine, `given` may have been multiplied by a power of 2.
    double* given  # x before it was placed
    double square  # the squared length of `given` less the design's mean
    double length, at_mean  # of x less that mean; and the placed x times the mean

# One part of the target: low-rank coefficients, and what is left for the table.
cdef struct Part:
    double* wide
    double* coefficients
    double norm  # of what is left
    float* plain  # what is left, at length 1 / plain_unit
    double plain_unit
    float* rotated
    float* vector  # for the pursuit, of length 1: `rotated` as far as it has been, or `plain`

# What is being estimated: x, or what peeling has left of it. Its parts are in units of `norm`.
cdef struct Target:
    Part parts[2]
    double norm
    int64_t peeled  # rows that have been taken out of x
    double leak  # how far that may have moved the other entries

# Table rows and their weights, whose design vectors add up to nearly a part.
cdef struct Pursuit:
    int64_t* rows
    float* weights
    int64_t picked, steps, steps_subtracted
    int64_t summed  # the first so many have been summed for good, and their weights are fixed
    float* subtracted  # the weights that the residual has caught up with
    float* residual
    double residual_norm
    float* spectrum
    int32_t* found
    Entry* ranked
    double gain  # turns the weighted sum of codes into an estimate, in radii
    double variance, rounding_variance  # of that estimate: from the residual, and from the codes

# What turns each part's sums over the table into estimates and bounds.
cdef struct Scan:
    Terms terms[2]
    Quad* quads[2]
    float* low_weights[2]
    int64_t* low_rows
    bint fits_words[2]  # the sum of the part's new picks fits 16 bits
    double cosine  # expected between the target and the rows at the cut
    double noise  # the standard deviation of a typical row's estimate
    Bounds bounds
    Filter filter
    int64_t* waiting  # room for that look's candidates which have not been screened yet
    float* estimates[2]  # by position, for those who want more than bounds

# The same for the rows of the screen.
cdef struct Screen:
    bint ready
    float* mixed
    ScreenWeights weights[2]

# The rows that may be in the answer, and those of them that have not been dealt with.
cdef struct RowSets:
    const uint64_t* allowed  # but only from the position `first` on
    uint64_t* open
    int64_t first, allowed_count, open_count
    uint64_t* own_allowed

# The last mask of a group, and the live rows that it allows. The next query often has it too.
cdef struct Masked:
    const uint8_t* mask
    const uint64_t* rows
    uint8_t* marks  # room to make a mask from a list

# Keeps those of the entries shown to it that belong in the answer.
cdef struct Collector:
    Entry* hits
    int64_t count
    int64_t most  # once more than so many reach a threshold, no others are kept
    double cut  # what a row's key must reach, less its own threshold if it has one
    double least  # no entry with a smaller key need be shown
    double typical  # the key that most rows must reach
    int64_t k  # the entries that it must see before `cut` says anything
    double floor  # the cut until it has seen them
    const double* thresholds  # one for each index, or NULL
    const double* eps  # the same, if bounds are to be lowered by them; a top k's are not
    double sign  # turns a threshold into a key: -1 for a distance
    bint by_value, wide
    bint shuffled  # the hits are not in the order of their indices
    void (*keep)(Collector* collector, const Entry* entries, int64_t count) noexcept nogil
    void (*settle)(Collector* collector) noexcept nogil  # brings `cut` up to date
    void (*finish)(Collector* collector) noexcept nogil  # puts `hits` in the answer's order

# Products whose rows may be among the k closest, and have not been measured yet.
cdef struct Deferred:
    int64_t* positions
    double* products
    int64_t count, room  # with no room, rows are measured at once

# For orthonormal rows only. Energies are squared norms, in units of x's.
cdef struct Peeling:
    Entry* known  # every row computed so far: its position, and its product without the bias
    int64_t known_count, counted
    double found_energy  # of the first `counted`
    double* remainder[2]
    float* votes[2]
    float* strengths
    int64_t voted[2]
    int32_t* elected
    Entry* candidates

# Median of means.
cdef struct Sampling:
    float* means  # batches x positions
    Entry* ballots
    Entry* shortlist
    int8_t* signs
    int64_t capacity  # in batches

# Threads, and the memory that they read through. A group of queries shares one.
cdef struct Threads:
    int workers, awake
    int peeled, gave_up_peeling  # of the group's queries so far; the latter for a shared product
    Watch* watch
    Query** chosen  # those of the group that share a look, or a dense product
    Filter* filters  # of those that share a look; each also lists its query's waiting candidates
    char* copies  # for those filters
    char* scratch  # for the query whose turn it is, which so finds it in the cache
    char* lanes  # each thread's buffers for a tile
    int64_t* positions
    Entry* candidates
    const char** rows
    double* products
    Masked masked
    Bounds bounds  # queries take turns with these and their open set, which stay in the cache
    int16_t* first_sums[2]  # by position, if the looks keep them
    Probe table_probe, bits_probe, screen_probe, matrix_probe

# Why a query computes every row that is allowed. _online/explanations.py has the words.
cdef enum Reason:
    NO_REASON
    FEW_ROWS
    FEW_COLUMNS
    MANY_HITS
    CROWDED_CUT
    UNLIKE_QUERY
    SHARED_READS
    EXTREME_SCALE
    MANY_SAMPLES
    FORCED
    REASONS

# A pass over the table or the bit table.
cdef struct Pass:
    bint votes
    int64_t rows
    double expected, found  # candidates

cdef struct Stats:
    int64_t table_rows, matrix_rows, screened, probed
    bint dense, certified
    bint together  # it shares its look with others
    Reason reason
    bint unvouched  # it took a look at a miss rate that the rotation is not known to keep
    double spent
    int pass_count
    Pass passes[MOST_PASSES]

cdef struct Query:
    const Index* index
    const Request* request
    Estimator estimator
    Status status
    double dense_cost  # less than the index's if it is shared
    double search_cost  # expected, of a search that it has left for a shared dense product
    Operand x
    Target target
    Pursuit pursuits[2]
    Forecast forecast
    Looks looks
    Scan scan
    Screen screen
    RowSets sets
    Collector collector
    Deferred deferred
    Peeling peeling
    Sampling sampling
    Stats stats
    char* scratch  # that its stages point into
    Threads* threads
    Threads own_threads
    void* memory
    size_t size


cdef inline void record_pass(Stats* stats, Pass done) noexcept nogil:
    stats.pass_count = min(stats.pass_count + 1, <int>MOST_PASSES)
    stats.passes[stats.pass_count - 1] = done


cdef inline int threads_for(Threads* threads, double cost) noexcept nogil:
    """A thread is worth waking for 18 microseconds, and once awake, for a sixteenth of that."""
    cdef double worth = cost / 18e3
    worth = max(1.0, worth, min(16 * worth, threads.awake))
    cdef int used = <int>min(<double>threads.workers, worth)
    threads.awake = max(threads.awake, used)
    return used
