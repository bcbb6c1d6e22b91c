"""A sweep solves many periods on the pool, each on its own. It can be saved at any period."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from distopt.core.arrays import Bools, Complexes, Floats, Ints
from distopt.core.blas import one_blas_thread
from distopt.core.state import Stateful
from distopt.opf.interior.method import Iterate
from distopt.opf.interior.solver import Optimum, PeriodOpf, Task
from distopt.opf.interior.system import System
from distopt.problems.dispatch.security import Screening, Security
from distopt.solvers.relax.conceding import concede
from distopt.solvers.relax.large_securing import LargeRound
from distopt.solvers.relax.securing import Aim, Round, Watch

# Far above any solved period's merit, and yet finite, so that a day can be compared with another.
UNSOLVED = 1e6
# What breaking a limit adds to a period's merit, however slightly it is broken.
_BROKEN, _UNSAFE_STATE = 1.0, 0.1


class Question(Protocol):
    """What else a worker is to find out, while it has a period's factors at hand."""

    def __call__(self, system: System, at: Iterate, task: Task) -> Any: ...


class Errand(NamedTuple):
    tasks: list[Task]
    question: Question | None = None
    concede: bool = False  # find out which limits cannot be met
    watches: list[Watch] | None = None  # one for each task, to make it safe when disturbed
    aim: Aim | None = None


class Secured(NamedTuple):
    period: int
    watch: Watch
    screening: Screening | None  # the last, once the rounds have ended


class PeriodWorker:
    """Workers keep this, and with it the network. It remembers nothing of earlier errands."""

    def __init__(self, opf: PeriodOpf, security: Security | None) -> None:
        self.opf, self.security = opf, security

    def __call__(self, errand: Errand) -> list[tuple[Any, Any]]:
        with one_blas_thread():
            if errand.watches and errand.aim:
                pairs = zip(errand.tasks, errand.watches, strict=True)
                return [self._secure(task, watch, errand.aim) for task, watch in pairs]
            if errand.concede:
                return [concede(self.opf, task) for task in errand.tasks]
            return [self._solve(task, errand.question) for task in errand.tasks]

    def _secure(self, task: Task, watch: Watch, aim: Aim) -> tuple[Optimum | None, Secured]:
        """All rounds where they are quick, and otherwise one, so that a run can pause between."""
        assert self.security is not None
        last, kind = None, LargeRound if self.security.screens_dearly else Round
        while True:
            one = kind(self.opf, self.security, task, watch, aim)
            optimum, screening = one.run()
            last, watch = optimum or last, one.watch
            if optimum is None or watch.ended or one.pauses:
                return last, Secured(task.period, watch, None if optimum else screening)
            task = task._replace(start=optimum.values)

    def _solve(self, task: Task, question: Question | None) -> tuple[Optimum, Any]:
        with self.opf.solved(task) as (optimum, system, at):
            return optimum, question(system, at, task) if question and optimum.solved else None


class Optima(Stateful):
    """A day of optima as arrays with a row for each period."""

    def __init__(self, values: Floats) -> None:
        """A period that is never solved keeps these values, and counts for nothing."""
        self.values = np.array(values)
        self.slope = np.zeros(values.shape)
        self.merit, self.objective, self.losses = np.zeros((3, len(values)))
        self.feasible = np.zeros(len(values), bool)
        self.watches: dict[int, Watch] = {}  # by period, in a secure study
        self.passed: dict[int, Ints] = {}  # the limits, in the periods that pass any

    @property
    def solved(self) -> Bools:
        return self.merit < UNSOLVED

    def put(self, optimum: Optimum) -> None:
        period = optimum.period
        self.values[period], self.slope[period] = optimum.values, optimum.slope
        self.merit[period] = min(optimum.merit + (0.0 if optimum.feasible else _BROKEN), UNSOLVED)
        self.objective[period], self.losses[period] = optimum.objective, optimum.losses
        self.feasible[period] = optimum.feasible
        self.passed.pop(period, None)
        if len(optimum.passed):
            self.passed[period] = optimum.passed

    def unsafe_in(self, period: int) -> int:
        """How many states are unsafe, and not given up."""
        return len(self.watches[period].unsafe) if period in self.watches else 0

    def put_watch(self, period: int, watch: Watch) -> None:
        self.watches[period] = watch
        if watch.ended and len(watch.unsafe):
            self.merit[period] += (_UNSAFE_STATE + watch.unsafe).sum()
            self.feasible[period] = False

    def take(self, other: "Optima", periods: Bools) -> None:
        for name in ("values", "slope", "merit", "objective", "losses", "feasible"):
            getattr(self, name)[periods] = getattr(other, name)[periods]
        self.watches |= {at: watch for at, watch in other.watches.items() if periods[at]}
        self.passed = {at: limits for at, limits in self.passed.items() if not periods[at]}
        self.passed |= {at: limits for at, limits in other.passed.items() if periods[at]}


class Sweep(Stateful):
    def __init__(self, optima: Optima, periods: Bools, answers: tuple[int, ...]) -> None:
        self.answers = np.zeros((len(periods), *answers))
        self.optima, self.waiting, self.size = optima, periods.copy(), int(periods.sum())
        self.conceded: dict[int, Ints] = {}
        self.voltages: dict[int, Complexes] = {}  # of the periods that pass a limit, or miss one

    def batches(self, size: int) -> Iterator[list[int]]:
        waiting = np.flatnonzero(self.waiting).tolist()
        return (waiting[first : first + size] for first in range(0, len(waiting), size))
