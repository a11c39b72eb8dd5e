"""A large model in the form in which it is projected: of first order, or of second: method (55) to (57).

Each form gives the vectors that one factorisation yields, and the small model on a basis of such vectors.
The projection is Galerkin's in the inner product of the model's energy, so that a passive model stays so.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._errors import ModelError
from .._linalg import direct
from .._linalg.arrays import EPS, Array, frobenius, hermitian, largest, nearest_semidefinite, nonzero, svd
from .._linalg.sparse import is_symmetric, significant
from .._linalg.tolerances import DEFAULT_TOL, ERROR_BOUND, HALF_DIGITS, ROUNDING_LIMIT, TRANSFORMED_TOL
from .._models.large import Operator, Solve, Solver
from .._models.model import Model
from .._passivity.kinds import IMMITTANCE
from .._passivity.structure import structure_of

# The states that follow the input at once are found with a shift this factor beyond the matrices' own rates.
# If they do not settle within so many passes there is a pole near it, and the shift goes as far again.
BEYOND = 30
PASSES = 8
MOST_SHIFTS = 7
# Rounding E brings poles in from infinity. They change each pass by up to this share, and count as infinite.
ROUNDED_POLES = 1e-5
# A structure has at most this many rigid-body modes, beside one for each port.
RIGID_MODES = 12
# Their stiffness is below this share of the first true mode's. The second is the projection's error.
GAP = 2e-3
NULL = 1e-12
# This many random vectors tell the sizes of an operator's rows.
PROBES = 4
SINGULAR = "A solve with the model failed: its pencil sE - A is singular."

Step = Callable[[Array], Array]


@dataclass(frozen=True)
class FirstOrder:
    """G = C (sE - A)⁻¹ B + D + s·slope, whose first term is strictly proper.

    A and E are matrices or operators. The equations are tested with Q V, or with E V if Q is None.
    """

    A: Any
    E: Any
    B: Array
    C: Array
    D: Array
    dt: float
    solver: Solver
    Q: Any
    rate: float  # about that of the fastest pole
    sizes: Array  # the norms of the rows of A
    slope: Array | None = None

    def tested(self, V: Array) -> Array:
        return np.asarray((self.E if self.Q is None else self.Q) @ V)

    def weighed(self, V: Array) -> Array:
        """The inner product of U and V is tested(U)ᵀ weighed(V)."""
        return np.asarray(self.E @ V)

    def solutions(self, count: int, point: complex) -> tuple[Array, Array]:
        """G at this s or z, and vectors with which a projection matches so many of its moments there."""
        solve = self.solver(point)
        x = solve(self.B + 0j, False)
        G = self.C @ x + self.D + (0 if self.slope is None else point * self.slope)
        return G, _krylov(x, lambda v: solve(self.E @ v, False), count)

    def projected(self, V: Array) -> Model:
        """For a basis that is orthonormal in that inner product.

        It is turned so that the fast states come first. Their rounding then stays out of the slow ones.
        """
        V = V @ svd(self.tested(V).T @ (self.A @ V))[2].T
        W = self.tested(V)
        A = W.T @ (self.A @ V)
        if not self.dt:
            A = _with_exact_boundary(A, np.abs(W).T @ (self.sizes[:, None] * np.abs(V)))
        return Model(A, W.T @ self.B, self.C @ V, self.D, None, self.dt, self.slope)


@dataclass(frozen=True)
class SecondOrder:
    """G = (Cp + s Cv)(s² M + s damping + K)⁻¹ B + D, for a positive definite M."""

    M: Any
    damping: Any
    K: Any
    B: Array
    Cp: Array
    Cv: Array
    D: Array
    rate: float

    def tested(self, V: Array) -> Array:
        return V

    def weighed(self, V: Array) -> Array:
        return np.asarray(self.M @ V)

    def solutions(self, count: int, s: complex) -> tuple[Array, Array]:
        """As for first order. Arnoldi's method runs on [q; v/|s|], and only the positions are kept."""
        solve = direct.solver(s * s * self.M + s * self.damping + self.K, is_symmetric=True)

        def step(x: Array) -> Array:
            q, v = np.split(x, 2)
            new = solve(self.M @ (abs(s) * v + s * q) + self.damping @ q, False)
            return np.vstack([new, (s * new - q) / abs(s)])

        q = solve(self.B + 0j, False)
        vectors = _krylov(np.vstack([q, s / abs(s) * q]), step, count)
        return (self.Cp + s * self.Cv) @ q + self.D, vectors[: len(q)]

    def projected(self, V: Array) -> Model:
        """In modal coordinates, with each position scaled by its frequency: method (57)."""
        V, count = V.copy(), V.shape[1]
        for _ in range(2):  # the slow modes are found again, without the rounding of the fast ones
            squares, modes = np.linalg.eigh(hermitian(V[:, :count].T @ (self.K @ V[:, :count])))
            V[:, :count] = V[:, :count] @ modes
            count = int(np.sum(squares < HALF_DIGITS * largest(squares)))
        # A rigid-body mode has only the stiffness that rounding gives it, and may have no more damping.
        rigid = _count_of_null(self.K, V[:, : RIGID_MODES + len(self.D) + 1])
        V[:, :rigid] = (
            V[:, :rigid] @ np.linalg.eigh(hermitian(V[:, :rigid].T @ (self.damping @ V[:, :rigid])))[1]
        )
        free = min(_count_of_null(self.damping, V[:, : rigid + 1]), rigid)
        K, damping, Cp = V.T @ (self.K @ V), V.T @ (self.damping @ V), self.Cp @ V
        K[:rigid], K[:, :rigid], damping[:free], damping[:, :free] = 0, 0, 0, 0

        scale = np.sqrt(np.abs(K.diagonal()))
        seen = (scale > 0) | (np.abs(Cp).max(axis=0) > ROUNDING_LIMIT * largest(Cp))
        scale[scale == 0] = nonzero(np.median(scale))
        A = np.block([[np.zeros((seen.sum(),) * 2), np.diag(scale)[seen]], [-(K / scale)[:, seen], -damping]])
        B = np.vstack([np.zeros((seen.sum(), len(self.D))), V.T @ self.B])
        return Model(A, B, np.hstack([(Cp / scale)[:, seen], self.Cv @ V]), self.D, None, 0.0)


