"""One power flow at a time on SciPy's pivoting LU, for the cases that the kernel cannot finish."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from distopt.core.arrays import Complexes, Floats
from distopt.grid.controlled import ControlledNetwork, Loading

_MOST_STEPS = 25
_LONGEST_STEP = 0.5  # radians, or share of a magnitude
_STEPS_WITHOUT_PROGRESS = 4


class PivotingSolver:
    """Finds the Jacobian's pattern once, since a search may bring many cases without a solution."""

    def __init__(self, grid: ControlledNetwork) -> None:
        self.grid, buses, branches = grid, grid.network.buses, grid.network.branches
        size, own = len(buses), np.arange(len(buses))
        self._row = np.concatenate(
            [branches.start, branches.start, branches.end, branches.end, own]
        )
        self._column = np.concatenate(
            [branches.start, branches.end, branches.start, branches.end, own]
        )
        self._free = np.flatnonzero(np.concatenate([~buses.slack, ~buses.regulated]))
        place, count = np.full(2 * size, -1), len(self._free)
        place[self._free] = np.arange(count)
        row, column = np.append(self._row, own), np.append(self._column, own)
        rows = place[np.concatenate([row, row, row + size, row + size])]
        columns = place[np.concatenate([column, column + size, column, column + size])]
        self._kept = (rows >= 0) & (columns >= 0)
        entries, self._entry = np.unique((columns * count + rows)[self._kept], return_inverse=True)
        starts = np.searchsorted(entries, np.arange(count + 1) * count)
        self._pattern = (entries % max(count, 1)).astype(np.int32), starts.astype(np.int32)

    def solve(
        self, settings: Floats, loading: Loading, start: Complexes, tolerance: float
    ) -> Complexes | None:
        """The bus voltages, or None if Newton's method finds no solution from `start`."""
        grid, size, dependent = self.grid, len(start), self.grid.network.dependent
        branch, shunt = grid.admittances(settings)
        admittance = np.concatenate([*branch.T, shunt])
        magnitude, angle = np.abs(start), np.angle(start)
        magnitude[grid.network.regulated] = settings[grid.voltage_columns]
        least, stalled = np.inf, 0
        for _ in range(_MOST_STEPS):
            voltage = magnitude * np.exp(1j * angle)
            terms = voltage[self._row] * np.conj(admittance * voltage[self._column])
            power = np.bincount(self._row, terms.real) + 1j * np.bincount(self._row, terms.imag)
            missing = grid.injection(loading, 0, settings, magnitude) - power
            mismatch = np.concatenate([missing.real, missing.imag])[self._free]
            largest = np.abs(mismatch).max(initial=0.0)
            if largest <= tolerance:
                return voltage
            least, stalled = (largest, 0) if largest < 0.9 * least else (least, stalled + 1)
            if stalled >= _STEPS_WITHOUT_PROGRESS or not np.isfinite(largest):
                break
            load_slope, step = np.zeros(size, np.complex128), np.zeros(2 * size)
            powers = magnitude[dependent, None] ** [1, 2]
            load_slope[dependent] = (loading.dependent[0] * powers * [1, 2]).sum(axis=1)
            try:
                step[self._free] = splu(self._jacobian(terms, power, load_slope)).solve(mismatch)
            except RuntimeError:  # singular
                break
            step *= _LONGEST_STEP / max(_LONGEST_STEP, np.abs(step).max())
            angle, magnitude = angle + step[:size], magnitude * (1 + step[size:])
        return None

    def _jacobian(self, terms: Complexes, power: Complexes, load_slope: Complexes) -> Any:
        by_angle = 1j * np.concatenate([-terms, power])
        by_magnitude = np.concatenate([terms, power + load_slope])
        values = np.concatenate(
            [by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag]
        )
        summed = np.bincount(self._entry, values[self._kept])
        return sparse.csc_array((summed, *self._pattern), shape=(len(self._free),) * 2)
