"""An optimum's first and second derivatives in the decisions, with the power flow eliminated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from distopt.core.arrays import Floats
from distopt.opf.solver import CASADI_LOCK, Opf, Solution

_ACTIVE_MULTIPLIER = 1e-6


@dataclass(frozen=True)
class Linearisation:
    """The strict formulation at a solution, in all its variables. Merits are in `Opf.scale`."""

    states: int
    z: Floats
    bounds: Floats
    values: Floats  # of the constraints
    limits: Floats
    gradient: Floats
    jacobian: Any
    hessian: Any  # of the Lagrangian
    multipliers: Floats
    bound_multipliers: Floats


def linearise(opf: Opf, solution: Solution) -> Linearisation:
    form = opf.formulation(elastic=False)
    size, parameters = (
        form.variables.bounds.shape[1],
        form.parameters(opf.loading, solution.scenario),
    )
    # An elastic solution has the strict one's variables first, and its rows under the same names.
    z, rows = solution.z[:size], opf.formulation(solution.elastic).constraints
    multipliers = np.concatenate([solution.multipliers[rows[name]] for name in form.constraints])
    bound_multipliers = solution.bound_multipliers[:size].copy()
    if solution.elastic:
        bound_multipliers[form.variables["voltage"]] = solution.multipliers[rows["voltage"]]
    with CASADI_LOCK:
        gradient = form.gradient(z, parameters)[1].full().ravel()
        values, jacobian = form.jacobian(z, parameters)
        upper = sparse.csr_array(form.hessian(z, parameters, 1, multipliers).sparse())
        values, jacobian = values.full().ravel(), sparse.csr_array(jacobian.sparse())
    limits = form.constraint_bounds(opf.loading, solution.scenario)
    hessian = upper + sparse.triu(upper, 1).T
    return Linearisation(
        form.states, z, form.variables.bounds, values, limits, gradient, jacobian, hessian,
        multipliers, bound_multipliers,
    )  # fmt: skip


@dataclass(frozen=True)
class Reduced:
    """For a step `d` of the decisions, the merit changes by gradient @ d + d @ hessian @ d / 2.

    The step must keep `room`, and `rows @ d` must keep `row_room`; both are (2, ...) arrays.
    """

    gradient: Floats
    hessian: Floats
    room: Floats
    rows: Floats
    row_room: Floats
    row_multipliers: Floats
    bound_multipliers: Floats

    @property
    def sensitivity(self) -> Floats:
        """The slope of the optimal merit in each decision that is held fixed."""
        return self.gradient + self.row_multipliers @ self.rows

    def curvature(self, held: Any, reach: float = 0.0) -> Floats:
        """The Hessian of the optimal merit in the `held` decisions, while active limits stay so.

        A step of ordinary size frees some limits, and then that Hessian is far too stiff. With a
        `reach`, each limit is a spring whose force equals its multiplier after a step of that size.
        """
        fixed = np.zeros(len(self.gradient), bool)
        fixed[held] = True
        free = ~fixed & ~_active(self.bound_multipliers, self.room)
        binding = _active(self.row_multipliers, self.row_room)
        active, (low, high) = self.rows[binding], self.row_room[:, binding]
        force = np.where(low < high, np.abs(self.row_multipliers[binding]), np.inf)
        give = np.diag(reach * np.linalg.norm(active[:, held], axis=1) / force)
        system = np.block(
            [[self.hessian[free][:, free], active[:, free].T], [active[:, free], -give]]
        )
        coupling = np.vstack([self.hessian[free][:, held], active[:, held]])
        # Least squares, since active limits may repeat one another; scaled, since units differ.
        scale = 1 / np.sqrt(np.maximum(np.abs(system).max(axis=1, initial=0), 1e-12))[:, None]
        response = scale * np.linalg.lstsq(system * scale * scale.T, coupling * scale)[0]
        return self.hessian[held][:, held] - coupling.T @ response


def _active(multipliers: Floats, room: Floats) -> Any:
    slack = np.abs(room).min(axis=0)
    return (room[0] == room[1]) | (np.abs(multipliers) > np.maximum(slack, _ACTIVE_MULTIPLIER))


def reduce(opf: Opf, solution: Solution) -> Reduced:
    at = linearise(opf, solution)
    n, balance = at.states, at.jacobian[: at.states]
    response = (
        -splu(balance[:, :n].tocsc()).solve(balance[:, n:].toarray())
        if n
        else np.empty((0, len(at.z)))
    )
    basis = np.vstack([response, np.eye(len(at.z) - n)])
    hessian = basis.T @ (at.hessian @ basis)
    room = at.bounds - at.z
    bounded = np.flatnonzero(np.isfinite(room[:, :n]).any(axis=0))
    return Reduced(
        gradient=at.gradient @ basis,
        hessian=(hessian + hessian.T) / 2,
        room=room[:, n:],
        rows=np.vstack([response[bounded], at.jacobian[n:] @ basis]),
        row_room=np.hstack([room[:, bounded], (at.limits - at.values)[:, n:]]),
        row_multipliers=np.concatenate([at.bound_multipliers[bounded], at.multipliers[n:]]),
        bound_multipliers=at.bound_multipliers[n:],
    )
