"""The one door to pymoo: its algorithms as ask/tell on the unit cube, with a state to save."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.spea2 import SPEA2, SPEA2Survival
from pymoo.algorithms.soo.nonconvex import ga, pso
from pymoo.config import Config
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.termination import NoTermination

from distopt.core.algorithm import Algorithm
from distopt.core.arrays import Floats
from distopt.core.scores import Scores
from distopt.core.state import Stateful

Config.warnings["not_compiled"] = False

_HUGE = 1e100  # for a failed candidate: pymoo subtracts scores, which infinities do not survive
_POPULATIONS = ("pop", "particles", "opt")
_NUMBERS = ("n_iter", "is_initialized", "w", "c1", "c2")


class Engine(Stateful):
    def __init__(self, name: str, first: Floats, objectives: int, rng: np.random.Generator) -> None:
        self.name, self.first, self.objectives, self.rng = name, first, objectives, rng
        self._build()

    def _build(self) -> None:
        kind = {"ga": ga.GA, "pso": pso.PSO, "nsga2": NSGA2, "spea2": SPEA2}[self.name]
        # SPEA2's default survival is one object, which would carry its scaling from run to run.
        more = {"survival": SPEA2Survival(normalize=False)} if self.name == "spea2" else {}
        self._inner = kind(pop_size=len(self.first), sampling=self.first, **more)
        size = self.first.shape[1]
        problem = Problem(
            size, self.objectives, n_ieq_constr=1, xl=np.zeros(size), xu=np.ones(size)
        )
        self._inner.setup(problem, termination=NoTermination())
        self._inner.random_state = self.rng

    def ask(self) -> Floats:
        self._asked = self._inner.ask()
        if self._asked is None:  # every offspring was a copy of a member
            self._asked = Population.new(X=self.rng.random(self.first.shape))
        return self._asked.get("X")

    def tell(self, objectives: Floats, violation: Floats) -> None:
        self._asked.set(F=objectives.clip(-_HUGE, _HUGE), G=violation.clip(0, _HUGE)[:, None])
        with np.errstate(all="ignore"):
            self._inner.tell(infills=self._asked)

    def replace_worst(self, unit: Floats, score: Scores) -> None:
        members = self._inner.pop
        worst = members[Scores(members.get("F")[:, 0], members.get("G")[:, 0]).order()[-1]]
        newcomer = Population.new(
            X=unit[None],
            F=score.objective.clip(-_HUGE, _HUGE)[None],
            G=score.violation.clip(0, _HUGE)[None],
        )
        members[members.tolist().index(worst)] = newcomer[0]

    def __getstate__(self) -> dict[str, Any]:
        inner = vars(self._inner)
        populations = {
            name: [
                {"X": one.X, "F": one.F, "G": one.G}
                | {
                    key: item
                    for key, item in one.data.items()
                    if isinstance(item, Real | np.ndarray)
                }
                for one in inner[name]
            ]
            for name in _POPULATIONS
            if inner.get(name) is not None
        }
        own = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        numbers = {name: inner[name] for name in _NUMBERS if name in inner}
        return own | {"populations": populations, "numbers": numbers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        populations, numbers = state.pop("populations"), state.pop("numbers")
        vars(self).update(state)
        self._build()
        vars(self._inner).update(numbers)
        for name, saved in populations.items():
            members = Population.empty(len(saved))
            for member, values in zip(members, saved, strict=True):
                member.set_by_dict(**values)
            setattr(self._inner, name, members)


@dataclass(kw_only=True, eq=False)
class _Borrowed(Algorithm):
    name: ClassVar[str]

    def setup(self) -> None:
        self.require(self.population >= 4, "population must be at least 4")
        self.engine = Engine(self.name, self.first_population(), 1, self.rng)

    def ask(self) -> Floats:
        return self.space.from_unit(self.engine.ask())

    def tell(self, scores: Scores) -> None:
        self.engine.tell(scores.objective[:, None], scores.violation)

    def adopt(self, candidate: Floats, score: Scores) -> None:
        self.engine.replace_worst(self.space.to_unit(candidate), score)


@dataclass(kw_only=True, eq=False)
class GA(_Borrowed):
    """The real-coded genetic algorithm, with pymoo's defaults."""

    population: int = 100
    name: ClassVar[str] = "ga"


@dataclass(kw_only=True, eq=False)
class PSO(_Borrowed):
    """The adaptive particle swarm, with pymoo's defaults."""

    population: int = 25
    name: ClassVar[str] = "pso"
