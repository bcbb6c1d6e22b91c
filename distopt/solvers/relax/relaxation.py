"""The day with continuous steps: each period on its own, and joined where moves are limited."""

import logging
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from distopt.core.arrays import Bools, Complexes
from distopt.core.summary import LimitEntry, SecurityPrice
from distopt.opf.interior.solver import Task
from distopt.problems.dispatch.assessment import unmet_limits
from distopt.problems.dispatch.limited import Limited
from distopt.problems.dispatch.model import DayModel
from distopt.solvers.relax.conceding import concede
from distopt.solvers.relax.securing import Aim, Watch
from distopt.solvers.relax.shortfall import missing_mvar
from distopt.solvers.relax.sweeps import Optima
from distopt.solvers.relax.workbench import Workbench

_MOST_JOINED_BUSES = 8000  # summed over the periods; IPOPT takes some seconds for these
_LEAST_MOVE, _UNDERCUT = 1e-4, 1e-6
_MOST_SHORTFALLS = 4  # periods
_MOST_SETTERS, _EASED_BY, _WORTHLESS = 10, 0.01, 1e-4

_APART = (
    "The relaxation treats each period on its own and leaves out the move limits and costs, so "
    "part of the gap to it is their price."
)


def relax_periods(bench: Workbench) -> dict[str, Any]:
    """Sets the bench's relaxation, and returns its entries of the summary."""
    sweep = bench.sweep(bench.model.bounds[:, :, bench.stepped], None, concede=True)
    bench.relaxed, bench.conceded, bench.sound = sweep.optima, sweep.conceded, sweep.optima.solved
    unsolved = ~bench.sound
    bench.relaxed.merit[unsolved] = 0.0
    bench.relaxed.values[unsolved] = bench.model.still_day()[unsolved]
    held = _held_outside_limits(bench.model)
    if unmet := _unmet_limits(bench, sweep.voltages):
        named = {(entry["kind"], entry["element"]) for entry in held}
        unmet = [entry for entry in unmet if (entry["kind"], entry["element"]) not in named]
        return {"unmet_limits": held + unmet} | _shortfall(bench, unmet, sweep.voltages)
    if held:
        return {"unmet_limits": held}
    return {} if unsolved.any() else _yardstick(bench, move_cost=0.0)


def _held_outside_limits(model: DayModel) -> list[LimitEntry]:
    """The fixed set-points that break a voltage limit. To the OPF they are data."""
    network, (least, most) = model.grid.network, model.bounds[:, :, model.grid.voltage_columns]
    buses, at = network.buses, network.regulated
    names = [f"bus {network.bus_name(number)}" for number in buses.number[at]]
    fixed = np.where(least == most, least, np.nan)
    return Limited("voltage", "pu", names, fixed, buses.v_min[at], buses.v_max[at]).broken()


def _shortfall(
    bench: Workbench, unmet: list[LimitEntry], voltages: dict[int, Complexes]
) -> dict[str, Any]:
    """In the periods in which the limits are at their worst."""
    worst = Counter(entry["period"] - 1 for entry in unmet).most_common(_MOST_SHORTFALLS)
    missing = []
    for period, _ in sorted(worst):
        missing += missing_mvar(bench.model, period, bench.relaxed.values[period], voltages[period])
    return {"missing_mvar": missing}


def concede_the_rest(bench: Workbench) -> bool:
    """Where whole steps break a limit that held, more old violations give way. Says if any do.

    Those are the ones that the best positions cannot mend. If that adds none, they are all.
    """
    best, more = bench.best, {}
    assert best is not None
    for period, passed in best.passed.items():
        bounds, known = bench.model.bounds[:, period].copy(), bench.conceded.get(period, passed[:0])
        old = bench.opf.limits.broken_before(period, bounds[0] == bounds[1])
        is_harmless = np.isin(passed, np.setdiff1d(old, known)).all()
        if len(old) == len(known) or (is_harmless and bench.model.accepted is None):
            continue
        bounds[:, bench.stepped] = best.values[period, bench.stepped]
        optimum, unmet = concede(bench.opf, Task(period, bounds[0], bounds[1], best.values[period]))
        is_enough = optimum.feasible and not np.isin(unmet, known).all()
        more[period] = np.union1d(known, unmet) if is_enough else old
    bench.conceded |= more
    return bool(more)


def secure_periods(bench: Workbench) -> bool:
    """Makes the relaxation safe in its disturbed states. Says whether to reconsider that."""
    bench.plain_losses = bench.relaxed.losses.sum()
    _secure(bench, bench.relaxed, bench.sound)
    lost = Counter(
        state for each in bench.relaxed.watches.values() for state in each.given_up.tolist()
    )
    for watch in bench.relaxed.watches.values():
        watch.lost_elsewhere = dict(lost)
    return len(lost) > 1 and not bench.screens_dearly


def reconsider(bench: Workbench) -> None:
    """Where states conflict, gives up those that are lost in most periods, and so the fewest."""
    start, again = Optima(bench.relaxed.values), np.zeros(bench.model.periods, bool)
    for period, old in bench.relaxed.watches.items():
        again[period] = len(old.given_up) > 0
        start.watches[period] = Watch(len(bench.model.controls))
        start.watches[period].lost_elsewhere = old.lost_elsewhere
    _secure(bench, start, again)


