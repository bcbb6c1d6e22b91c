"""Mends the states that whole positions leave unsafe, where every change must be screened.

Only the devices that bear on those states are surveyed. One remedy often needs another, so the
search goes on from a day that failed, and the best day takes whichever periods gain.
"""

from collections.abc import Callable
from copy import deepcopy

import numpy as np

from distopt.core.arrays import Bools, Floats, Ints
from distopt.core.state import Stateful
from distopt.solvers.relax.securing import Aim
from distopt.solvers.relax.sparse import SparseSearch
from distopt.solvers.relax.surveys import REACH, Catalogue
from distopt.solvers.relax.sweeps import Optima

_PER_LIMIT, _MOST_DEVICES, _MOST_PAIRS = 3, 40, 30
# What a change must gain in merit, and one that undoes an earlier remedy.
_WORTH_A_SCREENING, _WORTH_GOING_BACK = 5e-3, 0.2
_FEW_PERIODS = 6  # more of them afford only half as many sets of remedies


class SecureSparseSearch(SparseSearch):
    """It has no first day and no refinement of losses, since each would need a screening."""

    rounding_groups = 4
    mending: "Mending | None" = None

    def stages(self) -> dict[str, Callable[[], str]]:
        own = {"mending": self._mending, "trying remedies": self._trying_remedies}
        return super().stages() | own

    def _first_day(self) -> str:
        return super()._first_day() if self.whole else "coupling"

    def _survey(self) -> str:
        return "mending" if self.bench.mendable.any() else "done"

    def _mending(self) -> str:
        bench = self.bench
        mending = self.mending or Mending(deepcopy(self._best), bench.stepped, self.catalogue)
        day, positions = mending.day, bench.positions(mending.day)
        units = mending.remedies(bench.relaxed.feasible & ~day.feasible)
        most = self.patience // (2 if len(positions) <= _FEW_PERIODS else 4)
        if self.surveys >= most or not len(units) or not self.affords(units):
            return "done"
        answers = mending.discouraged(units, self.survey_at(day, units, bench.sound))
        slope = day.slope[:, bench.stepped]
        self.descent.learn(units, np.ones(len(positions), bool), answers, slope)
        self.plan, moved = self.descent.propose(positions, bench.rules, len(units))
        self.mending, self.surveys = mending, self.surveys + 1
        return "trying remedies" if moved else "done"

    def _trying_remedies(self) -> str:
        bench, mending = self.bench, self.mending
        assert mending is not None
        mending.go_to(bench.solve_changes(self.plan, mending.day, aim=Aim.DRAFT))
        bench.keep_gains(mending.day)
        return "mending" if bench.mendable.any() and mending.day.solved.all() else "done"


class Mending(Stateful):
    def __init__(self, day: Optima, stepped: Ints, catalogue: Catalogue) -> None:
        self.day, self.stepped, self.catalogue = day, stepped, catalogue
        self._last_step = np.zeros((len(day.merit), len(stepped)))  # its sign

    def go_to(self, day: Optima) -> None:
        step = np.sign(day.values - self.day.values)[:, self.stepped]
        self._last_step = np.where(step == 0, self._last_step, step)
        self.day = day

    def remedies(self, periods: Bools) -> Ints:
        """The devices that bear most on these periods' broken limits, and their closest pairs."""
        day, catalogue, votes = self.day, self.catalogue, np.zeros(len(self.stepped))
        for period in np.flatnonzero(periods).tolist():
            watch = day.watches[period]
            broken = watch.matrix @ day.values[period] > watch.bound
            slopes = list(watch.matrix[broken & np.isin(watch.states, watch.lost)])
            if period in day.passed:
                slopes.append(day.slope[period])
            for slope in (np.abs(each[self.stepped]) for each in slopes):
                strongest = np.argsort(-slope, kind="stable")[:_PER_LIMIT]
                votes[strongest] += slope[strongest] / max(slope.max(), 1e-12)
        devices = np.argsort(-votes, kind="stable")[: min(_MOST_DEVICES, np.count_nonzero(votes))]
        pairs = np.setdiff1d(catalogue.units_with(devices), devices)
        closest = np.argsort(-np.abs(catalogue.correlation[pairs]), kind="stable")
        pairs = pairs[closest[:_MOST_PAIRS]]
        return np.unique(np.concatenate([devices, pairs, catalogue.devices[pairs].ravel()]))

    def discouraged(self, units: Ints, answers: Floats) -> Floats:
        """A survey's answers, with a price on every change."""
        catalogue = self.catalogue
        along = self._last_step[:, catalogue.devices[units]] * catalogue.direction[units]
        undoes = np.stack([(along < 0).any(axis=2), (along > 0).any(axis=2)], axis=2)
        priced = answers.copy()
        priced[..., :REACH] += np.where(undoes, _WORTH_GOING_BACK, _WORTH_A_SCREENING)[..., None]
        return priced
