"""Every weight as one factor F, so that the norm of a change Δ = [ΔC ΔD] is ‖Δ F - target‖."""

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, batches, hermitian, semidefinite_factor, triangular_factor
from .._equations.frequencies import GAUSS_POINTS, quadrature
from .._errors import ModelError
from .._interface.weights import Band, Filter, Gramian, Samples, TimeWindow, Weight
from .._normal.parts import Parts
from .._solver.metric import Norm

# A window's end that is within this share of a sample time counts as on that sample.
ON_SAMPLE = 1e-9


def norm_of(weight: Weight | None, parts: Parts, reciprocal: bool) -> Norm:
    match weight:
        case None:
            return _from_gramian(parts, parts.gramian, parts.model.discrete)
        case TimeWindow():
            return _time_window(parts, weight)
        case Gramian():
            return _given_gramian(parts, weight.P)
        case Band():
            return _band(parts, weight)
        case Filter():
            return _filter(parts, weight)
        case Samples():
            return _samples(parts, weight, reciprocal)


def _from_gramian(parts: Parts, P: Array, moves_D: bool) -> Norm:
    m = len(parts.model.D)
    F = la.block_diag(semidefinite_factor(P), np.eye(m)[:, : m * moves_D])
    return Norm(F, np.zeros((m, F.shape[1])), np.eye(m) * (not moves_D))


def _time_window(parts: Parts, window: TimeWindow) -> Norm:
    """P(start) - P(stop), where P(t) is the Gramian of what is left of the impulse response after t."""
    A, P, dt = parts.stable.block, parts.gramian, parts.model.dt

    def after(flow: Array) -> Array:
        return flow @ P @ flow.T

    if not parts.model.discrete:
        # Once the slowest pole has decayed below the smallest double, nothing is left.
        horizon = 800 / np.abs(parts.dynamics.poles.real).min(initial=np.inf)
        first, last = (after(la.expm(A * t)) if t < horizon else 0 * P for t in (window.start, window.stop))
        return _from_gramian(parts, hermitian(first - last), moves_D=False)
    start, stop = np.ceil(window.start / dt - ON_SAMPLE), np.floor(window.stop / dt + ON_SAMPLE)
    first, last = (
        after(np.linalg.matrix_power(A, int(k))) if np.isfinite(k) else 0 * P
        for k in (max(start - 1, 0), stop)
    )
    return _from_gramian(parts, hermitian(first - last), moves_D=start == 0)


def _given_gramian(parts: Parts, P: Array) -> Norm:
    n, m = parts.model.B.shape
    if len(P) not in (n, n + m):
        raise ModelError(
            f"The Gramian must be {n} × {n}, or {n + m} × {n + m} to weigh D too, not {P.shape}."
        )
    reader = la.block_diag(parts.reader, np.eye(m))[:, : len(P)]
    F = semidefinite_factor((reader @ P @ reader.conj().T).real)
    return Norm(F, np.zeros((m, F.shape[1])), np.eye(m) * (len(P) == n))


def nodes(
    parts: Parts, poles: Array, low: float, high: float, points: int = GAUSS_POINTS
) -> tuple[Array, Array]:
    """Frequencies, and factors whose squares integrate over dω/π, or in discrete time over dθ/π."""
    model = parts.model
    chained = len(poles) > 0 or not parts.dynamics.modal
    poles = np.r_[parts.dynamics.poles, poles]
    if not model.discrete:
        omega, weights = quadrature(poles, low, high, chained, points)
        return omega, np.sqrt(weights / np.pi)
    if low * model.dt >= np.pi:
        raise ModelError(f"The band starts above the Nyquist frequency, {np.pi / model.dt:.6g} rad/s.")
    ends = [np.tan(end * model.dt / 2) if end * model.dt < np.pi else np.inf for end in (low, high)]
    warped, weights = quadrature(np.r_[poles, -1], ends[0], ends[1], chained, points)
    return model.frequency(warped), np.sqrt(2 * weights / (1 + warped**2) / np.pi)


def _band(parts: Parts, band: Band) -> Norm:
    m = len(parts.model.D)
    omega, factors = nodes(parts, np.zeros(0), band.low, band.high)
    held = np.eye(m) * (np.isinf(band.high) and not parts.model.discrete)
    return _at_frequencies(parts, omega, factors[:, None, None] * np.eye(m), held)


def _filter(parts: Parts, W: Filter) -> Norm:
    model, m = parts.model, len(parts.model.D)
    if W.D.shape != (1, 1) and len(W.D) != m:
        raise ModelError(f"The filter must be scalar or have {m} outputs, one for each port, not {len(W.D)}.")
    poles = np.linalg.eigvals(W.A)
    if (np.abs(poles) >= 1 if model.discrete else poles.real >= 0).any():
        raise ModelError("The filter must be asymptotically stable, in the model's own time base.")
    omega, factors = nodes(parts, (poles - 1) / (poles + 1) if model.discrete else poles, 0, np.inf)
    points, I = model.point(omega), np.eye(len(W.A))
    response = W.D + np.concatenate(
        [
            W.C @ np.linalg.solve(points[part, None, None] * I - W.A, W.B[None])
            for part in batches(len(omega), I.size)
        ]
    )
    response, D = (response * np.eye(m), W.D * np.eye(m)) if W.D.shape == (1, 1) else (response, W.D)
    passed = la.orth(D * (not model.discrete))
    held = np.eye(m) if passed.shape[1] == m else passed @ passed.T
    return _at_frequencies(parts, omega, factors[:, None, None] * response, held)


def _samples(parts: Parts, samples: Samples, reciprocal: bool) -> Norm:
    m, omega = len(parts.model.D), samples.omega
    factors = (np.ones(len(omega)) if samples.weights is None else samples.weights) / np.sqrt(len(omega))
    residual, beyond_reach = None, 0.0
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
        if reciprocal:
            skew = (residual - residual.swapaxes(1, 2)) / 2
            residual, beyond_reach = residual - skew, float(np.linalg.norm(skew * factors[:, None, None]))
    norm = _at_frequencies(parts, omega, factors[:, None, None] * np.eye(m), np.zeros((m, m)), residual)
    # Evenly spread samples weigh like the H2 norm over their band; clustered ones must not count for more.
    width = omega.max() * (parts.model.dt or 1)
    strength = np.pi * float(factors @ factors) / width if width else np.inf
    return Norm(norm.F, norm.target, norm.held, beyond_reach, strength)


def _at_frequencies(parts: Parts, omega: Array, W: Array, held: Array, residual: Array | None = None) -> Norm:
    """The norm whose square is the sum of ‖(ΔG(ω) - residual) W‖², compressed to a triangular factor."""
    n, m = parts.dynamics.B.shape
    size = n + m + m * (residual is not None)
    R = np.zeros((0, size))
    for part in batches(len(omega), size * max(W.shape[1:])):
        rows = parts.signals(omega[part]).swapaxes(0, 1)
        rows[:, n:] = np.eye(m) - held
        if residual is not None:
            rows = np.concatenate([rows, residual[part]], axis=1)
        rows = (rows @ W[part]).swapaxes(1, 2).reshape(-1, size)
        R = triangular_factor(np.vstack([R, rows.real, rows.imag]))
    return Norm(R.T[: n + m], R.T[n + m :] if residual is not None else np.zeros((m, len(R))), held)
