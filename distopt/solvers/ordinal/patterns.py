"""From continuous bank sizes to the best few whole patterns within a budget: Lee's stage (iii)."""

import numpy as np

from distopt.core.arrays import Floats
from distopt.solvers.ordinal.models import Crude

_ON_A_STEP = 1e-4
_NO_EFFECT = 1e-9  # of the merit


def neighbours(values: Floats) -> Floats:
    """The whole numbers below and above, stacked. They are equal for a value on a step."""
    return np.stack([np.floor(values + _ON_A_STEP), np.ceil(values - _ON_A_STEP)])


def cheapest_subsets(harm: Floats, most: int, count: int) -> Floats:
    """The `count` rows of 0 and 1, with at most `most` ones, that have the least summed harm.

    A knapsack of equal weights: for each number of ones, only the best `count` can matter.
    """
    rows, totals = np.zeros((1, len(harm))), np.zeros(1)
    for item in np.flatnonzero(np.isfinite(harm)):
        with_item = rows + (np.arange(len(harm)) == item)
        rows, totals = np.vstack([rows, with_item]), np.append(totals, totals + harm[item])
        ones = rows.sum(axis=1)
        order = np.lexsort((totals, ones))
        place = np.arange(len(order)) - np.searchsorted(ones[order], ones[order])
        kept = order[(place < count) & (ones[order] <= most)]
        rows, totals = rows[kept], totals[kept]
    return rows[np.argsort(totals, kind="stable")[:count]]


def best_patterns(
    crude: list[Crude], weights: Floats, sizes: Floats, banks: int, count: int
) -> tuple[Floats, Floats]:
    """(pattern, load case, site) banks in use, with at most `banks` built, and their scores."""
    built = neighbours(sizes)
    in_use, harm = np.empty((2, len(crude), len(sizes))), np.zeros(built.shape)
    for case, model in enumerate(crude):
        for side in range(2):  # eq. 5, site by site
            options = np.minimum(neighbours(model.centre), built[side])
            change = model.one_by_one(options)
            in_use[side, case] = np.choose(change.argmin(axis=0), options)
            harm[side] += weights[case] * change.min(axis=0)
    extra = np.where(built[1] > built[0], harm[1] - harm[0], np.inf)
    if not crude[0].published:
        # A bank at a regulated bus may change nothing. Such ties would crowd out other patterns.
        extra[np.abs(extra) < _NO_EFFECT] = np.inf
    rounded_up = cheapest_subsets(extra, banks - int(built[0].sum()), count)
    patterns = np.where(rounded_up[:, None], in_use[1], in_use[0])
    scores = np.column_stack([model.change(patterns[:, case]) for case, model in enumerate(crude)])
    return patterns, scores @ weights
