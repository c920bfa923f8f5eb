from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint32_t, uint64_t

cdef extern from "_machine/simd/loops.h" nogil:
    ctypedef enum Kind "kd_kind":
        FLOAT16 "KD_FLOAT16"
        BFLOAT16 "KD_BFLOAT16"
        FLOAT32 "KD_FLOAT32"
        FLOAT64 "KD_FLOAT64"
        INT8 "KD_INT8"
        UINT8 "KD_UINT8"
        INT4 "KD_INT4"

    enum:
        TILE "KD_TILE"
        BLOCK "KD_BLOCK"
        MAX_WEIGHT "KD_MAX_WEIGHT"
        MAX_LOAD "KD_MAX_LOAD"
        FILTER_ROWS "KD_FILTER_ROWS"
        STRIP "KD_STRIP"
        FOLDED "KD_FOLDED"
        DOT_CHUNK "KD_DOT_CHUNK"

    ctypedef struct Picks "kd_picks":
        const int64_t* rows
        const float* weights
        int64_t count
        const Picks* then

    ctypedef struct Quad "kd_quad":
        int8_t weights[4]
        int16_t scales[2]

    ctypedef struct Terms "kd_terms":
        const int16_t* words[2]
        const float* sum
        const float* low
        const float* radius
        const float* bias
        const uint8_t* codes
        const Quad* quads
        int64_t code_stride, quad_count
        float radius_unit, gain, quad_gain, bias_gain, shift, offset, margin, slack
        double per_unit

    ctypedef struct Bounds "kd_bounds":
        float* peaks
        uint32_t* gaps
        const uint64_t* open
        float floor

    const float CLOSED "KD_CLOSED"

    ctypedef struct Filter "kd_filter":
        uint8_t limits[2][16]
        int64_t* passed
        int32_t count, most, magnitude, row_count
        int32_t rows[FILTER_ROWS]

    ctypedef struct Columns "kd_columns":
        const char* table
        const char* levels
        int64_t stride, width, start, copied_rows
        char* copies

    ctypedef struct ScreenWeights "kd_screen":
        int16_t* codes
        float* low
        int64_t code_words, rank, row_words
        double shift
        float gain, margin, low_margin

    ctypedef struct Screened "kd_screened":
        float estimate, margin

    ctypedef struct Loops "kd_loops":
        const char* name
        void (*fwht_f32)(float*, const float*, const int8_t*, int64_t) noexcept nogil
        void (*fwht_f64)(double*, const double*, const int8_t*, int64_t) noexcept nogil
        void (*add_bits)(float*, const char*, int64_t, const Picks*, int64_t) noexcept nogil
        void (*sum_int4)(int16_t*, const char*, int64_t, const Picks*, int64_t) noexcept nogil
        void (*filter)(Filter*, int64_t, const Columns*) noexcept nogil
        void (*add_words)(float*, const int16_t*, int64_t) noexcept nogil
        void (*sum_int8)(float*, const char*, int64_t, const Picks*, int64_t) noexcept nogil
        void (*sum_float)(float*, Kind, const char*, int64_t, const Picks*, int64_t,
                          double) noexcept nogil
        void (*dot_f32)(double*, int64_t, Kind, const char**, int64_t, const float**, int64_t,
                        int64_t) noexcept nogil
        void (*dot_f64)(double*, int64_t, Kind, const char**, int64_t, const double**, int64_t,
                        int64_t) noexcept nogil
        void (*measure)(double*, Kind, const char*, const double*, int64_t, double,
                        bint) noexcept nogil
        void (*estimate)(float*, const Terms*, int64_t, int64_t) noexcept nogil
        void (*bound)(const Bounds*, const Terms*, int, bint, const double*, int64_t,
                      int64_t) noexcept nogil
        int64_t (*reach)(int64_t*, const Bounds*, int64_t, float) noexcept nogil
        void (*screen)(Screened*, const char**, int64_t, const ScreenWeights*) noexcept nogil
        int64_t (*collect)(int32_t*, const float*, int64_t, float, bint) noexcept nogil
        int64_t (*collect_outside)(int32_t*, const double*, double, const double*, int64_t, double,
                                   double) noexcept nogil
        int64_t (*count)(const float*, int64_t, float) noexcept nogil
        void (*add_row)(double*, Kind, const char*, int64_t, double) noexcept nogil
        void (*subtract_four)(double*, const float*, int64_t, const double*) noexcept nogil
        float (*peak_f32)(const float*, int64_t) noexcept nogil
        double (*peak_f64)(const double*, int64_t) noexcept nogil
        void (*scale_f32)(float*, const float*, int64_t, float) noexcept nogil
        void (*narrow)(float*, const double*, int64_t, double) noexcept nogil
        void (*subtract_signed)(float*, const float*, const float*, const int8_t*, int64_t,
                                float) noexcept nogil
        void (*quantise)(uint32_t*, const float*, const float*, int64_t, float, int,
                         int) noexcept nogil
        void (*pack_signs)(uint32_t*, const float*, int64_t, int) noexcept nogil
        void (*pack_mask)(uint64_t*, const uint64_t*, const uint8_t*, int64_t) noexcept nogil
        int64_t (*copy_set)(uint64_t*, const uint64_t*, int64_t) noexcept nogil
        void (*fold)(uint64_t*, const char*, int64_t, uint32_t) noexcept nogil

    int64_t bits_of "kd_bits"(Kind kind)
    float upper "kd_upper"(const float* estimates, const float* margins, int parts, bint magnitude)
    float lowered "kd_lowered"(double eps, double per_unit)

cdef const Loops* loops

cdef Kind kind_named(str name) except *


cdef inline double inner_f32(const float* a, const float* b, int64_t n) noexcept nogil:
    cdef double result
    cdef const char* row = <const char*>a
    loops.dot_f32(&result, 1, FLOAT32, &row, 1, &b, 1, n)
    return result


cdef inline double inner_f64(const double* a, const double* b, int64_t n) noexcept nogil:
    cdef double result
    cdef const char* row = <const char*>a
    loops.dot_f64(&result, 1, FLOAT64, &row, 1, &b, 1, n)
    return result
