"""The smallest eigenvalue of the reduced Jacobian dQ/dV: a margin against voltage collapse."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs, splu

from distopt.core.arrays import Complexes, Floats
from distopt.grid.controlled import ControlledNetwork, Loading
from distopt.powerflow.pivoting import PivotingSolver

_DENSE_UP_TO = 150  # buses
_SQUARINGS = 14


class Stability:
    """The inverse of the reduced Jacobian is the load buses' corner of the whole one's inverse."""

    def __init__(self, grid: ControlledNetwork, loading: Loading) -> None:
        self._solver, self._loading = PivotingSolver(grid), loading
        self._loads = np.flatnonzero(~grid.network.buses.regulated)

    def least_eigenvalues(self, settings: Floats, voltages: Complexes) -> Floats:
        """One per row: that of least magnitude, in pu."""
        count, solver = len(self._loads), self._solver
        _, entries = solver.linearise(solver.admittances(settings), voltages, self._loading)
        # The solver's columns are for a relative change of voltage.
        magnitudes = np.abs(voltages[:, self._loads])
        if voltages.shape[1] > _DENSE_UP_TO and count > 2:
            return np.array([self._sparse(*row) for row in zip(entries, magnitudes, strict=True)])
        jacobians = solver.dense(entries)
        corner = np.linalg.solve(jacobians, np.eye(jacobians.shape[1])[:, -count:])[:, -count:]
        inverse = power = magnitudes[:, :, None] * corner
        # Squaring leaves only the largest eigenvalue, at a fifth of the cost of finding them all.
        for _ in range(_SQUARINGS):
            power = power @ power
            power /= np.trace(power, axis1=1, axis2=2)[:, None, None]
        return 1 / np.einsum("rij,rji->r", power, inverse)

    def _sparse(self, entries: Floats, magnitude: Floats) -> float:
        factors, count = splu(self._solver.sparse(entries)), len(magnitude)

        def inverse(reactive: Floats) -> Floats:
            return (
                magnitude * factors.solve(np.pad(reactive, (factors.shape[0] - count, 0)))[-count:]
            )

        operator = LinearOperator((count, count), inverse, dtype=np.float64)
        return float(1 / eigs(operator, 1, v0=np.ones(count), return_eigenvectors=False)[0].real)
