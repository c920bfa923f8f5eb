"""Makes every choice that affects only the speed of a query. These functions have no state.

The numbers are the `Costs` of costs.py and a `Forecast` of the query's values, which `evidence`
gathers. Python can call these functions too, with a dict for each struct.
"""

from libc.math cimport INFINITY, ceil, exp, exp2, log, log2, pow, sqrt

from kerdock._machine.loops cimport FILTER_ROWS
from kerdock._search.pursuit cimport quantile
from kerdock._search.types cimport LEVELS, LOOKS

cdef enum:
    GROUP = 8  # table rows are read so many at a time
    FEWEST_PROBED = 12  # a spread measured on fewer rows would be mostly chance
    MOST_PROBED = 48

cdef double BUDGET = 0.05  # the share of a dense product that looks may cost against the forecast
cdef double PROBE_SHARE = 0.02  # of a search, spent on finding out how to search
cdef double FILTERED_SHARE = 0.75  # of a look's own cost, that a filter saves
cdef double GUESSED_SHARE = 0.85  # of a look's rows; real queries stand out more than rows do
cdef double SECOND_VISIT = 2.4  # how much a step gains by improving its basis's earlier weights
cdef double LOOK_RATIO = 1.5  # from one look's table rows to the next, at least
cdef int LONGEST_LEAP = 3  # looks; a noisy one leaves a poor cut, and so overstates what is needed

# The distances that a normal number exceeds with probability 1/2, 1/4, 1/8 ...
cdef double NORMAL[LEVELS]
for _level in range(1, LEVELS):
    NORMAL[_level] = quantile(0.5 ** _level) if _level > 1 else 0.67


# What a look is expected to leave

cpdef double noise_of_look(Costs costs, double rows, bint equal=False) noexcept nogil:
    """The standard deviation of the estimate that so many table rows usually give, in radii.

    `equal` weights are never improved.
    """
    cdef double steps = ceil(rows / costs.step_rows), bases = min(steps, costs.bases)
    # A step takes this share of the energy: its picks' mean square is a little over their cut's.
    cdef double cut = quantile(rows / (bases * costs.d)), filled = rows / costs.inner
    cdef double share = filled / steps * (cut * cut + 2)
    share *= 1 if equal else 1 + SECOND_VISIT * filled * (1 - bases / steps)
    # The picks of one step overlap if they are cut short by padding, and else are orthogonal.
    cdef double left = pow(exp(-share) if costs.inner < costs.d else 1 - min(share, 0.9), steps)
    return sqrt((left + costs.table_rounding * (1 + filled / 2)) / (1 - left) / costs.inner)


cdef double distance_at(const double* tail, double share) noexcept nogil:
    cdef double level = max(0.0, min(-log2(share) - 1, LEVELS - 1.001))
    cdef int below = <int>level
    return tail[below] + (level - below) * (tail[below + 1] - tail[below])


cdef double share_beyond(const double* tail, double spread, double noise,
                         double distance) noexcept nogil:
    """The share of values, with normal noise added, that lie this far from their mean or farther.

    At each share, the distance of the values and that of the noise are taken to add in squares.
    """
    cdef double goal = distance * distance, last = 0, square
    cdef int level
    if not distance > 0:
        return 1
    for level in range(LEVELS):
        square = (spread * tail[level]) ** 2 + (noise * NORMAL[level]) ** 2
        if square > goal:
            return exp2(-level - (goal - last) / (square - last))
        last = square
    return 0


cpdef double likely_spread(double expected, double probed, int64_t rows) noexcept nogil:
    """The expected spread, or the probed one if chance cannot explain their difference."""
    cdef double chance = 1 + 2 / sqrt(rows)
    return expected if expected / chance < probed < expected * chance else probed


cpdef double kth_value(Forecast forecast, double k) noexcept nogil:
    """The key that k rows are expected to reach."""
    cdef double share = k / max(forecast.rows, k)
    cdef double top = forecast.mean + forecast.spread * distance_at(forecast.above, share)
    cdef double bottom = forecast.mean - forecast.spread * distance_at(forecast.below, share)
    return top if forecast.by_value else max(top, -bottom)


cpdef double rows_reaching(Forecast forecast, double noise) noexcept nogil:
    """The rows whose bounds are expected to reach the cut, if their estimates have this noise."""
    cdef double least = forecast.cut - forecast.sigmas * noise
    cdef double share = share_beyond(forecast.above, forecast.spread, noise, least - forecast.mean)
    if not forecast.by_value:
        share += share_beyond(forecast.below, forecast.spread, noise, least + forecast.mean)
    return forecast.rows * min(1.0, forecast.parts * share)