def _secure(bench: Workbench, start: Optima, periods: Bools) -> None:
    free = bench.model.bounds[:, :, bench.stepped]
    secured = bench.sweep(free, start, periods, secure=Aim.RELAXATION).optima
    bench.relaxed.take(secured, periods & secured.solved)


def with_security(bench: Workbench, summary: dict[str, Any]) -> dict[str, Any]:
    """The summary with the secure relaxation, its price, and the states that it gave up."""
    model, secured, security = bench.model, bench.relaxed, bench.security
    assert security is not None
    summary = summary | (_yardstick(bench, 0.0) if "relaxation_mwh" in summary else {})

    hours, given_up, worth = model.period_hours, defaultdict(list), np.zeros(len(security))
    for period, watch in sorted(secured.watches.items()):
        for state in watch.given_up.tolist():
            given_up[security.names[state]].append(period + 1)
        np.add.at(worth, *watch.setters)
    worth *= bench.opf.scale * hours * _EASED_BY
    setters = np.argsort(-worth, kind="stable")[:_MOST_SETTERS]
    mwh = (secured.losses.sum() - bench.plain_losses) * model.grid.network.base_mva * hours
    price = SecurityPrice(
        mwh=max(float(mwh), 0.0),
        set_by={security.names[at]: float(worth[at]) for at in setters if worth[at] > _WORTHLESS},
    )
    summary["security_price"] = price
    if given_up:
        summary["insecurable"] = dict(given_up)
    return summary


def moves_matter(bench: Workbench) -> bool:
    """Whether the periods' own optima break a move limit, or make a move that has a cost."""
    positions, rules = bench.positions(bench.relaxed), bench.rules
    priced = bench.model.controls.cost_per_move[bench.stepped] > 0
    costly = (rules.moves(positions)[:, priced] > _LEAST_MOVE).any()
    return bool(costly or not rules.kept_by(positions, _LEAST_MOVE).all())


def can_be_joined(bench: Workbench) -> bool:
    model = bench.model
    is_small = model.periods * len(model.grid.network.buses) <= _MOST_JOINED_BUSES
    is_plain = model.duties is None or model.duties.are_plain
    return is_small and is_plain and bench.security is None and not model.old_plan


def join_periods(bench: Workbench, summary: dict[str, Any], deadline: float) -> dict[str, Any]:
    """Solves a small day as one problem in IPOPT, and returns the summary after that."""
    model, relaxed = bench.model, bench.relaxed
    if not relaxed.feasible.all() or bench.conceded:
        return summary
    if not can_be_joined(bench):
        return summary | {"notes": [_APART]}
    from distopt.opf.program import SOLVED  # CasADi is slow to import
    from distopt.solvers.relax.joint import solve_jointly

    joint = solve_jointly(model, deadline)
    bench.pulse.check()
    if joint.status != SOLVED:
        logging.getLogger("distopt").warning("IPOPT did not join the periods (%s).", joint.message)
        return summary | {"notes": [_APART]}
    for each in joint.solutions:
        period, settings = each.scenario, model.controls.settings(each.values)
        relaxed.values[period], relaxed.objective[period] = each.values, each.objective
        relaxed.merit[period], relaxed.feasible[period] = each.merit, each.feasible
        relaxed.losses[period] = model.grid.powers(settings, each.voltage)[0].real.sum()
    passing = {each.scenario: each.voltage for each in joint.solutions if not each.feasible}
    if unmet := _unmet_limits(bench, passing):
        # IPOPT breaks whichever limits cost least, and so also some that need not be broken.
        return {"unmet_limits": [entry for entry in unmet if "unchanged" in entry] or unmet}
    moves = model.controls.moves(relaxed.values).sum(axis=0)
    return _yardstick(bench, float(moves @ model.controls.cost_per_move))


def is_undercut(bench: Workbench, summary: dict[str, Any]) -> bool:
    """Whether whole steps beat the relaxation, which then stopped at a poor local optimum."""
    best, yardstick = bench.best, summary.get("relaxation_objective")
    if best is None or yardstick is None or not best.feasible.all():
        return False
    return bool(bench.archive.scores.objective[0] < yardstick - _UNDERCUT * abs(yardstick))


def relax_from_best(bench: Workbench) -> dict[str, Any]:
    """The yardstick after each period has been relaxed again, from the best whole steps."""
    assert bench.best is not None
    again = bench.sweep(bench.model.bounds[:, :, bench.stepped], bench.best).optima
    for other in (bench.best, again):
        bench.relaxed.take(other, other.feasible & (other.merit < bench.relaxed.merit))
    return _yardstick(bench, move_cost=0.0)


def _yardstick(bench: Workbench, move_cost: float) -> dict[str, Any]:
    model, relaxed = bench.model, bench.relaxed
    objective = relaxed.objective.sum() * model.period_hours + move_cost + model.past_objective
    return {"relaxation_mwh": bench.losses_mwh(relaxed), "relaxation_objective": objective}


def _unmet_limits(bench: Workbench, voltages: dict[int, Complexes]) -> list[dict[str, Any]]:
    if not voltages:
        return []
    periods = np.array(sorted(voltages))
    model = bench.model.plain.pick(periods)
    settings = model.controls.settings(bench.relaxed.values[periods])
    entries = unmet_limits(model, settings, np.array([voltages[period] for period in periods]))
    for entry in entries:
        entry["period"] = int(periods[entry["period"] - 1]) + 1
        entry["periods"] = (periods[np.array(entry["periods"]) - 1] + 1).tolist()
    return entries
