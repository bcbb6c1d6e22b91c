"""The efficiency ranking-based evolutionary algorithm: section 5.3 of Niu (2020)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distopt.algorithms.operators import binomial, partners
from distopt.core.pool import Pool
from distopt.core.search import Findings
from distopt.core.state import Stateful
from distopt.problems.tradeoff import Tradeoff
from distopt.solvers.efficiency.ranking import RankedSearch
from distopt.solvers.staged import require


class Erea(RankedSearch):
    """Parents and DE/rand/1/bin offspring are ranked together, and the better half lives."""

    @dataclass(frozen=True)
    class Options(Stateful):
        population: int = 30
        scale: float = 0.5
        crossover: float = 0.9

    def __init__(
        self, problem: Tradeoff, budget: int, rng: np.random.Generator, options: Options
    ) -> None:
        require(options, {"population": 4, "scale": 0, "crossover": 0}, {})
        super().__init__(problem, budget)
        self.rng, self.options = rng, options

    def step(self, pool: Pool) -> None:
        space, options, size = self.problem.space, self.options, self.options.population
        if len(self.actions) < size:
            offspring = space.from_unit(self.rng.random((size, len(space))))
        else:
            base, plus, minus = self.actions[partners(self.rng, size, 3)]
            mutants = base + options.scale * (plus - minus)
            offspring = space.snap(binomial(self.rng, self.actions, mutants, options.crossover))
        self.add(offspring, pool)
        self.keep(self.rank()[:size])

    def notes(self) -> dict[str, Any]:
        return {"efficiency": float(self.efficiency[0])}

    def findings(self) -> Findings:
        return Findings(self.notes(), {"actions": self.table()})
