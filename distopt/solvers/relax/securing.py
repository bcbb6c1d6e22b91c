"""Makes one period safe in its disturbed states, by cuts for the few limits that bind.

A *round* screens the states at the present values, draws a linear cut for each quantity that is
near its limit, and solves the period with those cuts. The rounds end when a screening is clean.
"""

from copy import copy
from enum import Enum

import numpy as np

from distopt.core.arrays import Floats, Ints
from distopt.core.state import Stateful
from distopt.opf.interior.solver import Cuts, Optimum, PeriodOpf, Task
from distopt.problems.dispatch.event_limits import Entries
from distopt.problems.dispatch.security import Screening, Security, worst_states

_CUT_PRICE = 30.0  # of the merit, per pu: far below the normal limits, which come first
_SHARE_IF_LOST = 0.1  # so that a survey sees what would mend a state, and nothing is bent to it
CLEAN, _UNSOLVED_EXCESS = 5e-7, 0.1  # pu
BINDS = 1e-6  # the multiplier above which a cut does
_SETTLED = 1e-6  # the change of merit at which a further round is not worth its time
MOST_ROUNDS, _CHOOSY_ROUNDS, _STEERED_ROUNDS = 30, 16, 3
_PER_STATE, _MOST_CUTS, _NEAR = 12, 150, 2e-3
# Cuts are true only nearby. So later rounds keep further off, and take shorter steps.
_FRESH_ROUNDS = 4  # in which old cuts are drawn again; later they stay, which ends a cycle
_SCREENED_WITHIN, _FIRST_MARGIN, _MOST_MARGIN = 1e-2, 1e-6, 5e-4  # pu


class Aim(Enum):
    RELAXATION = "gives up the states that cannot be secured"
    TRIAL = "leaves states unsafe, for other positions to mend"
    DRAFT = "a rough trial, which screens only the states that have come near a limit"
    FINAL = "gives up the states that these positions cannot secure"


class Watch(Stateful):
    """What is known of one period's states. It passes between the driver and the workers."""

    def __init__(self, controls: int) -> None:
        none = np.empty(0, np.int64)
        self.entries = list(Entries.joined([]))  # one for each cut
        self.matrix = np.empty((0, controls))
        self.bound, self.multipliers = np.empty((2, 0))
        self.suspects = none  # the states that a screening takes, unless it takes all
        self.given_up = self.hopeless = none  # the latter before these positions were tried
        self.lost_elsewhere: dict[int, int] = {}  # in how many periods; such states give way first
        # Once the rounds have ended: the other states' excesses, and the last cuts' multipliers.
        self.unsafe = np.empty(0)
        self.lost = none  # those states, on a large network
        self.swept = False  # all states have been screened at whole positions
        self.setters = none, np.empty(0)
        self.begin()

    def begin(self) -> "Watch":
        self.round = self.screenings = 0
        self.ended = self.verified = False  # the latter by a screening of all states
        self.merits = (np.inf, np.inf)
        # The states whose cuts gave way in the last round, and in the last two.
        self.passed, self.stubborn = np.empty((2, 0), np.int64)
        self.steered = np.empty(0, np.int64)  # a state for each round in which it had no solution
        return self

    @property
    def states(self) -> Ints:
        return Entries._make(self.entries).state

    @property
    def cuts(self) -> Cuts | None:
        price = _CUT_PRICE / (1 + self.losses_of(self.states)) ** 2
        price[np.isin(self.states, self.lost)] *= _SHARE_IF_LOST
        return Cuts(self.matrix, self.bound, price) if len(self.bound) else None

    def losses_of(self, states: Ints) -> Floats:
        return np.array([self.lost_elsewhere.get(state, 0) for state in states.tolist()], float)

    def keep(self, rows: Ints) -> None:
        self.entries = [part[rows] for part in self.entries]
        self.matrix, self.bound = self.matrix[rows], self.bound[rows]
        self.multipliers = self.multipliers[rows]


