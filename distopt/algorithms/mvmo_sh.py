"""MVMO-SH (Rueda and Erlich 2013), the form of the competitions, without its local search."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distopt.algorithms.mapping import OBJECTIVE, VIOLATION
from distopt.algorithms.mvmo import MVMO
from distopt.core.arrays import Bools, Floats, Ints

_LEAST_GOOD = 3  # the crossover's parents


@dataclass(kw_only=True, eq=False)
class MVMOSH(MVMO):
    """Good particles breed from their own best, and bad ones from a crossover of three good."""

    population: int = 20
    independent_share: float = 0.0
    archive_size: int = 5
    first_scaling: float = 1.0
    last_scaling: float = 2.0
    last_mutations: int = 1
    asymmetry: float = 0.05
    neighbour_share: float = 0.0
    first_good_share: float = 0.7  # of the particles
    last_good_share: float = 0.2
    scales_both_shapes: ClassVar[bool] = True

    def setup(self) -> None:
        super().setup()
        self.require(self.population > _LEAST_GOOD, "population must be at least 4")
        shares = (self.first_good_share, self.last_good_share)
        self.require(min(shares) >= 0 and max(shares) <= 1, "good shares must lie from 0 to 1")

    def choose_parents(self) -> tuple[Floats, Bools]:
        parents = self.archives[self.owners, 0]
        if self.independent:
            return parents, np.zeros(self.population, bool)
        good = self.good_particles()
        is_bad = np.ones(self.population, bool)
        is_bad[good] = False
        crossed = is_bad[self.owners]
        parents[crossed] = self.multi_parent_crossover(good, int(crossed.sum()))
        return parents, crossed

    def good_particles(self) -> Ints:
        """Best first. Their share of the swarm falls in step with the budget."""
        fall = self.progress * (self.first_good_share - self.last_good_share)
        count = max(round(self.population * (self.first_good_share - fall)), _LEAST_GOOD)
        own_best = self.archive_scores[:, 0]
        return np.lexsort((own_best[:, OBJECTIVE], own_best[:, VIOLATION]))[:count]

    def multi_parent_crossover(self, good: Ints, count: int) -> Floats:
        """x_RG + beta (x_GB - x_LG), of a random good particle, the best, and the last good one.

        Each variable draws its own beta = 2 (U - shift), from the part that keeps it in the cube.
        """
        x_gb = self.archives[good[0], 0]
        x_lg = self.archives[good[-1], 0]
        x_rg = self.archives[good[self.rng.integers(1, len(good) - 1, count)], 0]
        shift = 0.5 * (1 - 0.99 * self.progress**2)
        backmost = (x_rg - 2 * shift * (x_gb - x_lg)).clip(0, 1)
        foremost = (x_rg + 2 * (1 - shift) * (x_gb - x_lg)).clip(0, 1)
        return np.asarray(backmost + self.rng.random(x_rg.shape) * (foremost - backmost))
