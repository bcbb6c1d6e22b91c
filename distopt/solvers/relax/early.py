"""A first schedule in a moment, for a day whose periods are about to be joined at some length."""

import numpy as np

from distopt.solvers.relax.neighbourhood import Neighbourhood
from distopt.solvers.relax.rounding import nearest_path
from distopt.solvers.relax.scorers import KernelScorer
from distopt.solvers.relax.workbench import Workbench

_NO_PAIRS = np.empty((0, 2), np.int64)


def offer_early_day(bench: Workbench) -> None:
    """Rounds the relaxation plainly, and mends that on the kernel. The search does not use it."""
    plan = nearest_path(bench.positions(bench.relaxed), bench.rules)
    rounded = bench.sweep(np.stack([plan, plan]), bench.relaxed).optima
    day = rounded.values
    if not rounded.feasible.all():
        effort = bench.trial_effort()
        scorer = KernelScorer(bench.model.plain, day, bench.opf.scale, bench.pool, effort)
        search = Neighbourhood(scorer, bench.rules, bench.highest, _NO_PAIRS)
        day[:, bench.stepped] = search.descend(plan)
        bench.effort = effort
    bench.offer_unsolved(day)