def form_of(
    model: Model, solver: Solver | None, fixes_D: bool
) -> tuple[FirstOrder | SecondOrder, Step | None]:
    """The form to project, and for a singular E the T of method (56)."""
    if solver is None and (second := _second_order(model) or _second_order(_swapped(model))) is not None:
        return second, None
    A = model.A
    E = sp.eye_array(model.order, format="csr") if model.E is None else model.E
    solver = solver or partial(_shifted, A, E)
    probes = np.random.default_rng(0).normal(size=(model.order, PROBES))
    of_A, of_E = (np.linalg.norm(M @ probes, axis=1) for M in (A, E))
    rate = 1.0 if model.discrete else nonzero(largest(of_A[of_E > 0] / of_E[of_E > 0]))
    Q = energy_factor(model)
    if Q is None and _seems_definite(probes.T @ (E @ probes)):
        Q = sp.eye_array(model.order, format="csr")
    form = FirstOrder(A, E, model.B, model.C, model.D, model.dt, solver, Q, rate, of_A / np.sqrt(PROBES))
    return (form, None) if model.E is None else _strictly_proper(form, probes[:, :1], fixes_D)


def energy_factor(model: Model) -> Any:
    """A Q for which x'QᵀEx is an energy that the model cannot gain by itself; None if none is known."""
    if isinstance(model.A, Operator):
        return None
    B, C, D = (np.zeros_like(M) for M in (model.B, model.C, model.D))
    factors = model.factors and (model.factors[0], B, C, model.factors[3])
    structure = structure_of(replace(model, B=B, C=C, D=D, proportional=None, factors=factors), IMMITTANCE)
    return structure and structure.Q


