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


def solve_with_pivoting(
    grid: ControlledNetwork, settings: Floats, loading: Loading, start: Complexes, tolerance: float
) -> Complexes | None:
    """The bus voltages, or None if Newton's method finds no solution from `start`."""
    buses = grid.network.buses
    size, admittance = len(buses), _admittance_matrix(grid, settings)
    free = np.flatnonzero(np.concatenate([~buses.slack, ~buses.regulated]))
    magnitude, angle = np.abs(start), np.angle(start)
    magnitude[grid.network.regulated] = settings[grid.voltage_columns]
    least, stalled = np.inf, 0
    dependent, load_slope = grid.network.dependent, np.zeros(size, np.complex128)
    for _ in range(_MOST_STEPS):
        voltage = magnitude * np.exp(1j * angle)
        power = voltage * np.conj(admittance @ voltage)
        injection = grid.injection(loading, 0, settings, magnitude)
        powers = magnitude[dependent, None] ** [1, 2]
        load_slope[dependent] = (loading.dependent[0] * powers * [1, 2]).sum(axis=1)
        mismatch = np.concatenate([(injection - power).real, (injection - power).imag])[free]
        largest = np.abs(mismatch).max(initial=0.0)
        if largest <= tolerance:
            return voltage
        least, stalled = (largest, 0) if largest < least else (least, stalled + 1)
        if stalled >= _STEPS_WITHOUT_PROGRESS or not np.isfinite(largest):
            break
        step = np.zeros(2 * size)
        try:
            step[free] = splu(_jacobian(admittance, voltage, power, load_slope, free)).solve(
                mismatch
            )
        except RuntimeError:  # singular
            break
        step *= _LONGEST_STEP / max(_LONGEST_STEP, np.abs(step).max())
        angle, magnitude = angle + step[:size], magnitude * (1 + step[size:])
    return None


def _admittance_matrix(grid: ControlledNetwork, settings: Floats) -> Any:
    branch, shunt = grid.admittances(settings)
    start, end, own = grid.network.branches.start, grid.network.branches.end, np.arange(len(shunt))
    rows = np.concatenate([start, start, end, end, own])
    columns = np.concatenate([start, end, start, end, own])
    return sparse.coo_array((np.concatenate([*branch.T, shunt]), (rows, columns)))


def _jacobian(
    admittance: Any, voltage: Complexes, power: Complexes, load_slope: Complexes, free: Any
) -> Any:
    size, own = len(voltage), np.arange(len(voltage))
    terms = voltage[admittance.row] * np.conj(admittance.data * voltage[admittance.col])
    by_angle, by_magnitude = (
        1j * np.concatenate([-terms, power]),
        np.concatenate([terms, power + load_slope]),
    )
    row, column = np.concatenate([admittance.row, own]), np.concatenate([admittance.col, own])
    place = np.full(2 * size, -1)
    place[free] = np.arange(len(free))
    rows = place[np.concatenate([row, row, row + size, row + size])]
    columns = place[np.concatenate([column, column + size, column, column + size])]
    values = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
    kept = (rows >= 0) & (columns >= 0)
    return sparse.csc_array((values[kept], (rows[kept], columns[kept])), shape=(len(free),) * 2)