cpdef double equivalent_cut(Forecast forecast, double noise, double less_noise) noexcept nogil:
    """The cut that leaves as many candidates now as the real cut would with `less_noise`.

    That look would narrow the margins, and the estimates would scatter less about their mean.
    """
    cdef double mean = forecast.mean if forecast.by_value else abs(forecast.mean)
    cdef double distance = forecast.cut - forecast.sigmas * less_noise - mean
    cdef double square = forecast.spread * forecast.spread
    distance *= sqrt((square + noise * noise) / (square + less_noise * less_noise))
    return max(forecast.cut, mean + distance + forecast.sigmas * noise)


# Before the table is read

cdef inline int64_t in_groups(double rows) noexcept nogil:
    """Round to whole groups of table rows, since part of a group takes nearly as long to sum."""
    return max(1, <int64_t>(rows / <int>GROUP + 0.5)) * GROUP


cdef inline int64_t most_rows(const Costs* costs) noexcept nogil:
    cdef double rows = min(<double>costs.inner, costs.dense / costs.table_row / 2)
    return max(1, <int64_t>rows // GROUP) * GROUP


cdef inline double cost_of_rows(const Costs* costs, int parts, double rows) noexcept nogil:
    return parts * (costs.look + rows * costs.table_row)


cpdef double dense_cost(Costs costs, int parts, int64_t queries, double rows,
                        double k) noexcept nogil:
    """What a dense product costs each query, if `queries` of them read the rows together.

    About k rows enter a top k each time that the number of rows seen doubles.
    """
    cdef double ranking = k * log2(max(rows / k, 2.0)) * costs.contender if k else 0
    cdef double reading = (costs.dense - costs.dense_arithmetic) / queries
    return parts * costs.dense_arithmetic + reading + ranking


cpdef bint worth_searching(Costs costs, int parts, double rows, double k) noexcept nogil:
    """Could a search for the k best take under half the time of computing all `rows`?"""
    cdef double least = cost_of_rows(&costs, parts, GROUP) + k * costs.matrix_row
    return 2 * least < min(costs.dense, rows * costs.matrix_row)


cpdef bint in_doubt(Costs costs, Look cheapest) noexcept nogil:
    """For a threshold, the smallest look is as good a test as a probe if it should leave little."""
    return cheapest.rows > GROUP or cheapest.candidates * costs.candidate > costs.look / 2


cpdef int64_t rows_to_probe(Costs costs, double search_cost, int64_t probed) noexcept nogil:
    """How many rows to probe, or 0. The smallest useful probe may cost twice PROBE_SHARE.

    If some have been `probed` already, a new probe must be at least twice as large.
    """
    cdef double rows = PROBE_SHARE * min(search_cost, costs.dense) / costs.probed_row
    if 2 * rows < FEWEST_PROBED:
        return 0
    rows = max(<double>FEWEST_PROBED, min(rows, <double>MOST_PROBED))
    return <int64_t>rows if rows >= 2 * probed else 0


cpdef Look look_of_size(Costs costs, Forecast forecast, int64_t rows) noexcept nogil:
    """The forecast of a look. Its cost includes screening and computing its candidates."""
    cdef double noise = noise_of_look(costs, rows), candidates = rows_reaching(forecast, noise)
    cdef double cost = cost_of_rows(&costs, forecast.parts, rows) + candidates * costs.candidate
    if costs.screens:
        cost += min(candidates, rows_reaching(forecast, costs.screen_noise)) * costs.matrix_row
    if not forecast.filter_cut or rows not in (GROUP, FILTER_ROWS):
        return Look(rows, candidates, cost, False)
    forecast.cut, forecast.mean = forecast.filter_cut, 0
    cdef double passing = max(candidates, rows_reaching(forecast, noise_of_look(costs, rows, True)))
    # To mark a row that has passed, and to find it again, takes about as long as to screen it.
    # And since a filter is loose, twice as many pass on average as for a typical query.
    cdef double saving = FILTERED_SHARE * costs.look - (4 * passing - candidates) * costs.candidate
    return Look(rows, passing if saving > 0 else candidates, cost - max(saving, 0.0), saving > 0)


cpdef Look cheapest_look(Costs costs, Forecast forecast) noexcept nogil:
    cdef Look best = look_of_size(costs, forecast, GROUP), look
    cdef int64_t rows = 2 * GROUP
    cdef double saving = FILTERED_SHARE * costs.look if forecast.filter_cut else 0  # at most
    while rows <= most_rows(&costs) and (cost_of_rows(&costs, forecast.parts, rows) - saving
                                         < best.cost):
        look = look_of_size(costs, forecast, rows)
        if look.cost < best.cost:
            best = look
        rows += in_groups(0.2 * rows)
    return best


cpdef int64_t first_look(Costs costs, int parts, Look cheapest, bint guessed, int64_t k,
                         double spent) noexcept nogil:
    """How many table rows the first look reads, or 0 if no look is worth a try.

    A `guessed` forecast may be far too pessimistic, which has two consequences. If it says that no
    look will pay, one is still tried, within the budget. And a top k takes a smaller look than it
    asks for: a far smaller one, if its few entries may well stand out from rows that look random.
    """
    cdef double rows = cheapest.rows, passes = rows * costs.table_row / costs.look
    cdef double budget = BUDGET * costs.dense - spent - k * costs.matrix_row
    if not cheapest.cost < costs.dense:
        if not guessed or k * costs.matrix_row > BUDGET * costs.dense:
            return 0
        rows = (budget / parts - costs.look) / costs.table_row
    elif guessed and k:
        rows *= 5 / passes if passes > 12 and 16 * k <= costs.inner else GUESSED_SHARE
    return min(in_groups(rows), most_rows(&costs))


cpdef Looks looks_from(Costs costs, Look first, bint guessed) noexcept nogil:
    """All the sizes at which a query may look. A guess is taken to be too small half the time."""
    cdef Looks looks
    cdef double height = log(max(most_rows(&costs) / <double>first.rows, 1.0))
    cdef double ratio = max(LOOK_RATIO, exp(height / (LOOKS - 1)))
    cdef int number
    looks.count, looks.current = min(<int>LOOKS, 1 + <int>(height / log(LOOK_RATIO))), 0
    looks.keep_first = guessed and first.rows * costs.table_row / 2 > 2 * costs.kept_sums
    for number in range(LOOKS):
        looks.rows[number] = in_groups(first.rows * pow(ratio, number)) * (number < looks.count)
        looks.candidates[number] = INFINITY if number else first.candidates
    looks.keep_first, looks.filtered = looks.keep_first and not first.filtered, first.filtered
    return looks


cpdef double negligible_margin(Costs costs) noexcept nogil:
    """Skip four low-rank directions if that widens the margin by less than this share.

    A table row narrows it by about 4 / n, and this is half of what those directions' time buys.
    """
    return 2 * costs.four_directions / (costs.table_row * costs.inner)


# A look that the queries of a group share. No second one can follow it. The cut of a top k only
# rises on the way, so it has more candidates than it would have alone.

cdef double RISING_CUT = 2.5  # times as many


cdef double candidates_repaid(const Costs* costs, int parts, const Looks* looks) noexcept nogil:
    """Sharing a look saves about a third of its cost."""
    return cost_of_rows(costs, parts, looks.rows[0]) / 3 / costs.candidate


cpdef bint pays_together(Costs costs, int parts, Looks looks, int64_t k) noexcept nogil:
    cdef double candidates = looks.candidates[0]
    if k:  # it also computes the rows that lead for a while
        candidates *= RISING_CUT
        candidates += 2 * rows_for_a_cut(costs, k) * costs.matrix_row / costs.candidate
    return costs.screens and candidates < candidates_repaid(&costs, parts, &looks)


cpdef bint stays_together(Costs costs, int parts, Looks looks, bint top, double candidates,
                          double done) noexcept nogil:
    """Is it better to go on than to start again alone, with this share of the look `done`?"""
    cdef double to_come = candidates * ((1 / sqrt(done) if top else 1 / done) - 1)
    return done < 1 / 16.0 or to_come < 4 * candidates_repaid(&costs, parts, &looks)


# After a look

cpdef double cost_of_look(Costs costs, int parts, Looks looks, int number) noexcept nogil:
    """The cost of a later look, without that of its candidates."""
    if number >= looks.count:
        return INFINITY
    return cost_of_rows(&costs, parts, looks.rows[number] - looks.keep_first * looks.rows[0])


cpdef int64_t rows_for_a_cut(Costs costs, int64_t k) noexcept nogil:
    """How many rows, taken by their bounds, usually include most of the k best."""
    return 48 + 3 * k if costs.screens else 4 + k + k // 2


cpdef int next_look(Costs costs, int parts, Looks looks, double survivors,
                    double give_up_cost) noexcept nogil:
    """The look to take next: the current one to finish with its candidates, or GIVE_UP.

    `survivors` of the candidates are expected to pass the screen.
    """
    cdef double best = looks.candidates[looks.current] * costs.candidate, cost
    cdef int choice = looks.current, number
    for number in range(looks.current + 1, looks.count):
        cost = cost_of_look(costs, parts, looks, number)
        cost += looks.candidates[number] * costs.candidate
        if cost < best:
            best, choice = cost, number
    if best + survivors * costs.matrix_row >= give_up_cost:
        return GIVE_UP
    return min(choice, looks.current + LONGEST_LEAP)


cpdef int one_more_look(Costs costs, int parts, Looks looks, Look cheapest, double spent,
                        double give_up_cost) noexcept nogil:
    """Another look for a top k that is about to give up, or GIVE_UP.

    Its cut may be low only because the last look was noisy. So it goes on to the look that exact
    products say will pay, or else as far as the budget allows.
    """
    cdef int number = looks.current + 1
    if cheapest.cost < give_up_cost and looks.rows[looks.current] < cheapest.rows:
        while number + 1 < looks.count and looks.rows[number] < cheapest.rows:
            number += 1
        return number if number < looks.count else GIVE_UP
    number = max(number, min(number + 1, looks.count - 1))
    if spent + cost_of_look(costs, parts, looks, number) < BUDGET * costs.dense:
        return number
    return GIVE_UP


# Peeling. Energies are shares of the target's. One of s equal entries stands out after about
# VOTES * s rows of the bit table. A round starts with enough for as many entries as the answer can
# have, within these limits.

cdef double VOTES = 8, FEWEST_ENTRIES = 8, MOST_ENTRIES = 24
cdef double PEELING_SHARE = 0.5  # of a dense product; one round's votes may take half of that


cpdef double cost_of_peeling(double spent, int tried, int failed) noexcept nogil:
    """What peeling is taken to cost in all, when it has cost so much and is not done.

    It is less likely to pay if it has `failed` for many of a group's queries that have `tried` it.
    """
    return spent / (PEELING_SHARE * max(0.25, 1 - failed / (tried + 1.0)))


cpdef bint progressed(double left) noexcept nogil:
    """Has a round that `left` this share of the energy found enough to try another?"""
    return left < 0.8


cdef double most_votes(const Costs* costs, int parts) noexcept nogil:
    """Only the largest three tenths of the coordinates say much."""
    return min(0.3 * costs.d, PEELING_SHARE / 2 * costs.dense / (parts * costs.bit_row))


cpdef Round first_round(Costs costs, int parts, double least_energy, double k) noexcept nogil:
    """Plan a round that seeks the k largest entries, or if k is 0, those with `least_energy`."""
    cdef double entries = k or 1 / max(least_energy, 1e-30)
    cdef double votes = VOTES * max(FEWEST_ENTRIES, min(entries, MOST_ENTRIES))
    return Round(min(votes, most_votes(&costs, parts)), least_energy, entries, 0)


cpdef double doubtful_rows(Costs costs, int parts, Round current) noexcept nogil:
    """Rows that just failed to stand out are worth trying only if that may finish the answer."""
    cdef double cost = 0.4 * current.votes * parts * costs.bit_row
    return cost / costs.matrix_row if current.votes > current.most_entries else 0


cpdef double next_votes(Costs costs, int parts, Round current, double left,
                        double subtraction, double look) noexcept nogil:
    """The next number of votes on the same target, which is about twice the last, or 0 to stop.

    `left` is the share of the energy that is still unexplained. `subtraction` and `look` are the
    costs of the alternatives: to subtract the rows that are known, and to take a look.
    """
    cdef double more = min(2 * current.votes, most_votes(&costs, parts))
    cdef double cost = (more - current.votes) * parts * costs.bit_row
    if more == current.votes or current.least_energy * current.votes > 1.5 * VOTES:
        return 0  # more votes would show nothing that matters
    if progressed(left):  # after a good round, no more than four entries are thought to hide
        left = min(left, 4 / current.most_entries)
        return more if more * left >= VOTES and cost <= subtraction else 0
    return more if current.spent + cost <= BUDGET / 2 * costs.dense and cost <= look else 0