def _second_order(model: Model) -> SecondOrder | None:
    """The model as one of second order, if its state is [q; v] with q' = v, or v times a factor."""
    n = model.order // 2
    if model.discrete or model.order % 2 or not sp.issparse(model.A) or model.B[:n].any():
        return None
    A = sp.csr_array(model.A)
    E = sp.csr_array(direct.identity_like(A) if model.E is None else model.E)
    first, speeds = E[:n, :n], A[:n, n:]
    if any(M.count_nonzero() for M in (A[:n, :n], E[:n, n:], E[n:, :n])) or not speeds.diagonal().all():
        return None
    factors = sp.diags_array(first.diagonal() / speeds.diagonal())  # the last states are factors · q'
    if abs(speeds @ factors - first).max() > 4 * EPS * abs(first).max():
        return None
    M, damping, K = E[n:, n:] @ factors, -A[n:, n:] @ factors, -A[n:, :n]
    masses = M.diagonal()
    if not ((masses > 0).all() and is_symmetric(M)):
        return None
    rate = max(np.sqrt(largest(K.diagonal() / masses)), largest(damping.diagonal() / masses))
    Cp, Cv = model.C[:, :n], model.C[:, n:] @ factors
    return SecondOrder(M, damping, K, model.B[n:], Cp, Cv, model.D, nonzero(rate))


