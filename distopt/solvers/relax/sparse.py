"""The search of a large day: periods stay on the pool, and the driver only chooses trajectories.

Each step is one sweep. A worker solves its period, and surveys what some devices' moves would
change. The driver then gives each of those devices its cheapest path through the day.
"""

import math
from collections.abc import Callable

import numpy as np

from distopt.core.arrays import Bools, Floats, Ints
from distopt.core.state import Stateful
from distopt.opf.interior.method import Accuracy
from distopt.solvers.relax.descent import Descent
from distopt.solvers.relax.neighbourhood import Neighbourhood, offsets_within
from distopt.solvers.relax.paths import take_cheapest_path
from distopt.solvers.relax.rounding import nearest_path
from distopt.solvers.relax.scorers import KernelScorer
from distopt.solvers.relax.surveys import (
    REACH,
    Catalogue,
    CouplingQuestion,
    change_at,
    most_surveyed,
)
from distopt.solvers.relax.sweeps import UNSOLVED, Optima, Sweep
from distopt.solvers.relax.workbench import Workbench

_SOFT = Accuracy(gap=1e-1, mismatch=1e-2)
_FOR_SURVEYS = Accuracy(gap=1e-5, mismatch=1e-4)
_SAMPLED_PERIODS = 4
_MOST_SURVEYED_OF_A_GROUP = 200
_SUSPECTS, _MOST_PAIRS, _BUSES_ON_THE_KERNEL = 10, 5000, 50_000_000
_APART_ABOVE = 0.15  # the correlation at which two devices are rounded in different groups
_IDLE_BELOW, _MOST_IDLE = 1e-5, 2  # the share of the day that a survey must gain, and how often not


