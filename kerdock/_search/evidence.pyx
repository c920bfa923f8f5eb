"""Gathers what the plan knows of a query's values.

Before the table is read, that is the profile which the build has learnt, and a probe: the exact
products of a few evenly spaced rows. Neither depends on the rotation, so no look's size does.
After a look, it is also the number of bounds that reach the cut.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from kerdock._core cimport Entry, sort
from kerdock._search cimport plan
from kerdock._search.allowed cimport list_spread
from kerdock._search.candidates cimport count_reaching, cut_of
from kerdock._search.margins cimport FIRST_LOOK, per_unit, sigmas
from kerdock._search.metrics cimport full_product, least_score
from kerdock._search.rows cimport multiply_listed
from kerdock._search.terms cimport table_part_needed
from kerdock._search.types cimport Costs, Design, Forecast, Looks, Profile, Shard, shard_at

cdef int64_t TWINS = 3
cdef double MOST_COSINE = 0.7  # a tangent at more would cost the other rows too much


cdef inline int larger_part(const Query* query) noexcept nogil:
    return query.x.parts == 2 and query.target.parts[1].norm > query.target.parts[0].norm


cdef inline double unit_of(const Query* query) noexcept nogil:
    """A forecast's unit: a typical candidate's radius, times the norm that the table estimates."""
    cdef double norm = query.target.norm * max(query.target.parts[larger_part(query)].norm, 1e-20)
    return query.index.mean_norm * query.index.design.profile.radius * norm


cdef double mean_of_known_terms(const Query* query) noexcept nogil:
    """The mean over all rows of the bias and the low-rank part."""
    cdef const Design* design = query.index.design
    cdef double mean = 0
    cdef int64_t j
    for j in range(design.rank):
        mean += query.target.parts[larger_part(query)].coefficients[j] * design.centre[j]
    return (query.index.mean_bias + mean * query.target.norm) / unit_of(query)


cdef void set_cut(Query* query, double cut) noexcept nogil:
    """Set the forecast's cut, the cosine at which margins should be tightest, and their width."""
    cdef Forecast* forecast = &query.forecast
    cdef double mean = mean_of_known_terms(query)
    cdef double cosine = query.index.design.profile.rest_share * (
        cut - (mean if forecast.by_value else fabs(mean))
    )
    cosine = min(cosine, MOST_COSINE) / sqrt(forecast.parts) if cosine > 0 else 0
    forecast.cut, query.scan.cosine = cut, cosine
    forecast.sigmas = sigmas(query, FIRST_LOOK) * sqrt(forecast.parts * (1 - cosine * cosine))


cdef void expect_cut(Query* query) noexcept nogil:
    """Forecast the cut. If rows stood in for queries, allow for the few twins that rows have."""
    cdef double cut = least_score(query, query.collector.typical) / unit_of(query)
    cdef int64_t twins = TWINS if query.index.design.profile.guessed else 0
    if query.collector.k:
        cut = max(cut, plan.kth_value(query.forecast, query.collector.k + twins))
    set_cut(query, cut)


cdef void forecast(Query* query) noexcept nogil:
    """Forecast the query's values from the profile alone."""
    cdef const Profile* profile = &query.index.design.profile
    cdef Forecast* forecast = &query.forecast
    cdef double largest
    memcpy(forecast.above, profile.above, sizeof(profile.above))
    memcpy(forecast.below, profile.below, sizeof(profile.below))
    forecast.mean, forecast.spread = mean_of_known_terms(query), profile.spread
    forecast.rows, forecast.parts = query.sets.open_count, query.x.parts
    # The costs are those of all positions, though a look skips those before the first.
    forecast.rows *= <double>query.index.positions / (query.index.positions - query.sets.first)
    forecast.by_value, forecast.filter_cut = query.collector.by_value, 0
    expect_cut(query)
    if query.index.shards.excess and not query.collector.k and not query.collector.eps:
        largest = query.index.max_norm * query.target.norm / unit_of(query)
        forecast.filter_cut = largest * table_part_needed(query, forecast.cut / largest)


cdef bint probe(Query* query, double search_cost) noexcept nogil:
    """Measure the values' mean and spread, unless that is too dear for such a search.

    The outer eighth of the values is left out, since a few entries may stand out by any amount.
    The rows stay open.
    """
    cdef int64_t* positions = query.threads.positions
    cdef Entry* values = query.threads.candidates
    cdef int64_t wanted = plan.rows_to_probe(query.index.costs, search_cost, query.stats.probed)
    cdef int64_t count = list_spread(&query.sets, query.index, wanted, positions), i
    cdef int64_t outer = (count + 8) // 16, inner = count - 2 * outer
    cdef double mean = 0, deviation = 0, score
    cdef int part = larger_part(query)
    cdef const Shard* shard
    if not outer or not multiply_listed(query, count):
        return False
    query.stats.probed += count
    for i in range(count):
        shard = shard_at(query.index, positions[i])
        score = full_product(query, shard, positions[i], query.threads.products[part * count + i],
                             part)
        score -= query.x.at_mean if query.index.design.metric else 0
        values[i].key, values[i].index = score / unit_of(query), i
    sort(values, count)
    for i in range(outer, outer + inner):
        mean += values[i].key / inner
    for i in range(outer, outer + inner):
        deviation += fabs(values[i].key - mean) / inner
    if deviation < INFINITY:
        query.forecast.mean = mean
        query.forecast.spread = plan.likely_spread(query.index.design.profile.spread, deviation,
                                                   count)
    expect_cut(query)
    return True


cdef bint unlike_the_profile(const Query* query) noexcept nogil:
    """Has the probe found that most of x lies in directions which the rows hardly have?"""
    return query.forecast.spread < query.index.design.profile.spread / 2


cdef void count_candidates(Query* query) noexcept nogil:
    """Count this look's candidates, and forecast those of each later look that may be cheaper."""
    cdef const Costs* costs = &query.index.costs
    cdef Looks* looks = &query.looks
    cdef double now = plan.noise_of_look(costs[0], looks.rows[looks.current]), later, lift, cost
    cdef double noise = query.scan.noise / (unit_of(query) * per_unit(query) * sqrt(query.x.parts))
    cdef int number
    noise *= query.index.design.profile.radius
    set_cut(query, least_score(query, query.collector.typical) / unit_of(query))
    # A bound rises more slowly than its estimate, since the margin is a tangent.
    cdef double slope = 1 + query.forecast.sigmas * noise * query.scan.cosine
    looks.candidates[looks.current] = count_reaching(query, cut_of(query))
    cdef double best = looks.candidates[looks.current] * costs.candidate
    for number in range(looks.current + 1, looks.count):
        cost = plan.cost_of_look(costs[0], query.x.parts, looks[0], number)
        looks.candidates[number] = INFINITY
        if cost < min(best, costs.dense):
            later = noise * plan.noise_of_look(costs[0], looks.rows[number]) / now
            lift = plan.equivalent_cut(query.forecast, noise, later) - query.forecast.cut
            lift *= unit_of(query) * per_unit(query) / slope
            looks.candidates[number] = count_reaching(query, cut_of(query) + lift)
            best = min(best, cost + looks.candidates[number] * costs.candidate)