def _swapped(model: Model) -> Model:
    """With the two halves of the state in the other order."""
    if not sp.issparse(model.A):
        return model
    order = np.roll(np.arange(model.order), model.order // 2)
    A, E = (M if M is None else sp.csr_array(M)[order][:, order] for M in (model.A, model.E))
    return replace(model, A=A, B=model.B[order], C=model.C[:, order], E=E)


def _strictly_proper(form: FirstOrder, probe: Array, fixes_D: bool) -> tuple[FirstOrder, Step | None]:
    """Move the states that follow u and u' at once from B into D and the slope: method (56)."""
    for power in range(1, MOST_SHIFTS + 1):
        sigma = form.rate * BEYOND**power
        solve = form.solver(sigma)
        T = partial(_scaled_step, sigma, solve, form.E, False)
        dual_T = partial(_scaled_step, sigma, solve, form.E.T, True)
        x = solve(form.B + 0j, False).real
        instant = _algebraic_part(T, np.hstack([x, probe]))
        if instant is not None and not instant.any():
            return form, None
        dual = _algebraic_part(dual_T, solve(form.C.T + 0j, True).real)
        if instant is not None and dual is not None:
            break
    else:
        raise ModelError(
            "The model's algebraic equations could not be told from its fastest poles. Its index may be 3 or "
            "more, which no passive circuit needs. Remove the redundant constraints."
        )
    instant = instant[:, :-1]
    leading = -T(instant)  # σ times the states that follow u'
    constant = instant - leading
    sizes = np.abs(form.C) @ (np.abs(instant) + np.abs(leading))
    # What is left of the finite poles is as small as this share of the response at σ.
    errors = ERROR_BOUND * sizes + DEFAULT_TOL * np.abs(form.C) @ np.abs(x)
    # Rounding must not make a fixed D active. A free one keeps it, since B has the opposite error.
    D = form.D + (_without_rounding(form.C @ constant, errors) if fixes_D else form.C @ constant)
    slope = _without_rounding(form.C @ leading, errors) / sigma
    # The same for C makes it blind to algebraic states, which are the least accurate.
    B, C = _sum(form.B, form.A @ constant), _sum(form.C, (form.A.T @ (dual + dual_T(dual))).T)
    return replace(form, B=B, C=C, D=D, slope=slope if slope.any() else None), T


def _sum(first: Array, second: Array) -> Array:
    """Exactly zero where the two cancel."""
    return np.asarray(significant(first + second, DEFAULT_TOL * np.abs(first)))


def purified(T: Step, V: Array) -> Array:
    """V without the algebraic states that rounding adds. The energy does not see them, so they would grow."""
    found = _algebraic_part(T, V)
    return V if found is None else V - found


def _scaled_step(sigma: float, solve: Solve, E: Any, transposed: bool, V: Array) -> Array:
    return sigma * solve(E @ V + 0j, transposed).real


def _algebraic_part(T: Step, V: Array) -> Array | None:
    """The part of each column that belongs to the poles at infinity, or None if that does not settle.

    T is about I on the finite poles, and its square vanishes on the others. So (I - T)²(I + 2T) nearly is the
    projector, and its powers converge to it.
    """
    sizes = np.linalg.norm(V, axis=0)
    for _ in range(PASSES):
        second = T(T(V))
        change = 2 * T(second) - 3 * second
        V = V + change
        changes, rest = (np.linalg.norm(M, axis=0) for M in (change, V))
        if (changes <= DEFAULT_TOL * sizes).all():
            return V * (rest > DEFAULT_TOL * sizes)
    return V if (changes <= ROUNDED_POLES * sizes).all() else None


def _without_rounding(M: Array, errors: Array) -> Array:
    """M without the entries, the skew part and the negative eigenvalues that these errors can explain."""
    M = significant(M, errors)
    allowed = frobenius(errors * (M != 0)) + TRANSFORMED_TOL * frobenius(M)
    symmetric, skew = hermitian(M), (M - M.T) / 2
    if 0 < -np.linalg.eigvalsh(symmetric)[0] <= allowed:
        symmetric = nearest_semidefinite(symmetric)
    return symmetric + skew * (frobenius(skew) > allowed)


def _with_exact_boundary(A: Array, terms: Array) -> Array:
    """A with the poles on the axis that only rounding keeps off it. Its entries are sums of such terms."""
    _, Y, X = la.eig(A, left=True)
    overlaps = np.sum(Y.conj() * X, axis=0)
    with np.errstate(all="ignore"):  # a defective pole has no overlap
        growth = (np.sum(Y.conj() * (A @ X), axis=0) / overlaps).real
    is_lossless = np.abs(growth) <= ERROR_BOUND * np.sum(np.abs(Y) * (terms @ np.abs(X)), axis=0)
    if not is_lossless.any():
        return A
    U = la.orth(np.hstack([X[:, is_lossless].real, X[:, is_lossless].imag]), HALF_DIGITS)
    block = U.T @ A @ U
    rounding = ERROR_BOUND * np.abs(U).T @ terms @ np.abs(U)
    if (np.abs(block + block.T) > 4 * largest(rounding)).any():
        return A  # the coordinates are not those of an energy
    # These modes exchange nothing with the others, so they become states of their own.
    rest = np.eye(len(A)) - U @ U.T
    return rest @ A @ rest + U @ significant((block - block.T) / 2, largest(rounding)) @ U.T


def _count_of_null(M: Any, V: Array) -> int:
    """For how many of the first columns vᵀ M v is zero to rounding, and far below the next.

    On a fine mesh, the bound on the rounding exceeds the stiffness of the first true modes too.
    """
    values = np.sum(V * (M @ V), axis=0)
    is_rounding = np.abs(values) <= 4 * EPS * np.sum(
        np.abs(V) * (abs(M) @ np.abs(V)), axis=0
    ) + NULL * largest(values)
    is_apart = values <= GAP * np.r_[values[1:], np.inf]
    return int(np.max(np.flatnonzero(np.logical_and.accumulate(is_rounding) & is_apart) + 1, initial=0))


def _seems_definite(sample: Array) -> bool:
    """Whether a matrix is symmetric and positive, judging by its projection on random vectors."""
    return frobenius(sample - sample.T) <= DEFAULT_TOL * frobenius(sample) and sample.diagonal().min() > 0


def _krylov(first: Array, step: Step, count: int) -> Array:
    """So many blocks of Arnoldi's method. It ends early where the space is invariant."""
    if not np.isfinite(first).all():
        raise ModelError(SINGULAR)
    basis = first[:, :0]
    block = first
    for left in reversed(range(count)):
        block = block / np.maximum(np.linalg.norm(block, axis=0), np.finfo(float).tiny)
        for _ in range(2):
            block = block - basis @ (block.conj().T @ basis).conj().T
        U, sigma, _ = np.linalg.svd(block, full_matrices=False)
        block = U[:, sigma > DEFAULT_TOL]
        basis = np.hstack([basis, block])
        if not (left and block.size):
            break
        block = step(block)
    return basis


def _shifted(A: Any, E: Any, point: complex) -> Solve:
    M = point * E - A
    return direct.solver(M if sp.issparse(M) else np.asarray(M, complex))
