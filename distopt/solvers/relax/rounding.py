"""From continuous trajectories to whole positions, one device after another."""

import numpy as np

from distopt.core.arrays import Floats, Ints
from distopt.solvers.relax.neighbourhood import Neighbourhood, fuse
from distopt.solvers.relax.paths import Rules
from distopt.solvers.relax.scorers import ModelScorer

_FEW_DEVICES = 6
_PLAYS = (1, 2, 4, 8)


def nearest_allowed(trajectories: Floats, rules: Rules, highest: Floats) -> Floats:
    """Whole positions that keep the move limits, as the trajectories do.

    Rounding up from a threshold keeps the number of moves on average over all thresholds, so some
    threshold keeps the limits. The nearest to one half is taken.
    """
    day = np.empty(trajectories.shape)
    for device, trajectory in enumerate(trajectories.T):
        own = rules.of(np.array([device]))
        edges = np.unique([0.0, 1.0, *(trajectory % 1)])
        for threshold in sorted([0.5, *(edges[1:] + edges[:-1]) / 2], key=lambda t: abs(t - 0.5)):
            day[:, device] = np.floor(trajectory + 1 - threshold).clip(0, highest[device])
            moves = own.moves(day[:, [device]])
            if moves.max() <= own.per_period and moves.sum() <= own.per_day:
                break
        else:  # the trajectory itself passes a limit, within its solver's tolerance
            day[:, device] = np.nan_to_num(own.initial[0], nan=round(trajectory.mean()))
    return day + 0.0


def dive(
    search: Neighbourhood, scorer: ModelScorer, day: Floats, order: Ints, play: float
) -> Floats:
    """Chooses the devices in `order` anew, one by one.

    Those whose turn is yet to come adjust continuously. They cannot see their own move limits, so
    they are kept within `play` positions of where they are.
    """
    day, loose = day.copy(), np.isin(np.arange(day.shape[1]), order)
    reach = np.minimum(play, search.rules.per_day) * (search.rules.per_period > 0)
    box = np.stack([day - reach, day + reach]).clip(0, search.highest)
    for device in order:
        loose[device] = False
        scorer.loosen(loose.copy(), box)
        while search.shift(day, np.array([device])):
            pass
    return day


def improve(
    search: Neighbourhood, scorer: ModelScorer, day: Floats, patience: int, least_gain: float,
    rng: np.random.Generator,
) -> Floats:  # fmt: skip
    """Descends, then dives again in random orders until `patience` dives in a row gain little."""
    periods, devices = np.arange(len(day)), day.shape[1]

    def total(day: Floats) -> float:
        return scorer.merits(periods, day).sum() + search.rules.cost(day)

    day, idle = search.descend(day), 0
    while idle < patience and devices > 1 and scorer.effort.affords(10 * day.size):
        order = rng.permutation(devices)[: rng.choice([_FEW_DEVICES, devices])]
        other = dive(search, scorer, day, order, rng.choice(_PLAYS))
        other = search.descend(other, np.flatnonzero((other != day).any(axis=0)).tolist())
        source = fuse(
            [day, other], [scorer.merits(periods, each) for each in (day, other)], search.rules
        )
        other = np.where(source[:, None], other, day)
        idle = 0 if total(other) < total(day) - least_gain else idle + 1
        day = other
    return day
