"""Every weight as one factor F, so that the norm of a change Δ = [ΔC ΔD] is ‖Δ F - target‖."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, batches, hermitian, semidefinite_factor, triangular_factor
from .._equations.frequencies import GAUSS_POINTS, quadrature
from .._errors import ModelError
from .._interface.weights import Band, Filter, Gramian, Samples, TimeWindow, Weight
from .._normal.basis import Basis
from .._normal.parts import Parts
from .._solver.metric import Norm

# A window's end that is within this share of a sample time counts as on that sample.
ON_SAMPLE = 1e-9


def basis_for(weight: Weight | None, parts: Parts) -> Basis:
    """One copy of the common poles, unless the weight tells the inputs apart."""
    mixes_inputs = isinstance(weight, Gramian) or (isinstance(weight, Filter) and weight.D.shape != (1, 1))
    return parts.basis if mixes_inputs else parts.basis.folded


def norm_of(weight: Weight | None, parts: Parts, basis: Basis) -> Norm:
    match weight:
        case None:
            return _from_gramian(basis, basis.gramian, parts.model.discrete)
        case TimeWindow():
            return _time_window(basis, weight)
        case Gramian():
            return _given_gramian(parts, weight.P)
        case Band():
            return _band(basis, weight)
        case Filter():
            return _filter(parts, basis, weight)
        case Samples():
            return _samples(parts, basis, weight)


def _from_gramian(basis: Basis, P: Array, moves_D: bool) -> Norm:
    m = basis.own.B.shape[1]
    F = la.block_diag(semidefinite_factor(P), np.eye(m)[:, : m * moves_D])
    target = np.zeros((m * basis.copies**2, F.shape[1]))
    return Norm(F, target, np.eye(m) * (not moves_D), basis.copies, from_gramian=True)


def _time_window(basis: Basis, window: TimeWindow) -> Norm:
    """P(start) - P(stop), where P(t) is the Gramian of what is left of the impulse response after t."""
    A, P, dt = basis.own.A, basis.gramian, basis.dt

    def after(flow: Array) -> Array:
        return flow @ P @ flow.T

    if not dt:
        # Once the slowest pole has decayed below the smallest double, nothing is left.
        horizon = 800 / np.abs(basis.dynamics.poles.real).min(initial=np.inf)
        first, last = (after(la.expm(A * t)) if t < horizon else 0 * P for t in (window.start, window.stop))
        return _from_gramian(basis, hermitian(first - last), moves_D=False)
    start, stop = np.ceil(window.start / dt - ON_SAMPLE), np.floor(window.stop / dt + ON_SAMPLE)
    first, last = (
        after(np.linalg.matrix_power(A, int(k))) if np.isfinite(k) else 0 * P
        for k in (max(start - 1, 0), stop)
    )
    return _from_gramian(basis, hermitian(first - last), moves_D=start == 0)


def _given_gramian(parts: Parts, P: Array) -> Norm:
    n, m = parts.model.B.shape
    if len(P) not in (n, n + m):
        raise ModelError(
            f"The Gramian must be {n} × {n}, or {n + m} × {n + m} to weigh D too, not {P.shape}."
        )
    reader = la.block_diag(parts.reader, np.eye(m))[:, : len(P)]
    F = semidefinite_factor((reader @ P @ reader.conj().T).real)
    return Norm(F, np.zeros((m, F.shape[1])), np.eye(m) * (len(P) == n), from_gramian=True)


def nodes(
    basis: Basis, poles: Array, low: float, high: float, points: int = GAUSS_POINTS
) -> tuple[Array, Array]:
    """Frequencies, and factors whose squares integrate over dω/π, or in discrete time over dθ/π."""
    dt, chained = basis.dt, len(poles) > 0 or not basis.dynamics.modal
    poles = np.r_[basis.dynamics.poles, poles]
    if not dt:
        omega, weights = quadrature(poles, low, high, chained, points)
        return omega, np.sqrt(weights / np.pi)
    if low * dt >= np.pi:
        raise ModelError(f"The band starts above the Nyquist frequency, {np.pi / dt:.6g} rad/s.")
    low, high = (np.tan(end * dt / 2) if end * dt < np.pi else np.inf for end in (low, high))
    warped, weights = quadrature(np.r_[poles, -1], low, high, chained, points)
    return 2 * np.arctan(warped) / dt, np.sqrt(2 * weights / (1 + warped**2) / np.pi)


def _band(basis: Basis, band: Band) -> Norm:
    omega, factors = nodes(basis, np.zeros(0), band.low, band.high)
    held = np.eye(basis.own.B.shape[1]) * (np.isinf(band.high) and not basis.dt)
    return at_frequencies(basis, omega, factors[:, None, None], held)


def _filter(parts: Parts, basis: Basis, W: Filter) -> Norm:
    model, m = parts.model, basis.own.B.shape[1]
    if W.D.shape != (1, 1) and len(W.D) != m:
        raise ModelError(f"The filter must be scalar or have {m} outputs, one for each port, not {len(W.D)}.")
    poles = np.linalg.eigvals(W.A)
    if (np.abs(poles) >= 1 if model.discrete else poles.real >= 0).any():
        raise ModelError("The filter must be asymptotically stable, in the model's own time base.")
    omega, factors = nodes(basis, (poles - 1) / (poles + 1) if model.discrete else poles, 0, np.inf)
    points, I = model.point(omega), np.eye(len(W.A))
    response = W.D + np.concatenate(
        [
            W.C @ np.linalg.solve(points[part, None, None] * I - W.A, W.B[None])
            for part in batches(len(omega), I.size)
        ]
    )
    D = W.D * np.eye(m) if W.D.shape == (1, 1) else W.D
    passed = la.orth(D * (not model.discrete))
    held = np.eye(m) if passed.shape[1] == m else passed @ passed.T
    return at_frequencies(basis, omega, factors[:, None, None] * response, held)


def _samples(parts: Parts, basis: Basis, samples: Samples) -> Norm:
    m, omega = len(parts.model.D), samples.omega
    factors = (np.ones(len(omega)) if samples.weights is None else samples.weights) / np.sqrt(len(omega))
    residual = None
    if samples.values is not None:
        if samples.values.shape[1] != m:
            raise ModelError(
                f"The samples' values are for {samples.values.shape[1]} ports, but the model has {m}."
            )
        with np.errstate(all="ignore"):
            residual = samples.values - parts.response(omega)
        if not np.isfinite(residual).all():
            raise ModelError(
                "A sample lies on a pole of the model, where it is infinite. Leave that sample out."
            )
    held = np.zeros((basis.own.B.shape[1],) * 2)
    measure = at_frequencies(basis, omega, factors[:, None, None], held, residual)
    # Evenly spread samples weigh like the H2 norm over their band; clustered ones must not count for more.
    width = omega.max() * (basis.dt or 1)
    return replace(measure, strength=np.pi * float(factors @ factors) / width if width else np.inf)


def at_frequencies(basis: Basis, omega: Array, W: Array, held: Array, residual: Array | None = None) -> Norm:
    """The norm whose square is the sum of ‖(ΔG(ω) - residual) W‖², compressed to a triangular factor.

    W is a stack of matrices, or of 1 × 1 factors for all inputs.
    """
    n, m = basis.own.B.shape
    count = m * basis.copies**2

    def real_rows(M: Array, part: slice) -> Array:
        M = (M * W[part] if W.shape[1:] == (1, 1) else M @ W[part]).swapaxes(1, 2).reshape(-1, M.shape[1])
        return np.vstack([M.real, M.imag])

    R, target, lost = np.zeros((0, n + m)), np.zeros((0, count)), 0.0
    for part in batches(len(omega), (n + m) * max(m, W.shape[2])):
        signals = basis.signals(omega[part]).swapaxes(0, 1)
        signals[:, n:] = np.eye(m) - held
        rows = np.vstack([R, real_rows(signals, part)])
        if residual is None:
            R = triangular_factor(rows)
        else:
            Q, R = np.linalg.qr(rows)
            data = np.vstack([target, real_rows(residual[part].reshape(len(signals), count, m), part)])
            target = Q.T @ data
            lost = np.hypot(lost, np.linalg.norm(data - Q @ target))
    return Norm(
        R.T, np.zeros((count, len(R))) if residual is None else target.T, held, basis.copies, float(lost)
    )
