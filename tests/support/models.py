"""Models with known answers, and a seeded generator of awkward ones."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

# With a seed here (pytest --jitter SEED), the entries of each model move by up to so many rounding units.
JITTER = None
JITTER_UNITS = 3


def jittered(model):
    """The same matrices get the same moves, so that a test may build its model twice."""
    if JITTER is None:
        return model
    span = -JITTER_UNITS, JITTER_UNITS + 1
    moves = (np.random.default_rng([JITTER, k]).integers(*span, np.shape(M)) for k, M in enumerate(model))
    return tuple(M * (1 + 2.0**-52 * move) for M, move in zip(model, moves, strict=True))


def jitters(function):
    return functools.wraps(function)(lambda *args, **options: jittered(function(*args, **options)))


@jitters
def toy(d=0.125):
    """The paper's two-state example."""
    return np.array([[-1.0, 4], [-2, -1]]), np.array([[1.0], [2]]), np.array([[1.0, 0]]), np.array([[d]])


@jitters
def acc(d=0.125):
    """The paper's ACC benchmark, whose A is defective."""
    A = np.diag([1.0, 1, 1], 1) - np.eye(4) / 4
    A[3, 2] = -2
    return A, np.eye(4)[:, 3:], np.eye(4)[:1], np.array([[d]])


@jitters
def resonance(z, w, d, k):
    """d + 2kzws/(s² + 2zws + w²), which is passive exactly when d ≥ 0 and d + k ≥ 0."""
    A = np.array([[0, 1], [-w * w, -2 * z * w]], float)
    return A, np.array([[0.0], [1]]), np.array([[0, 2 * k * z * w]], float), np.array([[d]], float)


@jitters
def heat(n):
    """A rod heated at one point and measured at another: weakly controllable and observable."""
    A = (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    return A, np.eye(n)[:, [n // 3]], np.eye(n)[[2 * n // 3]]


@jitters
def ladder(n=100, loss=1.0):
    """Capacitors to ground and lossy coils between them, fed by a current and closed by a resistor."""
    R = np.diag(np.tile([0, loss], n // 2) * (1 + (np.arange(n) == n - 1)))
    return 5 * (np.eye(n, k=1) - np.eye(n, k=-1) - R), np.eye(n, 1), 5 * np.eye(1, n), np.zeros((1, 1))


@jitters
def chain(n):
    """Damped masses and springs, from the forces on the first two to their velocities."""
    I = np.eye(n // 2)
    stretch = I - np.eye(n // 2, k=1)
    B = np.eye(n, 2, -(n // 2))
    return np.block([[0 * I, I / 4], [-4 * stretch.T @ stretch, -I / 4]]), B, B.T / 4, np.zeros((2, 2))


def parallel(*models):
    """The sum of the transfer functions."""
    A, B, C, D = zip(*models, strict=True)
    return la.block_diag(*A), np.vstack(B), np.hstack(C), sum(D)


@jitters
def in_basis(model, T):
    A, B, C, D = model
    return la.solve(T, A @ T), la.solve(T, B), C @ T, D


def basis(rng, n, condition=10):
    U, V = (la.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    return U * np.geomspace(1, condition, n) @ V


@jitters
def random_model(seed, n=5, m=2, d=0.3):
    """Well scaled, well controllable and far from passive."""
    rng = np.random.default_rng(seed)
    J = rng.normal(size=(n, n))
    A = 1.5 * (J - J.T) - np.diag(rng.uniform(0.2, 1, n))
    return A, rng.normal(size=(n, m)), rng.normal(size=(m, n)), d * np.eye(m)


def passive_model(seed, n=5, m=2, d=0.3):
    """A port-Hamiltonian model in a basis that hides its structure."""
    A, B, _, D = random_model(seed, n, m, d)
    return in_basis((A, B, B.T, D), basis(np.random.default_rng(seed), n))


@dataclass(frozen=True)
class Case:
    """A well-scaled model, and the same one in another basis and other units."""

    plain: tuple
    disguised: tuple
    kind: str
    error_unit: float  # the disguised model's H2 error over the plain one's
    label: str


def random_case(seed, largest=8):
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, largest + 1)), int(rng.integers(1, 4))
    shape = rng.choice(["dense", "resonant", "real", "defective", "repeated", "uncontrollable"])
    feedthrough = rng.choice(["zero", "definite", "singular", "skew", "unsymmetric"])
    distance = rng.choice(["far", "near", "passive"], p=[0.5, 0.4, 0.1])
    kind = "scattering" if rng.random() < 0.25 else "immittance"

    A, B = _dynamics(rng, shape, n, m)
    S, v = rng.normal(size=(m, m)), rng.normal(size=(m, 1))
    D = {
        "zero": 0 * S,
        "definite": S @ S.T / 4,
        "singular": v @ v.T * (m > 1),
        "skew": S - S.T,
        "unsymmetric": S - S.T + S @ S.T / 4,
    }[feedthrough]
    L = rng.normal(size=(n, m))
    if kind == "scattering":
        D = D * rng.choice([0.3, 0.95]) / max(la.norm(D, 2), 1)
        C = L.T / _peak(A, B, L.T) * (1 - la.norm(D, 2)) * {"far": 4, "near": 1.3, "passive": 0.5}[distance]
    elif distance == "far":
        C = L.T
    else:
        C = B.T @ la.solve_continuous_lyapunov(A.T, -L @ L.T - (distance == "passive") * np.eye(n))
        C = C + (distance == "near") * 10 ** rng.uniform(-4, -1) * la.norm(C) * rng.normal(size=(m, n))

    rate, gain = 10 ** rng.uniform(-6, 12), 10 ** rng.uniform(-9, 6) if kind == "immittance" else 1.0
    T = basis(rng, n, 10 ** rng.uniform(0, 2)) if rng.random() < 0.7 else np.eye(n)
    At, Bt, Ct, _ = in_basis((A, B, C, D), T)
    states = 10 ** rng.uniform(-6, 6, n) if rng.random() < 0.5 else np.ones(n)
    disguised = (
        rate * At * states / states[:, None],
        Bt / states[:, None],
        rate * gain * Ct * states,
        gain * D,
    )
    label = f"{kind} {n}x{m} {shape} D {feedthrough} {distance}"
    return Case(jittered((A, B, C, D)), jittered(disguised), kind, gain * np.sqrt(rate), label)


def _dynamics(rng, shape, n, m):
    J, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A = J - J.T - np.diag(rng.uniform(0.1, 2, n))
    if shape == "resonant":
        pairs = [
            10 ** rng.uniform(-1, 1) * np.array([[-z, 1], [-1, -z]])
            for z in 10 ** rng.uniform(-3, -1, n // 2)
        ]
        A = la.block_diag(*pairs, -np.eye(n % 2))
    elif shape == "real":
        A = -np.diag(10 ** rng.uniform(-1.5, 1.5, n))
    elif shape == "defective":
        A = -np.eye(n) + np.diag(rng.choice([0.0, 1, 1], n - 1), 1)
    elif shape == "repeated":
        A = la.block_diag(*[[[-0.3, 2], [-2, -0.3]]] * (n // 2), -np.eye(n % 2))
    elif shape == "uncontrollable" and n > 1:
        k = n - max(n // 3, 1)
        A[k:, :k], B[k:] = 0, 0
    return A, B


def _peak(A, B, C):
    omega = np.r_[0, np.abs(la.eigvals(A).imag), np.geomspace(1e-2, 1e2, 60)]
    return max(la.norm(C @ la.solve(1j * w * np.eye(len(A)) - A, B), 2) for w in omega)
