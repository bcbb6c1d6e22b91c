"""The dual projected pseudo quasi-Newton method: appendix D of Lin, Ho and Lin (2004)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from distopt.core.arrays import Floats, Ints
from distopt.opf.reduction import linearise
from distopt.opf.solver import CASADI_LOCK, Opf, Solution

_SUFFICIENT_RISE = 0.25
_MOST_STEPS, _MOST_HALVINGS = 1500, 40
_DELTA = 0.1  # of eq. 7, on the scale of the merit
_TOLERANCE, _FEASIBLE = 1e-7, 1e-4


class Dppqn:
    """Minimises x @ diag(h) @ x / 2 + r @ x with A @ x = b and x in a box, for any b (eq. 9)."""

    def __init__(self, h: Floats, r: Floats, matrix: Any, box: Floats) -> None:
        self.h, self.r, self.matrix, self.box = h, r, sparse.csr_array(matrix), box
        self._transposed = self.matrix.T.tocsr()
        self._factors = splu(
            (self.matrix @ sparse.diags_array(1 / h) @ self._transposed).tocsc()
        )  # eq. 15

    def _dual(self, multipliers: Floats, b: Floats) -> tuple[float, Floats, Floats]:
        x = (-(self.r + self._transposed @ multipliers) / self.h).clip(*self.box)  # eq. 18
        residual = self.matrix @ x - b  # eq. 16
        return float((self.h * x / 2 + self.r) @ x + multipliers @ residual), residual, x

    def solve(self, b: Floats, multipliers: Floats, most_steps: int = _MOST_STEPS) -> Floats | None:
        """The solution, or None if the constraints are not met within the steps allowed."""
        (value, residual, x), length = self._dual(multipliers, b), 1.0
        for _ in range(most_steps):
            if np.abs(residual).max() < _TOLERANCE:
                break
            direction = self._factors.solve(residual)  # eq. 14
            slope, length = residual @ direction, 4 * length
            for _ in range(_MOST_HALVINGS):  # Armijo's rule
                trial = self._dual(multipliers + length * direction, b)
                if trial[0] >= value + _SUFFICIENT_RISE * length * slope:
                    break
                length /= 2
            multipliers, (value, residual, x) = multipliers + length * direction, trial  # eq. 13
        return x if np.abs(residual).max() < _FEASIBLE else None


class PublishedQuadratic:
    """Eq. 7 at a continuous optimum. Each limit becomes an equality and a boxed variable."""

    def __init__(self, opf: Opf, solution: Solution, held: Ints) -> None:
        at, form = linearise(opf, solution), opf.formulation(elastic=False)
        self._merit, self._z = form.nlp, at.z
        self._parameters = form.parameters(opf.loading, solution.scenario)
        self._held = form.variables["controls"].start + held
        self._free = np.setdiff1d(np.arange(len(at.z)), self._held)
        limited = np.flatnonzero(at.limits[0] < at.limits[1])
        margins = -sparse.eye_array(len(at.values), format="csc")[:, limited]
        with CASADI_LOCK:
            own = form.hessian(at.z, self._parameters, 1, 0 * at.multipliers).sparse().diagonal()
        self.method = Dppqn(
            h=np.append(np.abs(own[self._free]), np.zeros(len(limited))) + _DELTA,
            r=np.append(at.gradient[self._free], np.zeros(len(limited))),
            matrix=sparse.hstack([at.jacobian[:, self._free], margins]),
            box=np.hstack([(at.bounds - at.z)[:, self._free], (at.limits - at.values)[:, limited]]),
        )
        self._coupling, self.multipliers = at.jacobian[:, self._held], at.multipliers

    def right_hand_side(self, positions: Floats) -> Floats:
        return -self._coupling @ (positions - self._z[self._held])

    def merit(self, positions: Floats) -> float:
        """The true objective at the approximate solution, as step 5 ranks by."""
        step = self.method.solve(self.right_hand_side(positions), self.multipliers)
        if step is None:
            return np.inf
        z = self._z.copy()
        z[self._free] += step[: len(self._free)]
        z[self._held] = positions
        with CASADI_LOCK:
            return float(self._merit(z, self._parameters)[0])
