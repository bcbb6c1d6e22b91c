"""Classic differential evolution (Storn and Price 1997)."""

from dataclasses import dataclass

from distopt.algorithms.operators import Evolution, binomial
from distopt.core.arrays import Floats


@dataclass(kw_only=True, eq=False)
class DE(Evolution):
    """DE/rand/1/bin."""

    population: int = 50
    scale: float = 0.5
    crossover: float = 0.9

    def setup(self) -> None:
        super().setup()
        self.require(0 < self.scale <= 2, "scale must be above 0 and at most 2")
        self.require_rates("crossover")

    def breed(self) -> Floats:
        base, plus, minus = self.others(3)
        return binomial(self.rng, self.members, base + self.scale * (plus - minus), self.crossover)
