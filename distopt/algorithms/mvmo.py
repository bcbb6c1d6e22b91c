"""Swarm mean-variance mapping optimisation. Equation numbers are those of Londoño et al. (2022)."""

import math
from dataclasses import dataclass

import numpy as np

from distopt.core.algorithm import Algorithm
from distopt.core.arrays import Floats, Ints
from distopt.core.jit import compiled, helper
from distopt.core.scores import Scores

_SHAPE, _SECOND_SHAPE = 0, 1
_DRAWS_PER_MUTATION = 4


@dataclass(kw_only=True, eq=False)
class MVMO(Algorithm):
    """Swarm mean-variance mapping optimisation."""

    archive_size: int = 5
    independent_share: float = 0.3  # of the budget, in which each particle keeps to itself
    discard_distance: float = 0.0  # root mean square distance to the best, in the unit cube
    first_scaling: float = 1.0
    last_scaling: float = 20.0
    first_mutations: int = 0  # the most in one offspring; 0: half the variables, from 2 to 30
    last_mutations: int = 0  # 0: two fifths of the first number
    asymmetry: float = 0.2

    def setup(self) -> None:
        self.require(self.archive_size >= 2, "archive_size must be at least 2")
        self.require(0 <= self.independent_share <= 1, "independent_share must lie from 0 to 1")
        self.require(0 <= self.discard_distance <= 1, "discard_distance must lie from 0 to 1")
        self.require(min(self.first_scaling, self.last_scaling) > 0, "scalings must be positive")
        self.require(0 <= self.asymmetry < 1, "asymmetry must be at least 0 and below 1")
        self.require(
            min(self.first_mutations, self.last_mutations) >= 0, "mutations must be counts"
        )
        particles, variables = self.population, len(self.space)
        self.first_mutations = self.first_mutations or min(max(variables // 2, 2), 30)
        self.last_mutations = self.last_mutations or math.ceil(0.4 * self.first_mutations)
        # Each archive is sorted, best first. An empty place has NaN for its violation.
        self.archives = np.zeros((particles, self.archive_size, variables))
        self.archive_scores = np.full((particles, self.archive_size, 2), np.nan)
        self.shapes = np.zeros((particles, variables, 2))
        self.shapes[..., _SECOND_SHAPE] = 1.0
        self.owners = np.arange(particles)  # the particle of each offspring
        self.offspring = self.first_population()
        self.box = np.stack([self.space.lower, self.space.upper, self.space.step])
        self.best = self.generation = 0

    @property
    def independent(self) -> bool:
        return self.evaluations < self.independent_share * self.budget

    def ask(self) -> Floats:
        if self.generation == 0:
            return self.space.from_unit(self.offspring)
        progress = self.progress
        scaling = self.first_scaling + progress**2 * (self.last_scaling - self.first_scaling)
        most = round(self.first_mutations + progress * (self.last_mutations - self.first_mutations))
        most = min(max(most, 1), len(self.space))
        draws = self.rng.random((self.population, 1 + most * _DRAWS_PER_MUTATION))
        candidates = np.empty(self.offspring.shape)
        _breed(
            self.archives, self.archive_scores, self.shapes, self.owners,
            -1 if self.independent else self.best, self.generation, scaling, self.asymmetry,
            draws, self.box, self.offspring, candidates,
        )  # fmt: skip
        return candidates

    def tell(self, scores: Scores) -> None:
        self.generation += 1
        self._file(self.offspring, self.owners, scores)

    def adopt(self, candidate: Floats, score: Scores) -> None:
        self._file(self.space.to_unit(candidate)[None], self.owners[-1:].copy(), score)

    def notes(self) -> dict[str, float]:
        return {"particles": len(set(self.owners.tolist()))}

    def _file(self, unit: Floats, owners: Ints, scores: Scores) -> None:
        self.best = _update_swarm(
            self.archives, self.archive_scores, self.best, unit, owners,
            scores.objective, scores.violation, 0.0 if self.independent else self.discard_distance,
        )  # fmt: skip


@helper
def mapping(draw: float, mean: float, left: float, right: float) -> float:
    """Maps a uniform draw to a value from 0 to 1 that gathers around `mean`: eq. 16 to 18."""
    at_draw = mean * (1 - math.exp(-draw * left)) + (1 - mean) * math.exp((draw - 1) * right)
    at_zero = (1 - mean) * math.exp(-right)
    at_one = mean * (1 - math.exp(-left)) + (1 - mean)
    return at_draw + (1 - at_one + at_zero) * draw - at_zero


@helper
def _distinct_moments(archive: Floats, scores: Floats, variable: int) -> tuple[float, float]:
    count, total, squares, first = 0, 0.0, 0.0, archive[0, variable]
    for place in range(len(archive)):
        value = archive[place, variable]
        counts = not math.isnan(scores[place, 1])
        for earlier in range(place):
            counts &= archive[earlier, variable] != value
        count += counts
        total += counts * (value - first)
        squares += counts * (value - first) ** 2
    return first + total / count, squares / count - (total / count) ** 2


@compiled
def _breed(
    archives: Floats, archive_scores: Floats, shapes: Floats, owners: Ints,
    best: int, generation: int, scaling: float, asymmetry: float,
    draws: Floats, box: Floats, offspring: Floats, candidates: Floats,
) -> None:  # fmt: skip
    """Mutates the best of particle `best`, or each particle's own best if that is negative."""
    children, variables = offspring.shape
    most = draws.shape[1] // _DRAWS_PER_MUTATION
    for child in range(children):
        particle = owners[child]
        parent = particle if best < 0 else best
        for variable in range(variables):
            offspring[child, variable] = archives[parent, 0, variable]
        for mutation in range(1 + int(draws[child, 0] * most)):
            at = 1 + mutation * _DRAWS_PER_MUTATION
            cycling = (generation * children + child) % variables
            variable = int(draws[child, at] * variables) if mutation else cycling
            mean, variance = _distinct_moments(
                archives[particle], archive_scores[particle], variable
            )
            if variance > 1e-100:
                shapes[particle, variable, _SHAPE] = -math.log(variance)
            shape = shapes[particle, variable, _SHAPE] * scaling  # eq. 19
            second = shapes[particle, variable, _SECOND_SHAPE]
            if shape > 0:
                factor = 1 + 2 * asymmetry * draws[child, at + 1]
                second = second * factor if shape > second else second / factor
                shapes[particle, variable, _SECOND_SHAPE] = second
            left, right = (shape, second) if draws[child, at + 2] < 0.5 else (second, shape)
            offspring[child, variable] = mapping(draws[child, at + 3], mean, left, right)
        for variable in range(variables):
            lower, upper, step = box[0, variable], box[1, variable], box[2, variable]
            offset = offspring[child, variable] * (upper - lower + step)
            value = lower + (np.floor(offset / step) * step if step > 0 else offset)
            candidates[child, variable] = min(max(value, lower), upper)


@helper
def _beats(objective: float, violation: float, rival: Floats) -> bool:
    return bool(not violation >= rival[1] or (violation == rival[1] and objective < rival[0]))


@compiled
def _update_swarm(
    archives: Floats, archive_scores: Floats, best: int, offspring: Floats, owners: Ints,
    objective: Floats, violation: Floats, discard_distance: float,
) -> int:  # fmt: skip
    """Files offspring in their particles' archives, and returns the best particle.

    A particle near the best is discarded, and the best takes over its place in the generation.
    """
    _, size, variables = archives.shape
    for child in range(len(owners)):
        archive, scores = archives[owners[child]], archive_scores[owners[child]]
        if _beats(objective[child], violation[child], archive_scores[best, 0]):
            best = owners[child]
        place, repeated = size, False
        while place > 0 and _beats(objective[child], violation[child], scores[place - 1]):
            place -= 1
        if 0 < place < size:
            repeated = scores[place - 1, 0] == objective[child]
            repeated &= scores[place - 1, 1] == violation[child]
        if place == size or repeated:
            continue
        for later in range(size - 1, place, -1):
            scores[later, 0], scores[later, 1] = scores[later - 1, 0], scores[later - 1, 1]
            for variable in range(variables):
                archive[later, variable] = archive[later - 1, variable]
        scores[place, 0], scores[place, 1] = objective[child], violation[child]
        for variable in range(variables):
            archive[place, variable] = offspring[child, variable]
    for child in range(len(owners)):
        if discard_distance > 0 and owners[child] != best:
            squares = 0.0
            for variable in range(variables):
                squares += (archives[owners[child], 0, variable] - archives[best, 0, variable]) ** 2
            if squares < variables * discard_distance**2:
                owners[child] = best
    return best
