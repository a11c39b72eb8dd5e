"""Solves with sE - A for a large model, in which the velocities are eliminated before the factorisation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg import direct
from .._linalg.arrays import Array, largest, nonzero
from .._linalg.direct import Solve
from .._linalg.sparse import is_symmetric, positions
from .._models.large import Operator, Solver
from .._models.model import Model

# This many random vectors tell the sizes of an operator's rows.
PROBES = 4
SINGULAR = "A solve with the model failed: its pencil sE - A is singular."


@dataclass(frozen=True)
class Quadratic:
    """The `rows` of sE - A as s²M + s·damping + K, for the state x = (constant + s·linear) z.

    The other rows say that e·q' = a·v. The unknown z has each position q in the place of its velocity v.
    """

    M: Any
    damping: Any
    K: Any
    rows: Array
    constant: Any
    linear: Any
    # A right side b in those other rows is met by the velocities -b/a, or by the positions b/(s·e).
    to_velocities: Any
    to_positions: Any

    def at(self, s: complex) -> Solve:
        P = s * s * self.M + s * self.damping + self.K
        return direct.solver(P, is_symmetric=len(self.rows) < self.linear.shape[0] and P.diagonal().all())


class Shifted:
    """The pencil of a model. `rate` is about the magnitude of its fastest pole, and 1 in discrete time."""

    def __init__(self, model: Model, solver: Solver | None) -> None:
        self.model = model
        self.solver = solver
        self.A = model.A
        self.E = sp.eye_array(model.order, format="csr") if model.E is None else model.E
        probes = np.random.default_rng(0).normal(size=(model.order, PROBES)) / np.sqrt(PROBES)
        self._row_sizes, of_E = (np.linalg.norm(M @ probes, axis=1) for M in (self.A, self.E))
        rate = 0.0
        if not isinstance(self.A, Operator):
            A, E = sp.csr_array(self.A), sp.csr_array(self.E)
            self.quadratic = _quadratic(A, E, model.B)
            rate = _fastest_loop(A, E)
        rate = rate or largest(self._row_sizes[of_E > 0] / of_E[of_E > 0])
        self.rate = 1.0 if model.discrete else nonzero(rate)

    @property
    def is_structure(self) -> bool:
        """Whether the model is M q'' + D q' + K q = B u alone, with a mass for every unknown."""
        if self.solver or self.model.discrete or 2 * len(self.quadratic.rows) != self.model.order:
            return False
        M = self.quadratic.M
        return bool((M.diagonal() > 0).all()) and is_symmetric(M) and is_symmetric(self.quadratic.K)

    def bound(self, V: Array) -> Array:
        """About |A| V, for V with no negative entries."""
        return self._row_sizes[:, None] * V if isinstance(self.A, Operator) else abs(self.A) @ V

    def at(self, s: complex) -> Solve:
        """Factorise sE - A, and return solve(right_side, transposed). A real s takes real right sides."""
        if self.solver:
            given = self.solver(s)
            return lambda right_side, transposed: given(right_side + 0j, transposed)
        if not sp.issparse(self.A):
            return direct.solver(np.asarray(s * self.E - self.A))
        quadratic = self.quadratic
        rows, solve = quadratic.rows, quadratic.at(s)
        spread = quadratic.constant + s * quadratic.linear
        # The other choice would cancel against the rest of the solution.
        particular = quadratic.to_positions / s if abs(s) > self.rate else quadratic.to_velocities
        coupling = (s * self.E - self.A)[rows] @ particular

        def whole_solve(b: Array, transposed: bool) -> Array:
            if not transposed:
                return spread @ solve(b[rows] - coupling @ b, False) + particular @ b
            y = solve(spread.T @ b, True)
            whole = particular.T @ b - coupling.T @ y
            whole[rows] += y
            return whole

        return whole_solve

    def respond(self, s: complex) -> tuple[Array, Array]:
        """G at this s or z from the model's own matrices, and the change by one step of refinement."""
        model, solve = self.model, self.at(s)
        x = solve(model.B + 0j, False)
        change = model.C @ solve(model.B + self.A @ x - s * (self.E @ x), False)
        G = model.C @ x + change + model.D
        return (G if model.proportional is None else G + s * model.proportional), change


def _quadratic(A: Any, E: Any, B: Array) -> Quadratic:
    n = len(B)
    q = np.flatnonzero(positions(A, E, B))
    v = A[q].nonzero()[1]
    is_pair = ~np.isin(v, q) & (np.bincount(v, minlength=n)[v] == 1)
    q, v = q[is_pair], v[is_pair]
    e, a = E.diagonal()[q], A.sum(axis=1)[q]
    rows = np.setdiff1d(np.arange(n), q)
    unknowns = np.arange(n)
    unknowns[v] = q

    def matrix(values: Array, i: Array, j: Array) -> Any:
        return sp.csr_array((values, (i, j)), shape=(n, n))

    constant, linear = matrix(np.ones(n), unknowns, np.arange(n))[:, rows], matrix(e / a, v, v)[:, rows]
    A, E = A[rows], E[rows]
    M, damping, K = E @ linear, E @ constant - A @ linear, -A @ constant
    return Quadratic(M, damping, K, rows, constant, linear, matrix(-1 / a, v, q), matrix(1 / e, q, q))


def _fastest_loop(A: Any, E: Any) -> float:
    """The largest rate at which one state acts on itself, directly or through one other state.

    No change of units affects it. It is 0 if there is no such loop.
    """
    e, a = np.abs(E.diagonal()), np.abs(A.diagonal())
    stored = np.divide(1, e, out=np.zeros(len(e)), where=e > 0)
    instant = np.divide(1, a, out=np.zeros(len(a)), where=(e == 0) & (a > 0))
    loops = abs(A * A.T)
    return max(largest(np.sqrt(stored * (loops @ stored))), largest(stored * (loops @ instant)))
