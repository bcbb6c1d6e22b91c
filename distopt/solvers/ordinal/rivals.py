"""The searches that the ordinal papers compare with. Each scores every candidate exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distopt.core.arrays import Floats
from distopt.core.pool import Pool
from distopt.core.scores import Scores
from distopt.core.search import Search
from distopt.core.state import Stateful
from distopt.problems.exact import ExactProblem
from distopt.solvers.staged import require


class RandomChoice(Search):
    """Random placement: sites and sizes drawn blind, and cut down to the budget."""

    @dataclass(frozen=True)
    class Options(Stateful):
        pass

    def __init__(
        self, problem: ExactProblem, budget: int, rng: np.random.Generator, options: Any
    ) -> None:
        super().__init__(problem, budget)
        self.problem, self.rng, self.options = problem, rng, options

    def draw(self, count: int) -> Floats:
        return self.problem.choices.from_unit(self.rng.random((count, len(self.problem.choices))))

    def score(self, choices: Floats, pool: Pool) -> tuple[Floats, Scores]:
        choices, candidates = self.problem.complete(
            choices[: self.budget - self.evaluations], self.rng, pool
        )
        solved = self.problem.solve_until(self.deadline, candidates, pool)
        choices, candidates = choices[: len(solved)], candidates[: len(solved)]
        scores = self.problem.scores(candidates, solved)
        self.evaluations += len(choices)
        self.archive.add(candidates, scores)
        return choices, scores

    def step(self, pool: Pool) -> None:
        self.score(self.draw(4), pool)


class TabuSearch(RandomChoice):
    """Moves to the best of some random neighbours, unless a control that it moves is tabu."""

    @dataclass(frozen=True)
    class Options(Stateful):
        neighbours: int = 10
        tenure: int = 5

    def __init__(
        self, problem: ExactProblem, budget: int, rng: np.random.Generator, options: Options
    ) -> None:
        require(options, {"neighbours": 1, "tenure": 0}, {})
        super().__init__(problem, budget, rng, options)
        self.here = self.draw(1)[0]
        self.free_from, self.moves = np.zeros(len(self.here)), 0

    def step(self, pool: Pool) -> None:
        rng, count, space = self.rng, self.options.neighbours, self.problem.choices
        if not self.evaluations:
            choices, scores = self.score(self.draw(count), pool)
            self.here = choices[scores.order()[0]]
            return
        around = np.tile(self.here, (count, 1))
        for row in around:
            for control in rng.permutation(len(row))[: rng.integers(1, 3)]:
                longest = max(space.upper[control] // 8, 2)
                step = rng.choice([-1, 1]) * rng.integers(1, longest + 1)
                row[control] += step if 0 <= row[control] + step <= space.upper[control] else -step
        record = self.archive.scores[0]
        choices, scores = self.score(space.snap(around), pool)
        moved = choices != self.here
        allowed = ~(moved & (self.free_from > self.moves)).any(axis=1) | scores.beats(record)
        self.moves += 1
        for best in scores.order()[allowed[scores.order()]][:1]:
            self.here = choices[best]
            self.free_from[moved[best]] = self.moves + self.options.tenure


class BinaryGA(RandomChoice):
    """Binary coding, roulette selection and two-point crossover, with the settings of Lee et al."""

    @dataclass(frozen=True)
    class Options(Stateful):
        population: int = 30
        crossover: float = 0.7
        mutation: float = 0.02

    def __init__(
        self, problem: ExactProblem, budget: int, rng: np.random.Generator, options: Options
    ) -> None:
        require(options, {"population": 2, "crossover": 0, "mutation": 0}, {})
        super().__init__(problem, budget, rng, options)
        self.members, self.scores = self.draw(options.population), Scores.failed(0)
        lengths = np.ceil(np.log2(problem.choices.upper + 1)).astype(np.int64)
        self.owner = np.repeat(np.arange(len(lengths)), lengths)
        self.place = np.concatenate([np.arange(length)[::-1] for length in lengths])

    def step(self, pool: Pool) -> None:
        if not self.evaluations:
            self.members, self.scores = self.score(self.members, pool)
            return
        rng, size = self.rng, self.options.population
        # The wheel is cut by rank: losses differ too little for their values to select anything.
        shares = np.arange(len(self.members), 0, -1)
        parents = self.members[rng.choice(self.scores.order(), (2, size), p=shares / shares.sum())]
        first, second = (parents.astype(np.int64)[..., self.owner] >> self.place) & 1
        cuts, at = (
            np.sort(rng.integers(len(self.owner) + 1, size=(2, size, 1)), axis=0),
            np.arange(len(self.owner)),
        )
        crossed = (
            (rng.random((size, 1)) < self.options.crossover) & (cuts[0] <= at) & (at < cuts[1])
        )
        bits = np.where(crossed, second, first) ^ (rng.random(first.shape) < self.options.mutation)
        children = np.add.reduceat(
            bits << self.place, np.flatnonzero(np.diff(self.owner, prepend=-1)), axis=1
        )
        elite = self.scores.order()[:1]
        children, scores = self.score(self.problem.choices.snap(children.astype(np.float64)), pool)
        self.members, self.scores = (
            np.vstack([children, self.members[elite]]),
            scores.join(self.scores[elite]),
        )
