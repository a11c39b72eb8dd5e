"""Seeded reductions with random options, each judged beside balanced truncation and a projection, passivated.

`python -m support.reductions FIRST STOP`, in the folder of the tests, runs any range of seeds.
"""

import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from klap_core import Band, Filter, ModelError, PassivationError, Samples, passivate, reduce_passive

from .reference import gramian, matrices, response, slack

OMEGA = np.tan(np.linspace(0, np.pi / 2, 3001)[:-1])


@dataclass(frozen=True)
class Case:
    model: tuple
    order: int
    options: dict
    omega: np.ndarray  # the norm is a sum or a maximum over these frequencies
    factors: np.ndarray  # of the response at each, as [frequency, output, input]

    def error(self, model):
        misses = self.factors * (response(model, 1j * self.omega) - response(self.model, 1j * self.omega))
        if self.options["norm"] == "hinf":
            return np.linalg.norm(misses, 2, axis=(1, 2)).max()
        return np.linalg.norm(misses.ravel())


def peak(model):
    return np.abs(response(model, 1j * OMEGA)).max()


def draw(seed):
    """A port-Hamiltonian model or a mechanism, whose C may be perturbed; or its scattering parameters."""
    rng = np.random.default_rng(seed)
    m, half = int(rng.integers(1, 4)), int(rng.integers(4, 8))
    B = rng.normal(size=(2 * half, m))
    if rng.random() < 0.4:
        W, L = np.diag(rng.uniform(0.3, 3, half)), rng.normal(size=(half, half))
        A = np.block([[0 * W, W], [-W, -0.3 * np.eye(half) - 0.05 * L @ L.T]])
        B[:half] = 0
    else:
        J = rng.normal(size=(2 * half, 2 * half))
        A = 0.3 * (J - J.T) - np.diag(rng.uniform(0.2, 2, 2 * half))
    C = B.T * (1 + rng.choice([0, 0.2]) * rng.normal(size=B.T.shape))
    D = rng.choice([0, 0.5]) * np.eye(m)
    options = {"kind": str(rng.choice(["immittance", "scattering"], p=[0.7, 0.3]))}
    if options["kind"] == "scattering":
        inverse = np.linalg.inv(np.eye(m) + D + 0.2 * np.eye(m))
        A, B, C, D = A - B @ inverse @ C, B @ inverse, -2 * inverse @ C, 2 * inverse - np.eye(m)
    options["norm"] = "hinf" if rng.random() < 0.15 else "h2"
    options["preserve_dc"] = [None, False, "nearest", "nearest"][rng.integers(4)]
    options["preserve_feedthrough"] = bool(rng.random() < 0.2)
    options["margin"] = [None, 0.01, 0.05][rng.choice(3, p=[0.6, 0.2, 0.2])]

    x, weights = np.polynomial.legendre.leggauss(600)
    omega = np.tan(np.pi / 4 * (1 + x))
    squares, gains = weights * (1 + omega**2) / 4, np.ones(len(x))
    name = rng.choice(["plain", "band", "samples", "filter"], p=[0.4, 0.2, 0.2, 0.2])
    if name == "band":
        options["weight"], omega, squares = Band(0.4, 2.4), 1.4 + x, weights / np.pi
    elif name == "samples":
        omega, squares, gains = np.geomspace(0.1, 8, 50), np.full(50, 1 / 50), np.ones(50)
        options["weight"] = Samples(omega)
    elif name == "filter":
        options["weight"], gains = Filter(-1, 1, 1), 1 / np.abs(1 + 1j * omega)
    factors = (gains if options["norm"] == "hinf" else gains * np.sqrt(squares))[:, None, None]
    if options["norm"] == "h2" and m > 1 and rng.random() < 0.3:
        options["entry_weights"] = np.exp(rng.normal(size=(m, m))) * np.outer(*2 * [rng.uniform(1, 5, m)])
        factors = factors * options["entry_weights"]
    return Case((A, B, C, D), int(rng.integers(m, half + 2)), options, omega, factors)


def truncation(model, order):
    A, B, C, D = model
    reached, seen = (la.sqrtm(gramian(*pair)).real for pair in ((A, B), (A.T, C.T)))
    U, hankel, Vt = la.svd(seen @ reached)
    left, right = (M[:, :order] / np.sqrt(hankel[:order]) for M in (seen @ U, reached @ Vt.T))
    return left.T @ A @ right, left.T @ B, C @ right, D


def projection(model, order):
    """Galerkin's, on the states at frequencies across the poles."""
    A, B, C, D = model
    states = np.hstack([la.solve(1j * w * np.eye(len(A)) - A, B) for w in (1, 1.6, 2.5, 0.4, 0.6)])
    V = la.qr(np.dstack([states.real, states.imag]).reshape(len(A), -1))[0][:, :order]
    return V.T @ A @ V, V.T @ B, C @ V, D


def rival_errors(case, dc):
    """Those of the simple methods with the same options, the same DC value and the same absolute margin."""
    for method in (truncation, projection):
        A, B, C, D = method(case.model, case.order)
        options = case.options | {"preserve_dc": dc is not None}
        if dc is not None:
            x = la.solve(-A, B)
            C = C + (dc - D - C @ x) @ la.pinv(x)
        if options["margin"] and options["kind"] == "immittance":
            options["margin"] *= peak(case.model) / peak((A, B, C, D))
        with suppress(ModelError, PassivationError, ValueError):
            yield case.error(matrices(passivate(A, B, C, D, **options)))


def faults(case):
    options, D = case.options, case.model[3]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = reduce_passive(*case.model, order=case.order, **options)
        model, kind, margin = matrices(result), options["kind"], options["margin"] or 0
        own, found = (response(each, np.zeros(1))[0].real for each in (case.model, model))
        scale = peak(case.model) if kind == "immittance" else 1
        is_kept = options["preserve_dc"] or "DC value is zero where" in result.message
        rivals = list(rival_errors(case, found if is_kept else None))
    error = case.error(model)
    is_fixed = options["preserve_feedthrough"] or ("weight" not in options and options["norm"] == "h2")
    # Where a fixed D is too small for the margin, the model is only strictly passive.
    is_shaped = kind == "immittance" and is_fixed and slack(D[None])[0] < margin * scale
    least = slack(response(model, 1j * OMEGA[OMEGA < 10]), kind).min()
    has_room = slack(own[None], kind)[0] >= 1.001 * margin * scale - 1e-12
    holds = {
        "has its margin": least >= (1e-9 if is_shaped else 0.99 * margin - 1e-10) * scale,
        "has D": not is_fixed or np.allclose(result.D, D, rtol=0, atol=1e-9),
        "has the DC value": not (is_kept and has_room) or np.allclose(found, own, rtol=0, atol=1e-8 * scale),
        "reports its error": np.isclose(result.error, error, rtol=0.01, atol=1e-8),
        "beats its rivals": error <= 1.002 * min(rivals, default=np.inf) + 1e-8,
    }
    return [name for name, is_true in holds.items() if not is_true], error, rivals


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        try:
            print(seed, *faults(draw(seed)), flush=True)
        except (ModelError, PassivationError) as error:
            print(seed, repr(error), flush=True)
