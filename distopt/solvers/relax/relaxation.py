"""The day with continuous steps: every period's OPF, joined by the move limits."""

import numpy as np
from scipy import sparse

from distopt.core.arrays import Bools
from distopt.grid.controls import Controls
from distopt.opf.program import Links
from distopt.opf.solver import Joint
from distopt.problems.dispatch.model import DayModel


def relax_day(model: DayModel, deadline: float) -> Joint:
    controls, opf = model.controls, model.opf
    # Limits of no moves at all leave no interior to a bounded variable, so they are set outright.
    frozen = (np.minimum(controls.max_moves, controls.max_moves_per_period) == 0) & ~np.isnan(
        controls.initial
    )
    tasks = [opf.task(period, controls.initial, frozen) for period in range(model.periods)]
    links = move_links(controls, model.periods, ~frozen)
    links = links._replace(own_cost=links.own_cost / model.period_hours)
    return opf.solve_together(tasks, np.ones(model.periods), links, deadline)


def move_links(controls: Controls, periods: int, movable: Bools) -> Links:
    """Each change of position is a rise less a fall, and the move limits bound their sum."""
    most = np.minimum(controls.max_moves_per_period, controls.max_moves)
    linked = controls.stepped & movable & (np.isfinite(most) | (controls.cost_per_move > 0))
    counted = np.tile(linked, (periods, 1))
    counted[0] &= ~np.isnan(controls.initial)
    period, control = np.nonzero(counted)
    count, width = len(period), len(controls)
    entering = sparse.eye_array(periods * width, format="csr") - sparse.eye_array(
        periods * width, k=-width
    )
    change, one = entering[period * width + control], sparse.eye_array(count)
    opening = np.where(period == 0, controls.initial[control], 0.0)

    limited = np.unique(control[np.isfinite(controls.max_moves[control]) & (most[control] > 0)])
    summed = sparse.csr_array(limited[:, None] == control, dtype=float)
    matrix = sparse.block_array([[change, -one, one], [None, summed, summed]])
    totals = [np.full(len(limited), -np.inf), controls.max_moves[limited]]
    longest = np.tile(np.minimum(most, controls.space.upper + 1)[control], 2)
    return Links(
        matrix=matrix,
        bounds=np.hstack([[opening, opening], totals]),
        own_bounds=np.stack([np.zeros(2 * count), longest]),
        own_cost=np.tile(controls.cost_per_move[control], 2),
        own_start=np.zeros(2 * count),
    )
