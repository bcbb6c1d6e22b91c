"""The stages of `relax`. docs/methods/relax.md explains them."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distopt.algorithms.mvmo import MVMO
from distopt.core.algorithm import AlgorithmChoice
from distopt.core.arrays import Floats
from distopt.core.pool import Pool
from distopt.core.search import Findings, Search
from distopt.core.state import Stateful
from distopt.problems.dispatch.model import DayModel
from distopt.problems.dispatch.problem import Dispatch
from distopt.solvers.relax import keeping, relaxation
from distopt.solvers.relax.dense import DenseSearch
from distopt.solvers.relax.early import offer_early_day
from distopt.solvers.relax.mending import SecureSparseSearch
from distopt.solvers.relax.rounding import nearest_path
from distopt.solvers.relax.sparse import SparseSearch
from distopt.solvers.relax.sparse_thinning import SurveyProposer
from distopt.solvers.relax.thinning import IdleMoves, Thinning
from distopt.solvers.relax.workbench import Workbench
from distopt.solvers.staged import Stage, StagedSearch, require

# Dense models take time with the periods, the square of the controls, and the pairs of devices.
_MOST_DENSE_PERIODS, _MOST_DENSE_DEVICES, _MOST_DENSE_WORK = 100, 40, 1e7
_MOST_BUSES_FOR_MVMO = 500
_PATIENCE_IN_A_REPLAN = 2
_MOST_CONCESSIONS = 2
_BEFORE_THINNING = 2 / 3  # of the budget


class RelaxSearch(StagedSearch):
    @dataclass(frozen=True)
    class Options(Stateful):
        patience: int = 8

    def __init__(
        self, problem: Dispatch, budget: int, rng: np.random.Generator, options: Options
    ) -> None:
        require(options, {"patience": 0}, {})
        super().__init__(problem, budget, "own settings")
        self.problem, self.rng, self.patience = problem, rng, options.patience
        self.bench = Workbench(problem.model, self.archive)
        self.positions: DenseSearch | SparseSearch | None = None
        self.thinning: Thinning | None = None
        self.heuristic: Search | None = None
        self.at_old_plan = problem.model.old_plan is not None
        self.concessions = 0

    def stages(self) -> dict[str, Stage]:
        of_positions = self.positions.stages() if self.positions else {}
        of_thinning = self.thinning.stages() if self.thinning else {}
        return {
            "own settings": self._own_settings,
            "relaxation": self._relaxation,
            "securing": self._securing,
            "reconsidering": self._reconsidering,
            "early day": self._early_day,
            "joining": self._joining,
            **_until_done(of_positions, self._after_search),
            "conceding": self._conceding,
            "last securing": self._last_securing,
            "last relaxation": self._last_relaxation,
            **_until_done(of_thinning, self._after_thinning),
            "keeping": self._keeping,
            "heuristic": self._heuristic,
        }

    def step(self, pool: Pool) -> None:
        bench, periods = self.bench, self.problem.model.periods
        bench.pool, bench.pulse = pool, self.pulse
        # Evaluations are kept back for the day that a stage ends with.
        bench.effort.allowed = (self.budget - 2) * periods
        if bench.model.allowance is not None and self.thinning is None:
            bench.effort.allowed = int(bench.effort.allowed * _BEFORE_THINNING)
        super().step(pool)
        self.evaluations = math.ceil(bench.effort.scored / periods)
        self.power_flows = bench.effort.power_flows
        if self.heuristic:
            self.evaluations += self.heuristic.evaluations
            self.power_flows += self.heuristic.power_flows

    def extend(self, budget: int) -> None:
        if self.heuristic:
            self.heuristic.extend(self.heuristic.budget + budget - self.budget)
            self.stage = "heuristic"
        elif self.positions and self.stage == "done":
            self.stage, self.thinning = self.positions.reopen(), None
        self.budget = budget

    def findings(self) -> Findings:
        thinning = self.thinning
        if isinstance(thinning, IdleMoves):
            notes = [*self.summary.get("notes", []), *thinning.notes()]
            return Findings(self.summary | ({"notes": notes} if notes else {}))
        if thinning is None:
            return Findings(self.summary)
        summary = self.summary | {"thinned": thinning.summary()}
        return Findings(summary, {"thinning": thinning.table()})

    def _own_settings(self, _: Pool) -> str:
        model = self.problem.model
        self.bench.offer_unsolved(model.old_plan.values if model.old_plan else model.still_day())
        return "relaxation"

    def _relaxation(self, _: Pool) -> str:
        bench = self.bench
        self.summary = relaxation.relax_periods(bench)
        if not bench.sound.any():
            return self._fall_back("The relaxation was solved in no period", None)
        return "securing" if bench.security is not None else self._after_relaxation()

    def _securing(self, _: Pool) -> str:
        conflicting = relaxation.secure_periods(self.bench)
        return "reconsidering" if conflicting else self._after_relaxation()

    def _reconsidering(self, _: Pool) -> str:
        relaxation.reconsider(self.bench)
        return self._after_relaxation()

    def _after_relaxation(self) -> str:
        bench = self.bench
        if bench.security is not None:
            self.summary = relaxation.with_security(bench, self.summary)
        if not len(bench.stepped):
            if bench.screens_dearly:
                bench.offer_unsolved(bench.relaxed.values)
            else:
                bench.offer_solved(bench.relaxed)
            return self._after_search()
        if not relaxation.moves_matter(bench):
            return self._begin_positions()
        is_worth_it = relaxation.can_be_joined(bench) and bench.relaxed.feasible.all()
        return "early day" if is_worth_it and not self.feasible else "joining"

    def _early_day(self, _: Pool) -> str:
        offer_early_day(self.bench)
        return "joining"

    def _joining(self, _: Pool) -> str:
        self.summary = relaxation.join_periods(self.bench, self.summary, self.deadline)
        return self._begin_positions()

    def _begin_positions(self) -> str:
        bench, patience = self.bench, self.patience
        if self.at_old_plan and bench.model.old_plan:
            trajectories = bench.model.old_plan.values[:, bench.stepped]
            patience = min(patience, _PATIENCE_IN_A_REPLAN)
        else:
            trajectories = bench.bridged(bench.positions(bench.relaxed))
        plan = nearest_path(trajectories, bench.rules)
        if is_small(bench.model):
            seed = int(self.rng.integers(2**62))
            self.positions = DenseSearch(bench, plan, patience, seed)
            return "settling" if self.at_old_plan else "rounding"
        day = bench.relaxed.values.copy()
        day[:, bench.stepped] = plan
        bench.offer_unsolved(day)
        kind = SecureSparseSearch if bench.screens_dearly else SparseSearch
        self.positions = kind(bench, plan, patience, self.at_old_plan)
        return "first day"

    def _after_search(self) -> str:
        if self.at_old_plan and self.positions and self.bench.mendable.any():
            self.at_old_plan = False  # nothing near it keeps the limits
            return self._begin_positions()
        may_concede = self.bench.best is not None and self.concessions < _MOST_CONCESSIONS
        if may_concede and relaxation.concede_the_rest(self.bench):
            self.concessions += 1
            return "conceding"
        if self.bench.security is not None and not self.feasible:
            return "last securing"
        if self.feasible and relaxation.is_undercut(self.bench, self.summary):
            return "last relaxation"
        return self._conclude()

    def _conceding(self, _: Pool) -> str:
        """Searches once more, now that more of the old violations may stay."""
        bench = self.bench
        again = bench.sweep(bench.model.bounds[:, :, bench.stepped], bench.relaxed).optima
        bench.relaxed.take(again, bench.sound & again.solved)
        bench.best = None
        return self._begin_positions()

    def _last_relaxation(self, _: Pool) -> str:
        self.summary |= relaxation.relax_from_best(self.bench)
        return self._conclude()

    def _last_securing(self, _: Pool) -> str:
        self.bench.secure_the_rest(self.bench.best or self.bench.relaxed)
        return self._conclude()

    def _conclude(self) -> str:
        bench, start, following = self.bench, self.archive.candidates[0], "done"
        explained = {"unmet_limits", "insecurable"} & self.summary.keys()
        if (~bench.sound & ~bench.model.overloaded).any():
            following = self._fall_back("The relaxation was not solved in some periods", start)
        elif not (self.feasible or explained or not bench.sound.all()):
            following = self._fall_back("No rounding kept every limit", start)
        return self._begin_thinning() if following == "done" else following

    def _begin_thinning(self) -> str:
        bench, model = self.bench, self.bench.model
        if self.positions is None or bench.best is None or not bench.best.solved.all():
            return self._after_thinning()
        if self.feasible and not bench.best.feasible[bench.sound].all():
            return self._after_thinning()  # the result is a day that no OPF has solved
        if not bench.effort.affords(2 * model.periods):
            return self._after_thinning()
        search = self.positions
        proposer = SurveyProposer(search) if isinstance(search, SparseSearch) else search
        if model.allowance is not None:
            self.thinning = Thinning(bench, proposer, model.allowance)
        elif model.old_plan is None and IdleMoves.likely(bench):
            self.thinning = IdleMoves(bench, proposer)
        following = self.thinning.begin() if self.thinning else "done"
        return self._after_thinning() if following == "done" else following

    def _after_thinning(self) -> str:
        return "keeping" if self.problem.model.old_plan else "done"

    def _keeping(self, _: Pool) -> str:
        day = self.thinning.day if self.thinning else self.bench.best
        keeping.keep_old_settings(self.bench, day or self.bench.relaxed)
        return "done"

    def _heuristic(self, pool: Pool) -> str:
        assert self.heuristic is not None
        self.heuristic.step(pool)
        self.archive.add(self.heuristic.archive.candidates[:1], self.heuristic.archive.scores[:1])
        return "done" if self.heuristic.finished else "heuristic"

    def _fall_back(self, cause: str, start: Floats | None) -> str:
        model = self.problem.model
        left = self.budget - math.ceil(self.bench.effort.scored / model.periods)
        if left < 1:
            return "done"
        affordable = len(model.grid.network.buses) <= _MOST_BUSES_FOR_MVMO and is_small(model)
        affordable &= self.bench.security is None or start is None
        note = f"{cause}, so the search fell back to MVMO." if affordable else f"{cause}."
        logging.getLogger("distopt").warning(note)
        self.summary["notes"] = [*self.summary.get("notes", []), note]
        if not affordable:
            return "done"
        mvmo = AlgorithmChoice(MVMO, {})
        self.heuristic = self.problem.search(mvmo, left, self.rng, start, "spans")
        return "heuristic"


def _until_done(stages: dict[str, Callable[[], str]], then: Callable[[], str]) -> dict[str, Stage]:
    """The stages of one part of the search. Where that part is done, `then` says what follows."""

    def leading_on(stage: Callable[[], str]) -> Stage:
        return lambda _: then() if (following := stage()) == "done" else following

    return {name: leading_on(stage) for name, stage in stages.items()}


def is_small(model: DayModel) -> bool:
    devices = int(model.controls.stepped.sum())
    work = model.periods * len(model.controls) ** 2 * devices
    few = model.periods <= _MOST_DENSE_PERIODS and devices <= _MOST_DENSE_DEVICES
    return few and work <= _MOST_DENSE_WORK
