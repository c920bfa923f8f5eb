/* The hot loops, written once over the primitives that each instruction set's file defines:
 *
 *   load_f32      a vector from numbers of a kind that dot_f32 takes, or from int16
 *   load_f64      a vector from numbers of any kind of row
 *   add_lanes_f32, add_lanes_f64                                the sum of each of four vectors
 *   within_vector_f32, within_vector_f64                        the transform of one vector
 *   interleave    of every 16 bytes of two vectors, the first or the second 8, alternating
 *   interleave_words                                            the same for 16-bit words
 *   store_lanes   the first 16 bytes of each of four vectors, then their second 16, and so on
 *   weigh_pairs   each pair of unsigned bytes times a pair of signed ones, added up
 *   weigh_words   each pair of signed 16-bit words times another, added up
 *   average       of bytes, rounded up
 *   look_up       for each byte under 16, that entry of a list
 *   bytes_reaching    a bit for each byte of one vector that is not below that of another
 *   larger, square_root                                         lane by lane
 *   largest_lane                                                in every lane
 *   not_below                                                   a bit for each lane >= cut
 *   outside       a bit for each lane that is not strictly between two numbers
 *
 * Queries are bound by memory. Each loop therefore walks several rows at once, which keeps more
 * cache misses in flight.
 */
#define FLOAT32_KINDS(DO) DO(KD_FLOAT16) DO(KD_BFLOAT16) DO(KD_FLOAT32) DO(KD_INT8) DO(KD_UINT8)

#define REAL float
#define VEC f32v
#define NAME(name) name##_f32
#define OWN_KIND KD_FLOAT32
#define EACH_KIND FLOAT32_KINDS
#include "vector_dots.h"
#include "vector_fwht.h" /* which undefines REAL, VEC and NAME */

#define REAL double
#define VEC f64v
#define NAME(name) name##_f64
#define OWN_KIND KD_FLOAT64
#define EACH_KIND(DO)                                                                         \
    FLOAT32_KINDS(DO) DO(KD_FLOAT64) DO(KD_INT16) DO(KD_UINT16) DO(KD_INT32) DO(KD_UINT32)    \
    DO(KD_INT64) DO(KD_UINT64)
#include "vector_measure.h"
#include "vector_dots.h"
#include "vector_fwht.h"

#include "vector_bounds.h"
#include "vector_sums.h"
#include "vector_filter.h"
