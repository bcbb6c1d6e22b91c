"""Proposes fewer moves for a large day, from surveys at a higher price of a move."""

import math

from distopt.core.arrays import Floats
from distopt.core.state import Stateful
from distopt.solvers.relax.paths import Rules
from distopt.solvers.relax.sparse import SparseSearch
from distopt.solvers.relax.sweeps import Optima

_AT_ONCE, _IN_ALL_PERIODS = 200, 1200  # units in one survey


class SurveyProposer(Stateful):
    def __init__(self, search: SparseSearch) -> None:
        self.search = search
        self.most_thinning_steps = 3 if search.bench.screens_dearly else 16 + 24 // len(search.plan)
        self._surveyed_at: Floats | None = None  # the positions of the last survey
        self._last_moved = 1  # units

    def fewer_moves(
        self, day: Optima, rules: Rules, slack: float, trust: float
    ) -> tuple[Floats, bool]:
        search, bench, descent = self.search, self.search.bench, self.search.descent
        before, slope = bench.positions(day), day.slope[:, bench.stepped]
        if self._surveyed_at is not None:
            descent.note_moves(before != self._surveyed_at)
        self._surveyed_at = before
        descent.widen(min(_AT_ONCE, _IN_ALL_PERIODS // len(before)))
        units, periods = descent.promising(before, slope, rules)
        if not len(units) or not search.affords(units):
            return before, True
        if periods.any():
            descent.learn(units, periods, search.survey_at(day, units, periods), slope)
        most = len(units) if trust == 1 else math.ceil(self._last_moved / 2)
        positions, moved = descent.propose(before, rules, most, trust * slack)
        self._last_moved = max(len(moved), 1)
        all_seen = trust == 1 and (descent.asks_all or 3 * len(moved) < len(units))
        return positions, all_seen

    def note_solved(self, positions: Floats, merit: Floats) -> None:
        """A survey is taken anew at each day, so it has no use for this."""
