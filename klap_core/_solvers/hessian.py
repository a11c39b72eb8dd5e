"""The Newton step of the augmented Lagrangian, by conjugate gradients on the Hessian of method (12).

The Hessian  I + Σ σ κ* (derivative of the excess) κ  is applied by small matrix products and never formed.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from .._linalg.arrays import EPS, Array, by_rows, frobenius
from .._linalg.dynamics import apply, apply_adjoint, gradients
from .constraints import Face, Penalty

# Newton's method needs its step to this share, and gets at most this many iterations for it.
RESIDUAL_SHARE = 0.1
MOST_ITERATIONS = 40
# Single precision is twice as fast from this many unknowns on, and enough up to this σ.
SINGLE_UNKNOWNS = 500
SINGLE_SIGMA = 1e5
# Most directions have less than the mean curvature, and do better under this share of it.
MEAN_SHARE = 0.4
# The exact preconditioner may cost as much as this many iterations. Past this many unknowns it no longer fits
# in the cache, and is slower than the iterations that it saves.
EXACT_COST = 10
EXACT_UNKNOWNS = 10_000
# An iteration's small products run this many times slower than a large one, with these overheads in flops.
SMALL_PRODUCTS = 4
FLOPS_PER_FREQUENCY = 4e4
FLOPS_PER_ITERATION = 4e6


Preconditioner = Callable[[Array], Array]


class Hessian:
    """Solves for Newton steps. Once the cheap preconditioner has proved too weak, it tries the exact one."""

    def __init__(self, face: Face) -> None:
        self.face = face
        self.is_hard = False
        self.work = 0.0  # of all iterations so far, in flops
        self.iteration_work = 0.0  # of one iteration of the last step

    def step(self, gradient: Array, penalties: list[Penalty], sigma: float, enough: float) -> Array:
        """-H⁻¹ · gradient, to a residual of `enough` or of a share of the gradient."""
        face = self.face
        size = frobenius(gradient)
        penalties = [penalty for penalty in penalties if len(penalty.sigma)]
        single = gradient.size > SINGLE_UNKNOWNS and sigma < SINGLE_SIGMA
        products = [_product(penalty, np.float32 if single else np.float64) for penalty in penalties]
        self.iteration_work = FLOPS_PER_ITERATION + sum(_flops(each, gradient.size) for each in penalties)
        tries_exact = self.is_hard and gradient.size <= EXACT_UNKNOWNS
        exact = _by_entries(face, penalties, EXACT_COST * self.iteration_work) if tries_exact else None
        precondition = exact or _by_mean_slope(face, penalties)

        step = np.zeros_like(gradient)
        residual = -gradient / size
        direction = precondition(residual)
        energy = np.vdot(residual, direction)
        for _ in range(MOST_ITERATIONS):
            self.work += self.iteration_work
            scaled = face.scaling.forward(direction)
            of_penalties = sum((product(scaled) for product in products), np.zeros_like(direction))
            image = face.project(direction + face.scaling.back(of_penalties))
            curvature = np.vdot(direction, image)
            if not (energy > 0 and curvature > 0):
                break  # rounding has taken over
            step = step + energy / curvature * direction
            residual = residual - energy / curvature * image
            if frobenius(residual) < max(RESIDUAL_SHARE, enough / size) or face.problem.overdue:
                return size * face.project(step)
            preconditioned = precondition(residual)
            previous = energy
            energy = np.vdot(residual, preconditioned)
            direction = preconditioned + energy / previous * direction
        self.is_hard = True
        return size * face.project(step)


def _product(penalty: Penalty, dtype: type) -> Callable[[Array], Array]:
    kappa = penalty.kappa * np.sqrt(penalty.sigma)[:, None, None]
    kappa = kappa.astype(np.result_type(dtype, 1j) if np.iscomplexobj(kappa) else dtype)
    derivative = penalty.excess.derivative(dtype)
    return lambda direction: apply_adjoint(kappa, derivative(apply(kappa, direction)))


def _by_mean_slope(face: Face, penalties: list[Penalty]) -> Preconditioner:
    """The Hessian with each derivative replaced by its mean, which is the same for every row of θ T."""
    M = np.zeros((face.origin.shape[1],) * 2)
    for penalty in penalties:
        kappa = penalty.kappa
        if np.iscomplexobj(kappa):
            # Next to a fixed value the imaginary part is the larger by far, but hardly moves the slack.
            sizes = np.linalg.norm(kappa.imag, axis=(1, 2))
            shares = 2 * penalty.rates / np.maximum(sizes, 2 * penalty.rates)
            kappa = np.concatenate([kappa.real, kappa.imag * shares[:, None, None]], axis=1)
        weights = np.sqrt(MEAN_SHARE * penalty.sigma * penalty.excess.mean_slope)
        rows = (kappa * weights[:, None, None]).reshape(-1, len(M))
        M += rows.T @ rows
    if (T := face.scaling.T) is not None:
        each = T @ M @ T.swapaxes(1, 2)
        inverses = np.linalg.inv(each * (1 + len(M) * EPS * np.eye(len(M))) + np.eye(len(M)))
        return lambda residual: face.project(by_rows(residual, inverses))
    solve = _with_identity(M)
    if len(face.origin) <= len(M):
        return lambda residual: face.project(solve(residual.T).T)
    inverse = solve(np.eye(len(M)))
    return lambda residual: face.project(residual @ inverse)


def _by_entries(face: Face, penalties: list[Penalty], budget: float) -> Preconditioner | None:
    """I + JᵀJ, with a row of J for each of the stiffest entries of V* dH V; None if they are too many."""
    unknowns = face.origin.size
    most = (
        min(np.sqrt(budget / unknowns), np.cbrt(3 * budget)) if budget < unknowns**3 else budget / unknowns**2
    )
    stiff = sum(np.sum(np.count_nonzero(penalty.excess.f, axis=1) ** 2) for penalty in penalties)
    if not 0 < stiff <= (2 * most if face.is_real else most):
        return None
    weights = [penalty.excess.curvatures() * penalty.sigma[:, None, None] for penalty in penalties]
    strengths = [
        weight * np.sum(np.abs(penalty.kappa) ** 2, axis=(1, 2), keepdims=True) * face.scaling.mean_square
        for weight, penalty in zip(weights, penalties, strict=True)
    ]
    ranked = np.sort(np.concatenate([strength.ravel() for strength in strengths] + [np.ones(1)]))[::-1]
    least = max(ranked[min(int(max(most / 2, stiff)), len(ranked) - 1)], 1)
    rows = [_rows(*each, least) for each in zip(penalties, weights, strengths, strict=True)]
    J = face.project(face.scaling.back(np.concatenate(rows))).reshape(-1, unknowns)
    if not len(J):
        return None
    if len(J) >= unknowns:
        solve = _with_identity(J.T @ J)
        return lambda residual: solve(residual.ravel()).reshape(residual.shape)
    solve = _with_identity(J @ J.T)
    return lambda residual: residual - (solve(J @ residual.ravel()) @ J).reshape(residual.shape)


def _flops(penalty: Penalty, unknowns: int) -> float:
    """Of one iteration, counted at the speed of a large product."""
    m, directions = penalty.excess.Gamma.shape[1:]
    each = 8 * penalty.kappa.shape[1] * unknowns + 24 * m * m * directions
    return len(penalty.sigma) * (FLOPS_PER_FREQUENCY + SMALL_PRODUCTS * each)


def _rows(penalty: Penalty, weights: Array, strengths: Array, least: float) -> Array:
    """The gradients of the real and imaginary parts of the entries that are stronger than `least`."""
    k, i, j = np.nonzero(strengths > least)
    Y, Z = (M * np.sqrt(weights[k, i, j])[:, None, None] for M in penalty.excess.entries(k, i, j))
    rows = gradients(penalty.kappa[k], Y + Z)
    if not np.iscomplexobj(Y):
        return rows
    return np.concatenate([rows, gradients(penalty.kappa[k[i != j]], 1j * (Y - Z)[i != j])])


def _with_identity(M: Array) -> Callable[[Array], Array]:
    """A solver for I + M, where M is semidefinite but for its rounding."""
    M.flat[:: len(M) + 1] += 1 + len(M) * EPS * M.diagonal()
    factor = la.lapack.dpotrf(M.T, overwrite_a=True, clean=False)[0]
    return lambda right_side: la.lapack.dpotrs(factor, right_side)[0]
