"""The cheapest path through each period's candidates within move limits, by dynamic programming."""

from typing import NamedTuple

import numpy as np

from distopt.core.arrays import Floats, Ints
from distopt.core.jit import compiled

# A path may run this many moves ahead of, or behind, the present day's count.
_MOVES_APART = 6


class Rules(NamedTuple):
    """One entry per device."""

    initial: Floats  # NaN where there is none
    per_period: Floats
    per_day: Floats
    price: Floats

    def of(self, devices: Ints) -> "Rules":
        return Rules._make(part[devices] for part in self)

    def moves(self, day: Floats) -> Floats:
        moves = np.empty(day.shape)
        moves[1:], moves[0] = day[1:] - day[:-1], np.nan_to_num(day[0] - self.initial)
        return np.abs(moves)

    def cost(self, day: Floats) -> float:
        return float(self.moves(day).sum(axis=0) @ self.price)


def cheapest_path(merit: Floats, candidates: Floats, rules: Rules) -> tuple[Ints, float]:
    """A candidate per period, and the path's merit with the price of its moves.

    `candidates` is (period, candidate, device), and its first candidates are the present day.
    Daily limits enter the state only once they are broken, and for two devices at most: beyond
    that, the merit is infinite.
    """
    periods, count, _ = candidates.shape
    tracked, floor, sizes = np.full(2, -1), np.zeros((periods, 2), np.int64), np.ones(2, np.int64)
    path = np.zeros(periods, np.int64)
    while True:
        value = np.empty((2, count, *sizes))
        before = np.empty((periods, count, *sizes), np.int32)
        total = _viterbi(
            merit,
            candidates,
            rules.initial,
            rules.per_period,
            rules.price,
            tracked,
            floor,
            value,
            before,
            path,
        )
        used = rules.moves(candidates[np.arange(periods), path]).sum(axis=0)
        if not (broken := np.flatnonzero(used > rules.per_day)).size or total == np.inf:
            return path, total
        if tracked[1] >= 0:
            return path, np.inf
        slot, device = int(tracked[0] >= 0), broken[0]
        tracked[slot], sizes[slot] = device, min(rules.per_day[device], 2 * _MOVES_APART) + 1
        present = rules.moves(candidates[:, 0])[:, device].cumsum()
        floor[:, slot] = np.clip(present - _MOVES_APART, 0, rules.per_day[device] + 1 - sizes[slot])


@compiled
def _viterbi(
    merit: Floats, candidates: Floats, initial: Floats, per_period: Floats,
    price: Floats, tracked: Ints, floor: Ints, value: Floats, before: Ints, path: Ints,
) -> float:  # fmt: skip
    """A state is a candidate, and the moves that each tracked device has used above `floor`."""
    periods, count, devices = candidates.shape
    rows, columns = value.shape[2:]
    for period in range(periods):
        now, past = value[period % 2], value[1 - period % 2]
        for index in range(now.size):
            now.flat[index] = np.inf
        for here in range(count):
            if merit[period, here] == np.inf:
                continue
            for there in range(count if period else 1):
                cost, up, across = merit[period, here], -floor[period, 0], -floor[period, 1]
                for device in range(devices):
                    origin = candidates[period - 1, there, device] if period else initial[device]
                    moves = abs(candidates[period, here, device] - origin)
                    if moves > 0:  # never true of the NaN that stands for no initial position
                        cost += np.inf if moves > per_period[device] else moves * price[device]
                        up += int(moves) * (device == tracked[0])
                        across += int(moves) * (device == tracked[1])
                if cost == np.inf:
                    continue
                if period:
                    up, across = up + floor[period - 1, 0], across + floor[period - 1, 1]
                for row in range(min(rows if period else 1, rows - up)):
                    for column in range(min(columns if period else 1, columns - across)):
                        total = cost + (past[there, row, column] if period else 0.0)
                        state = here, max(row + up, 0), max(column + across, 0)
                        if total < now[state]:
                            now[state] = total
                            before[period][state] = (there * rows + row) * columns + column
    last, best = value[(periods - 1) % 2], 0
    for index in range(last.size):
        best = index if last.flat[index] < last.flat[best] else best
    total = last.flat[best]
    if total < np.inf:
        for period in range(periods - 1, -1, -1):
            path[period] = best // (rows * columns)
            best = before[period].flat[best]
    return float(total)