class SparseSearch(Stateful):
    catalogue: Catalogue
    descent: Descent
    rounding_groups = 8

    def __init__(self, bench: Workbench, plan: Floats, patience: int, whole: bool) -> None:
        """`plan` keeps the move limits: it is the relaxation rounded, or a `whole` schedule."""
        self.whole = whole
        self.bench, self.plan, self.patience = bench, plan, patience
        self.limited = ~bench.rules.kept_by(bench.positions(bench.relaxed), tolerance=0.05)
        self.groups: list[Ints] = []  # those that are still to be rounded
        self.present = bench.relaxed  # the last optima with loose devices
        self.surveys = self.idle = self.most_moves = 0
        self.searched = False

    def stages(self) -> dict[str, Callable[[], str]]:
        return {
            "first day": self._first_day,
            "coupling": self._coupling,
            "rounding": self._rounding,
            "settling": self._settling,
            "survey": self._survey,
            "refinement": self._refinement,
            "neighbourhood search": self._neighbourhood_search,
        }

    def reopen(self) -> str:
        """The stage that goes on under a larger budget."""
        self.surveys = self.idle = 0
        return "rounding" if self.groups else "survey"

    @property
    def _best(self) -> Optima:
        assert self.bench.best is not None
        return self.bench.best

    def _first_day(self) -> str:
        self.bench.settle(self.plan, self.bench.relaxed)
        return "coupling"

    def _coupling(self) -> str:
        bench, sound = self.bench, np.flatnonzero(self.bench.sound)
        by_losses = sound[np.argsort(bench.relaxed.losses[sound], kind="stable")]
        shares = (np.arange(_SAMPLED_PERIODS) + 0.5) / _SAMPLED_PERIODS
        periods = np.unique(by_losses[(shares * len(sound)).astype(np.int64)]).tolist()
        free = bench.model.bounds[:, :, bench.stepped]
        tasks = [bench.task(period, free, bench.relaxed, _SOFT) for period in periods]
        found = bench.ask(tasks, CouplingQuestion(bench.stepped, len(self.plan)))
        couplings = [found[period][1] for period in periods if found[period][1] is not None]
        self.catalogue = Catalogue(couplings, len(bench.stepped))
        self.descent = Descent(self.catalogue, len(self.plan), bench.highest)
        if self.whole:
            return "survey"
        self.groups = self._groups()
        return "rounding"

    def _groups(self) -> list[Ints]:
        """The coarsest devices come first, and close partners in different groups.

        Set-points come last, all at once. Fixed one by one, they would leave the generators that
        are still loose to bend the whole network for their neighbours' reactive limits.
        """
        left, groups = np.argsort(-self.catalogue.stiffness, kind="stable"), []
        setpoints, left = left[self._is_setpoint[left]], left[~self._is_setpoint[left]]
        for remaining in range(self.rounding_groups, 1, -1):
            group: list[int] = []
            barred = np.zeros(len(self.limited), bool)
            for device in left.tolist():
                if len(group) < math.ceil(len(left) / remaining) and not barred[device]:
                    group.append(device)
                    barred[self.catalogue.partners(device, _APART_ABOVE)] = True
            groups.append(np.array(group, np.int64))
            left = left[~np.isin(left, group)]
        return [group for group in (*groups, left, setpoints) if len(group)]

    @property
    def _is_setpoint(self) -> Bools:
        return self.bench.stepped < self.bench.model.grid.voltage_columns.stop

    def _rounding(self) -> str:
        """Fixes the next group, for which all devices that are still loose make up."""
        bench, group = self.bench, self.groups[0]
        surveyed = group[: most_surveyed(len(self.plan), _MOST_SURVEYED_OF_A_GROUP)]
        if not self.affords(surveyed):
            return "done"
        loose = np.isin(np.arange(len(self.limited)), np.concatenate(self.groups))
        # A loose device cannot see its move limits. If they bind, it stays near its plan.
        play = np.where(self.limited, np.minimum(bench.rules.most_in_a_period, 1.0), np.inf)
        play[~loose] = 0.0
        box = np.stack([self.plan - play, self.plan + play]).clip(0, bench.highest)
        sweep = self._sweep(box, self.present, surveyed, bench.sound)
        self.present, x = sweep.optima, bench.positions(sweep.optima)
        anew = np.union1d(group, np.flatnonzero(loose & self.limited))
        self.plan[:, anew] = nearest_path(bench.bridged(x[:, anew]), bench.rules.of(anew))
        if not self._is_setpoint[group].any():
            self._round_by_survey(surveyed, x, sweep.answers, bench.sound & self.present.solved)
        self.groups.pop(0)
        return "rounding" if self.groups else "settling"

    def _round_by_survey(self, devices: Ints, x: Floats, answers: Floats, known: Bools) -> None:
        """One device after another, each with the push of those before it."""
        offsets, periods, rules = offsets_within(1, REACH), np.arange(len(x)), self.bench.rules
        answers[~known] = 0.0
        push = np.zeros((len(x), len(devices)))
        for row, (device, own) in enumerate(zip(devices, devices.argsort().argsort(), strict=True)):
            positions = self.plan[:, [device]] + offsets.T
            merit = change_at(x[:, device], answers[:, row], positions)
            merit += push[:, [own]] * (positions - x[:, [device]])
            merit = np.minimum(merit, UNSOLVED)
            take_cheapest_path(self.plan, device[None], offsets, merit, rules, self.bench.highest)
            step = self.plan[:, device] - x[:, device]
            push += (
                answers[periods, row, (step < 0).astype(np.int64), REACH:] * np.abs(step)[:, None]
            )

    def _settling(self) -> str:
        self.bench.settle(self.plan, self.present)
        self.present = self.bench.relaxed
        return "survey"

    def _survey(self) -> str:
        bench, best = self.bench, self._best
        mendable = bench.mendable.any()
        most = (4 + self.patience) * (3 if mendable else 1)
        if self.surveys >= most or self.idle >= (4 + self.patience if mendable else _MOST_IDLE):
            return self._after_surveys()
        day, slope = bench.positions(best), best.slope[:, bench.stepped]
        units, periods = self.descent.promising(day, slope, bench.rules)
        if not periods.any() or not self.affords(units):
            return self._after_surveys()
        self.descent.learn(units, periods, self.survey_at(best, units, periods), slope)
        self.most_moves = len(units)
        self.surveys += 1
        self.idle += 1
        return "refinement"

    def _refinement(self) -> str:
        """Makes the surveyed moves. If the exact solves show no gain, it tries half as many."""
        bench, best = self.bench, self._best
        before, old = bench.total(best), bench.positions(best)
        day, moved = self.descent.propose(old, bench.rules, self.most_moves)
        if not moved:
            return "survey"
        bench.settle(day, best)
        if (gain := before - bench.total(best)) > 0:
            self.descent.note_moves(bench.positions(best) != old)
            self.idle = 0 if gain > _IDLE_BELOW * len(day) else self.idle
            return "survey"
        self.most_moves = len(moved) // 2
        return "refinement" if self.most_moves else "survey"

    def _after_surveys(self) -> str:
        return "neighbourhood search" if self.bench.mendable.any() and not self.searched else "done"

    def _neighbourhood_search(self) -> str:
        """For limits that are still broken: the devices that bear on them most, on the kernel."""
        bench, best, catalogue = self.bench, self._best, self.catalogue
        effort, buses = bench.trial_effort(), len(bench.model.grid.network.buses)
        effort.allowed = min(effort.allowed, effort.scored + _BUSES_ON_THE_KERNEL // buses)
        pull = np.abs(best.slope[bench.mendable][:, bench.stepped]).sum(axis=0)
        suspects = np.argsort(-pull, kind="stable")[:_SUSPECTS]
        pairs = catalogue.devices[len(pull) :][
            np.argsort(-np.abs(catalogue.correlation[len(pull) :]))
        ]
        scorer = KernelScorer(bench.model.plain, best.values, bench.opf.scale, bench.pool, effort)
        search = Neighbourhood(scorer, bench.rules, bench.highest, pairs[:_MOST_PAIRS])
        self.plan, self.present = search.descend(bench.positions(best), suspects.tolist()), best
        self.descent.note_moves(self.plan != bench.positions(best))
        bench.effort, self.searched = effort, True
        return "settling"

    def survey_at(self, day: Optima, units: Ints, periods: Bools) -> Floats:
        """The answers for these units, with all devices where the day has them."""
        return self._sweep(np.stack([self.bench.positions(day)] * 2), day, units, periods).answers

    def _sweep(self, box: Floats, start: Optima, units: Ints, periods: Bools) -> Sweep:
        bench = self.bench
        question = self.catalogue.question(units, bench.stepped, bench.highest)
        sweep = bench.sweep(box, start, periods, survey=question, accuracy=_FOR_SURVEYS)
        bench.effort.scored += len(units) * sweep.size
        return sweep

    def affords(self, units: Ints) -> bool:
        return self.bench.effort.affords((len(units) + 1) * len(self.plan))
