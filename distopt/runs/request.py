"""All that decides a run's result, beside its study."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from distopt.core.errors import InputError, suggest
from distopt.core.state import Stateful

CODINGS = ("spans", "plain")
STARTS = ("random", "relaxation")


@dataclass(frozen=True)
class Request(Stateful):
    algorithm: str
    evaluations: int
    seed: int = 1
    options: dict[str, Any] = field(default_factory=dict)
    scenario: int | None = None
    coding: str = "spans"
    start: str = "random"
    gap: bool = False
    islands: int = 1
    migration_interval: int = 50
    time_limit: float | None = None

    def __post_init__(self) -> None:
        for name in ("evaluations", "seed", "scenario", "islands", "migration_interval"):
            if name != "scenario" or self.scenario is not None:
                least = 0 if name == "seed" else 1
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        for name, choices in (("coding", CODINGS), ("start", STARTS)):
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"There is no {name} '{value}'. {suggest(str(value), choices)}")
        limit: object = self.time_limit
        if limit is not None and not (isinstance(limit, Real) and 0 < float(limit) < math.inf):
            raise InputError(f"time_limit must be a positive number of seconds, not {limit!r}.")
        if self.evaluations < self.islands:
            raise InputError("Every island needs an evaluation: raise --evaluations.")


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
