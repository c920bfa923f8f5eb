from libc.stdint cimport int64_t

from kerdock._search.types cimport Costs, Forecast, Look, Looks, Round

cdef enum:
    GIVE_UP = -1  # among the numbers of the looks
    READS_OF_A_COPY = 4  # a table row must be read so often by a group's filters, to repay a copy

cpdef double noise_of_look(Costs costs, double rows, bint equal=*) noexcept nogil
cpdef double likely_spread(double expected, double probed, int64_t rows) noexcept nogil
cpdef double kth_value(Forecast forecast, double k) noexcept nogil
cpdef double rows_reaching(Forecast forecast, double noise) noexcept nogil
cpdef Look look_of_size(Costs costs, Forecast forecast, int64_t rows) noexcept nogil
cpdef Look cheapest_look(Costs costs, Forecast forecast) noexcept nogil
cpdef double dense_cost(Costs costs, int parts, int64_t queries, double rows,
                        double k) noexcept nogil
cpdef bint worth_searching(Costs costs, int parts, double rows, double k) noexcept nogil
cpdef bint in_doubt(Costs costs, Look cheapest) noexcept nogil
cpdef int64_t rows_to_probe(Costs costs, double search_cost, int64_t probed) noexcept nogil
cpdef int64_t first_look(Costs costs, int parts, Look cheapest, bint guessed, int64_t k,
                         double spent) noexcept nogil
cpdef Looks looks_from(Costs costs, Look first, bint guessed) noexcept nogil
cpdef bint pays_together(Costs costs, int parts, Looks looks, int64_t k) noexcept nogil
cpdef bint stays_together(Costs costs, int parts, Looks looks, bint top, double candidates,
                          double done) noexcept nogil
cpdef double cost_of_look(Costs costs, int parts, Looks looks, int number) noexcept nogil
cpdef double equivalent_cut(Forecast forecast, double noise, double less_noise) noexcept nogil
cpdef int64_t rows_for_a_cut(Costs costs, int64_t k) noexcept nogil
cpdef int next_look(Costs costs, int parts, Looks looks, double survivors,
                    double give_up_cost) noexcept nogil
cpdef int one_more_look(Costs costs, int parts, Looks looks, Look cheapest, double spent,
                        double give_up_cost) noexcept nogil
cpdef double negligible_margin(Costs costs) noexcept nogil
cpdef Round first_round(Costs costs, int parts, double least_energy, double k) noexcept nogil
cpdef double doubtful_rows(Costs costs, int parts, Round current) noexcept nogil
cpdef double next_votes(Costs costs, int parts, Round current, double left,
                        double subtraction, double look) noexcept nogil
cpdef double cost_of_peeling(double spent, int tried, int failed) noexcept nogil
cpdef bint progressed(double left) noexcept nogil
