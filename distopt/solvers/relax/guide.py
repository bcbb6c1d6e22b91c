"""The relaxation as a yardstick for any run, and as a place to start from."""

import logging
import time
from typing import Any

import numpy as np

from distopt.core.arrays import Floats
from distopt.core.pool import Pool
from distopt.opf.program import SOLVED
from distopt.opf.solver import Joint, Solution
from distopt.problems.dispatch.assessment import unmet_limits
from distopt.problems.dispatch.model import DayModel
from distopt.solvers.relax.paths import Rules
from distopt.solvers.relax.relaxation import relax_day
from distopt.solvers.relax.rounding import nearest_allowed

# The price of a move, as a share of one period's objective, that settles ties for fewer moves.
TIE_PRICE = 1e-6


def guide(
    model: DayModel, pool: Pool, deadline: float, start: bool
) -> tuple[dict[str, Any], Floats | None]:
    """Entries for the summary and, with `start`, the relaxation rounded to a candidate."""
    joint = relax_day(model, deadline)
    summary = relaxation_summary(model, joint)
    if not start or joint.status != SOLVED:
        return summary, None
    stepped, day = model.controls.stepped, values_of(joint.solutions)
    day[:, stepped] = nearest_allowed(
        day[:, stepped], move_rules(model), model.controls.space.upper[stepped]
    )
    for solution in solve_periods(model, day, joint.solutions, pool, deadline):
        if np.isfinite(solution.merit):
            day[solution.scenario] = solution.values
    return summary, day.ravel()


def values_of(solutions: list[Solution]) -> Floats:
    return np.array([solution.values for solution in solutions])


def move_rules(model: DayModel) -> Rules:
    """For the stepped controls, with prices on the scale of the OPF's merit."""
    controls = model.controls
    price = controls.cost_per_move / (model.period_hours * model.opf.scale) + TIE_PRICE
    rules = Rules(controls.initial, controls.max_moves_per_period, controls.max_moves, price)
    return rules.of(np.flatnonzero(controls.stepped))


def solve_periods(
    model: DayModel, day: Floats, near: list[Solution], pool: Pool, deadline: float
) -> list[Solution]:
    """The best continuous controls for the day's positions, in the periods that `near` is for."""
    opf, stepped = model.opf, model.controls.stepped
    tasks = (opf.task(each.scenario, day[each.scenario], stepped, each) for each in near)
    return pool.map(opf, (task for task in tasks if time.monotonic() < deadline))


def relaxation_summary(model: DayModel, joint: Joint) -> dict[str, Any]:
    if joint.status != SOLVED:
        note = f"IPOPT did not solve the relaxation ({joint.message}), so there is no gap to show."
        logging.getLogger("distopt").warning(note)
        return {"notes": [note]}
    day = values_of(joint.solutions)
    settings = model.controls.settings(day)
    voltage = np.array([solution.voltage for solution in joint.solutions])
    elastic = not all(solution.feasible for solution in joint.solutions)
    if elastic and (unmet := unmet_limits(model, settings, voltage)):
        return {"unmet_limits": unmet}
    losses = sum(
        model.grid.powers(*pair)[0].real.sum() for pair in zip(settings, voltage, strict=True)
    )
    move_cost = model.controls.moves(day).sum(axis=0) @ model.controls.cost_per_move
    hourly = sum(solution.objective for solution in joint.solutions)
    return {
        "relaxation_mwh": losses * model.grid.network.base_mva * model.period_hours,
        "relaxation_objective": hourly * model.period_hours + move_cost,
    }