class Round:
    """`task.start` has the values of the round before."""

    pauses = False  # after each round, so that a run can be stopped there
    gives_up_within = 2.0  # with the worst state go those whose excess is within this factor

    def __init__(
        self, opf: PeriodOpf, security: Security, task: Task, watch: Watch, aim: Aim
    ) -> None:
        assert task.start is not None
        self.opf, self.security, self.task, self.aim = opf, security, task, aim
        self.watch, self.values = copy(watch), task.start.clip(task.lower, task.upper)

    def run(self) -> tuple[Optimum | None, Screening | None]:
        """The next optimum, or None if the last one stands; and the screening before it."""
        watch, period = self.watch, self.task.period
        screening = self.security.screen(period, self.values, None, _SCREENED_WITHIN, _PER_STATE)
        if self._is_last(screening):
            excess = self._excess(screening)
            watch.ended = watch.verified = True
            watch.unsafe = excess[excess > 0]
            watch.setters = watch.states, watch.multipliers
            # So that models of this period know the limits nearby.
            self._redraw_cuts(screening, _SCREENED_WITHIN, fresh=True)
            return None, screening
        if self.aim is not Aim.TRIAL:
            self._give_up(screening)
        late = watch.round - _FRESH_ROUNDS
        self._redraw_cuts(screening, _NEAR, fresh=late < 0)
        self._steer(screening)
        return self._solve(min(0.15 * 3.0**late, 100.0) if late >= -1 else 0.0), screening

    def _solve(self, reluctance: float) -> Optimum:
        watch = self.watch
        optimum = self.opf(self.task._replace(cuts=watch.cuts, reluctance=reluctance))
        watch.round, watch.merits = watch.round + 1, (watch.merits[1], optimum.merit)
        watch.multipliers, watch.ended = optimum.cut_multipliers, not optimum.solved
        passed = np.unique(watch.states[optimum.passed_cuts])
        watch.passed, watch.stubborn = passed, np.intersect1d(passed, watch.passed)
        return optimum

    @property
    def _margin(self) -> float:
        return float(min(_FIRST_MARGIN * 1.5**self.watch.round, _MOST_MARGIN))

    def _excess(self, screening: Screening) -> Floats:
        excess = np.where(screening.solved, screening.excess, _UNSOLVED_EXCESS)
        counts = (excess > CLEAN) & ~np.isin(screening.states, self.watch.given_up)
        return np.where(counts, excess, 0.0)

    def _is_last(self, screening: Screening) -> bool:
        watch, unsafe = self.watch, screening.states[self._excess(screening) > 0]
        if watch.round in (0, MOST_ROUNDS):
            return watch.round > 0
        change = abs(watch.merits[1] - watch.merits[0])
        fresh = watch.round < _FRESH_ROUNDS
        if not len(unsafe):
            return bool(change < _SETTLED or not fresh or not (watch.multipliers > BINDS).any())
        if self.aim is not Aim.TRIAL:
            return False
        beyond_help = np.isin(unsafe, np.union1d(watch.stubborn, self._steered_enough()))
        return bool(beyond_help.all() if fresh else beyond_help.any())

    def _steered_enough(self) -> Ints:
        return np.flatnonzero(np.bincount(self.watch.steered) >= _STEERED_ROUNDS)

    def _give_up(self, screening: Screening) -> None:
        """Those that stay unsolved; and of those whose cuts keep giving way, the least hopeful."""
        watch, states, excess = self.watch, screening.states, self._excess(screening)
        lost = np.isin(states, watch.stubborn) & screening.solved & (excess > 0)
        if lost.any() and watch.round < _CHOOSY_ROUNDS:
            elsewhere = watch.losses_of(states)
            lost &= elsewhere >= 0.8 * elsewhere[lost].max()
            lost &= excess >= excess[lost].max() / self.gives_up_within
        lost |= ~screening.solved & np.isin(states, self._steered_enough())
        watch.given_up = np.union1d(watch.given_up, states[lost])

    def _redraw_cuts(self, screening: Screening, within: float, fresh: bool) -> None:
        """For each quantity's worst state. Old cuts that matter stay, or are drawn again."""
        watch = self.watch
        matters = watch.multipliers > BINDS
        if not fresh:
            # A cut is near if one device's step could reach it.
            step = np.abs(watch.matrix[:, self.opf.controls.stepped]).max(axis=1, initial=0.0)
            reach = (watch.bound - watch.matrix @ self.values) / (_NEAR + step)
            matters |= (reach < 1) & (reach.argsort().argsort() < _MOST_CUTS)
        watch.keep(np.flatnonzero(matters & ~np.isin(watch.states, watch.given_up)))

        found = screening.entries
        on_its_bound = np.abs(found.excess) < 1e-9  # a set-point, which its own bound holds
        given_up = np.isin(found.state, watch.given_up)
        found = worst_states(found.pick(~on_its_bound & ~given_up))
        found = found.pick(found.excess > -within)
        new = found.pick(np.argsort(rank_within(found.state), kind="stable")[:_MOST_CUTS])
        if fresh:
            new = distinct(Entries.joined([Entries._make(watch.entries), new]))
            watch.keep(np.empty(0, np.int64))
        else:
            new = new.pick(new.excess > CLEAN)
        value, gradient = self.security.cuts(self.task.period, self.values, new.state, new.quantity)
        self._add(new._replace(value=value), gradient)

    def _steer(self, screening: Screening) -> None:
        """A state without a solution gets a cut from as much of its disturbance as has one."""
        watch = self.watch
        states = np.setdiff1d(screening.states[~screening.solved], watch.given_up)
        if len(states):
            steering = self.security.steer(self.task.period, self.values, states, most=1)
            value = steering.cuts.value
            raised = np.maximum(steering.entries.limit, value + 0.02)
            self._add(steering.entries._replace(value=value, limit=raised), steering.cuts.gradient)
            watch.steered = np.append(watch.steered, states)

    def _add(self, entries: Entries, gradient: Floats) -> None:
        watch, usable = self.watch, np.isfinite(entries.value + gradient.sum(axis=1))
        entries, rows = entries.pick(usable), (gradient * entries.sign[:, None])[usable]
        watch.entries = list(Entries.joined([Entries._make(watch.entries), entries]))
        watch.matrix = np.vstack([watch.matrix, rows])
        watch.bound = np.append(watch.bound, rows @ self.values - entries.excess - self._margin)
        watch.multipliers = np.append(watch.multipliers, np.zeros(len(rows)))


def distinct(entries: Entries) -> Entries:
    keys = np.column_stack([entries.state, entries.quantity, entries.sign])
    return entries.pick(np.unique(keys, axis=0, return_index=True)[1])


def rank_within(groups: Ints) -> Ints:
    """How many of the same group come before each item."""
    order = np.argsort(groups, kind="stable")
    rank = np.empty(len(groups), np.int64)
    rank[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return rank
