"""The search of a small day: every period as a dense quadratic model, all at hand at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distopt.core.arrays import Floats
from distopt.core.state import Stateful
from distopt.opf.interior.method import Iterate
from distopt.opf.interior.sensitivity import reduce
from distopt.opf.interior.solver import EXACT, Task
from distopt.opf.interior.system import System
from distopt.opf.quadratic import QuadraticModel
from distopt.opf.reduced import Reduced
from distopt.solvers.relax.neighbourhood import Neighbourhood, closest_pairs
from distopt.solvers.relax.paths import Rules
from distopt.solvers.relax.rounding import dive, improve
from distopt.solvers.relax.scorers import Effort, KernelScorer, ModelScorer, Scorer
from distopt.solvers.relax.sweeps import Optima
from distopt.solvers.relax.workbench import Workbench

_FIRST_PLAY = 3
_PATIENCE_IN_THINNING = 1
_MOST_REFINEMENTS, _REFINEMENTS_WITH_DIVES = 10, 2
# A dive counts as idle unless it closes this share of the gap, and gains this share of the day.
_SHARE_OF_GAP, _SHARE_OF_DAY = 5e-3, 2e-6
_WORTH_SECURING = 1e-5  # the gain of merit for which a secure period is solved again


@dataclass(frozen=True)
class _Reduction:
    bounds: Floats  # (2, period, control)

    def __call__(self, system: System, at: Iterate, task: Task) -> Reduced | None:
        return reduce(system, at, self.bounds[:, task.period])


class DenseSearch(Stateful):
    """A stage that proposes positions is followed by one that solves them."""

    most_thinning_steps = 24

    def __init__(self, bench: Workbench, plan: Floats, patience: int, seed: int) -> None:
        """`plan` has whole positions that keep the move limits."""
        self.bench, self.proposal, self.patience, self.seed = bench, plan, patience, seed
        self.exact: list[dict[bytes, float]] = [{} for _ in range(bench.model.periods)]
        self.pairs = np.empty((0, 2), np.int64)
        self.refinements = 0
        self.after_settling = "refinement"

    def stages(self) -> dict[str, Callable[[], str]]:
        return {
            "rounding": self._rounding,
            "refinement": self._refinement,
            "neighbourhood search": self._neighbourhood_search,
            "settling": self._settling,
        }

    def reopen(self) -> str:
        """The stage that goes on under a larger budget."""
        self.refinements = 0
        self.seed += 1
        return "refinement" if self.bench.best else "rounding"

    def _rounding(self) -> str:
        bench, effort = self.bench, self.bench.trial_effort()
        scorer = self._quadratic(bench.relaxed, effort)
        stiffness = scorer.stiffness()
        self.pairs = closest_pairs(stiffness)
        search = self._moves_on(scorer)
        order = np.argsort(-np.diag(stiffness), kind="stable")
        positions = search.descend(dive(search, scorer, self.proposal, order, _FIRST_PLAY))
        return self._propose(positions, effort, "refinement")

    def _refinement(self) -> str:
        """Searches again on models taken at the best positions, where they are at their truest."""
        bench, best, effort = self.bench, self.bench.best, self.bench.trial_effort()
        assert best is not None
        if self.refinements >= _MOST_REFINEMENTS:
            return "neighbourhood search"
        scorer = self._quadratic(best, effort)
        if not len(self.pairs):  # the search began at an old plan, and not with rounding
            self.pairs = closest_pairs(scorer.stiffness())
        gap = (best.merit - bench.relaxed.merit)[best.solved].sum()
        least_gain = max(_SHARE_OF_GAP * gap, _SHARE_OF_DAY * len(best.merit))
        hopeful = bench.relaxed.feasible[bench.sound].all()
        patience = self.patience if hopeful and self.refinements < _REFINEMENTS_WITH_DIVES else 0
        before, rng = bench.positions(best), np.random.default_rng([self.seed, self.refinements])
        positions = improve(self._moves_on(scorer), scorer, before, patience, least_gain, rng)
        self.refinements += 1
        if np.array_equal(positions, before):
            bench.effort = effort
            return "neighbourhood search"
        return self._propose(positions, effort, "refinement" if patience else "if it gains")

    def _neighbourhood_search(self) -> str:
        bench, best, effort = self.bench, self.bench.best, self.bench.trial_effort()
        assert best is not None
        if bench.security is not None and not bench.mendable.any():
            return "done"  # it sees the normal states alone, so the others would undo its gains
        scale, before = bench.opf.scale, bench.positions(best)
        scorer = KernelScorer(bench.model.plain, best.values, scale, bench.pool, effort)
        positions = self._moves_on(scorer).descend(before)
        stage = self._propose(positions, effort, "done")
        return "done" if np.array_equal(positions, before) else stage

    def _settling(self) -> str:
        bench, best = self.bench, self.bench.best
        before = np.inf if best is None else best.merit.sum()
        tried = bench.settle(self.proposal, best or bench.relaxed)
        self.note_solved(self.proposal, tried.merit)
        assert bench.best is not None
        if self.after_settling != "if it gains":
            return self.after_settling
        gained = before - bench.best.merit.sum() > _SHARE_OF_DAY * len(tried.merit)
        return "refinement" if gained or bench.mendable.any() else "neighbourhood search"

    def note_solved(self, positions: Floats, merit: Floats) -> None:
        for known, row, value in zip(self.exact, positions, merit.tolist(), strict=True):
            known[row.tobytes()] = value

    def fewer_moves(
        self, day: Optima, rules: Rules, slack: float, trust: float
    ) -> tuple[Floats, bool]:
        bench, effort = self.bench, self.bench.trial_effort()
        scorer, periods = self._quadratic(day, effort), np.arange(len(day.merit))
        search = Neighbourhood(scorer, rules, bench.highest, self.pairs)
        before, rng = bench.positions(day), np.random.default_rng([self.seed, bench.moves(day)])
        ceiling = scorer.merits(periods, before).sum() + trust * slack
        if bench.model.allowance is None:  # a rough answer will do
            search, patience = search.narrowed(), 0
        else:
            patience = min(self.patience, _PATIENCE_IN_THINNING)
        positions = improve(search, scorer, before, patience, rules.price.min(), rng)
        if scorer.merits(periods, positions).sum() > ceiling:
            search.ceiling = ceiling
            positions = search.descend(before)
        bench.effort = effort
        return positions, True

    def _propose(self, positions: Floats, effort: Effort, then: str) -> str:
        self.bench.effort, self.proposal, self.after_settling = effort, positions, then
        return "settling"

    def _quadratic(self, day: Optima, effort: Effort) -> ModelScorer:
        """Models at the day's positions, and at the relaxation in periods that it left unsolved."""
        bench, tasks = self.bench, []
        for period in np.flatnonzero(bench.sound).tolist():
            centre = day if day.solved[period] else bench.relaxed
            tasks.append(bench.task(period, np.stack([bench.positions(centre)] * 2), centre, EXACT))
        models: list[QuadraticModel | None] = [None] * bench.model.periods
        for period, (optimum, reduced) in bench.ask(tasks, _Reduction(bench.model.bounds)).items():
            # Fresh cuts promise more than the states allow. Every move would seem to gain that.
            is_secured = bench.security is not None and day.feasible[period]
            merit = day.merit[period] + _WORTH_SECURING if is_secured else optimum.merit
            if reduced is not None:
                models[period] = QuadraticModel(reduced, optimum.values, merit, bench.stepped)
        return ModelScorer(models, bench.stepped, self.exact, effort)

    def _moves_on(self, scorer: Scorer) -> Neighbourhood:
        return Neighbourhood(scorer, self.bench.rules, self.bench.highest, self.pairs)
