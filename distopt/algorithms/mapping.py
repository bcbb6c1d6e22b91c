"""The compiled steps of MVMO. Symbols and equation numbers are those of Londoño et al. (2022)."""

import math
from typing import NamedTuple

import numpy as np

from distopt.core.arrays import Bools, Floats, Ints
from distopt.core.jit import compiled, helper

OBJECTIVE, VIOLATION = range(2)  # an archived point's scores
SHAPE, SECOND_SHAPE = range(2)
# The uniform draws of one mutation: which variable, how far the second shape moves, which side
# it takes, how much f_s is raised, and the x* that is mapped.
_WHICH, _GROWTH, _SIDE, _RAISE, _X_STAR, DRAWS_PER_MUTATION = range(6)


class Swarm(NamedTuple):
    """All in the unit cube. Archives are sorted, best first; an empty place has NaN scores."""

    archives: Floats  # (particle, place, variable)
    scores: Floats  # (particle, place, objective or violation)
    shapes: Floats  # (particle, variable, shape or second shape)


class Rules(NamedTuple):
    """How one generation mutates."""

    generation: int
    f_s: float  # the scaling factor of eq. 19
    delta_d: float  # how fast the second shape d follows the first
    scales_both: bool  # MVMO-SH: f_s, raised at random, multiplies both shapes
    neighbour_share: float  # of the children, whose m variables lie side by side


@helper
def _h(mean: float, s_1: float, s_2: float, x: float) -> float:
    """Eq. 18."""
    return mean * (1 - math.exp(-x * s_1)) + (1 - mean) * math.exp(-(1 - x) * s_2)


@compiled
def mapping(x_star: float, mean: float, s_1: float, s_2: float) -> float:
    """Eq. 16 and 17: maps a uniform draw to a value from 0 to 1 that gathers around `mean`."""
    h_x = _h(mean, s_1, s_2, x_star)
    h_0 = _h(mean, s_1, s_2, 0.0)
    h_1 = _h(mean, s_1, s_2, 1.0)
    return h_x + (1 - h_1 + h_0) * x_star - h_0


@helper
def _mean_and_variance(swarm: Swarm, particle: int, variable: int) -> tuple[float, float]:
    """Of the distinct values in the particle's archive."""
    values = swarm.archives[particle, :, variable]
    count, total, squares = 0, 0.0, 0.0
    for place in range(len(values)):
        is_new = not math.isnan(swarm.scores[particle, place, VIOLATION])
        for earlier in range(place):
            is_new &= values[earlier] != values[place]
        offset = values[place] - values[0] if is_new else 0.0
        count += 1 if is_new else 0
        total += offset
        squares += offset**2
    return values[0] + total / count, squares / count - (total / count) ** 2


@helper
def _shape_factors(shapes: Floats, v: float, rules: Rules, draws: Floats) -> tuple[float, float]:
    """s_1 and s_2, from the variance v. Updates the variable's two remembered shapes."""
    if v > 1e-100:  # otherwise the last shape is kept
        shapes[SHAPE] = -math.log(v)
    s = shapes[SHAPE] if rules.scales_both else shapes[SHAPE] * rules.f_s  # eq. 19
    d = shapes[SECOND_SHAPE]
    if s > 0:  # the second shape steps towards the first
        factor = 1 + 2 * rules.delta_d * draws[_GROWTH]
        d = d * factor if s > d else d / factor
        shapes[SECOND_SHAPE] = d
    if rules.scales_both:
        f_s = rules.f_s * (1 + draws[_RAISE]) if s > 0 else 0.0
        s, d = s * f_s, d * f_s
    return (s, d) if draws[_SIDE] < 0.5 else (d, s)


@compiled
def mutate(
    swarm: Swarm, rules: Rules, owners: Ints, crossed: Bools, draws: Floats, offspring: Floats
) -> None:
    """Section 3.4: maps m variables of each child, which comes in as a copy of its parent.

    A child's first draw gives m, and the draws of each mutation follow. The mapping gathers around
    the mean of the particle's archive, or, for a `crossed` child, around the child's own value.
    """
    children, variables = offspring.shape
    most = draws.shape[1] // DRAWS_PER_MUTATION
    stride = max(variables // children, 1)
    for child in range(children):
        particle = owners[child]
        m = 1 + int(draws[child, 0] * most)
        first = rules.generation + child * stride  # goes round, so that each variable has its turn
        spare_draw = draws[child, 1 + _WHICH]  # the first variable needs none
        takes_neighbours = spare_draw < rules.neighbour_share
        for mutation in range(m):
            own_draws = draws[child, 1 + mutation * DRAWS_PER_MUTATION :]
            if mutation == 0 or takes_neighbours:
                i = (first + mutation) % variables
            else:
                i = int(own_draws[_WHICH] * variables)
            mean, v = _mean_and_variance(swarm, particle, i)
            if crossed[child]:
                mean = offspring[child, i]
            s_1, s_2 = _shape_factors(swarm.shapes[particle, i], v, rules, own_draws)
            offspring[child, i] = mapping(own_draws[_X_STAR], mean, s_1, s_2)


@compiled
def from_unit(unit: Floats, box: Floats, candidates: Floats) -> None:
    """As `Space.from_unit`, but compiled. `box` holds the lower and upper bounds and the steps."""
    for row in range(len(unit)):
        for variable in range(unit.shape[1]):
            lower, upper, step = box[0, variable], box[1, variable], box[2, variable]
            offset = unit[row, variable] * (upper - lower + step)
            value = lower + (np.floor(offset / step) * step if step > 0 else offset)
            candidates[row, variable] = min(max(value, lower), upper)


@helper
def _beats(objective: float, violation: float, rival: Floats) -> bool:
    if violation == rival[VIOLATION]:
        return bool(objective < rival[OBJECTIVE])
    return bool(not violation >= rival[VIOLATION])  # true against an empty place


@helper
def _copy(source: Floats, target: Floats) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@helper
def _insert(swarm: Swarm, particle: int, point: Floats, objective: float, violation: float) -> None:
    """Into the particle's archive, unless it is too poor or repeats the scores of another."""
    archive, scores = swarm.archives[particle], swarm.scores[particle]
    place = len(archive)
    while place > 0 and _beats(objective, violation, scores[place - 1]):
        place -= 1
    if place == len(archive):
        return
    above = scores[max(place - 1, 0)]
    if place > 0 and above[OBJECTIVE] == objective and above[VIOLATION] == violation:
        return
    for later in range(len(archive) - 1, place, -1):
        _copy(scores[later - 1], scores[later])
        _copy(archive[later - 1], archive[later])
    scores[place, OBJECTIVE] = objective
    scores[place, VIOLATION] = violation
    _copy(point, archive[place])


@compiled
def update_archives(
    swarm: Swarm, best: int, offspring: Floats, owners: Ints, objective: Floats, violation: Floats
) -> int:
    """Section 3.3: files offspring in their particles' archives, and returns the best particle."""
    for child in range(len(owners)):
        if _beats(objective[child], violation[child], swarm.scores[best, 0]):
            best = owners[child]
        _insert(swarm, owners[child], offspring[child], objective[child], violation[child])
    return best


@compiled
def discard_near_best(archives: Floats, best: int, owners: Ints, distance: float) -> None:
    """Section 3.5: a particle near the best is discarded, and the best breeds in its place."""
    variables = archives.shape[2]
    for child in range(len(owners)):
        squares = 0.0
        for variable in range(variables):
            squares += (archives[owners[child], 0, variable] - archives[best, 0, variable]) ** 2
        if squares < variables * distance**2:
            owners[child] = best
