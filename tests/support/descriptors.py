"""Seeded descriptor models from users' kinds of work: circuits, reduced mechanisms and Loewner models."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.loewner import LoewnerReductor
from pymor.reductors.sobt import SOBTvReductor

from support import precise
from support.models import jittered


@dataclass(frozen=True)
class Descriptor:
    """(A, B, C, D, E), and what is known of it."""

    model: tuple
    truth: str  # "passive", "active", "unstable", or "as its twin"
    omega: np.ndarray  # frequencies at which something happens
    twin: tuple | None = None  # the same system as (A, B, C, D)


def circuit(seed):
    """Modified nodal analysis of a lossy network, with element values that round when they are stamped."""
    rng = np.random.default_rng([1, seed])
    nodes, ports = int(rng.integers(2, 7)), int(rng.integers(1, 3))

    def incidence(count):
        ends = [rng.choice(nodes + 1, 2, replace=False) for _ in range(count)]
        return (
            np.array([np.eye(nodes + 1)[a] - np.eye(nodes + 1)[b] for a, b in ends])
            .reshape(count, nodes + 1)[:, 1:]
            .T
        )

    def stamped(N, low, high):
        return N * 10 ** rng.uniform(low, high, N.shape[1]) @ N.T

    # A tree of resistors and lossy coils reaches every node, so all poles are damped.
    tree = np.array([np.eye(nodes + 1)[k] - np.eye(nodes + 1)[rng.integers(k)] for k in range(1, nodes + 1)])[
        :, 1:
    ].T
    is_coil = rng.random(nodes) < 0.25
    coils = np.hstack([tree[:, is_coil], incidence(rng.integers(2))])
    k = coils.shape[1]
    G = stamped(np.hstack([tree[:, ~is_coil], incidence(rng.integers(3))]), -5, 1)
    capacitance = stamped(incidence(rng.integers(1, 2 * nodes)), -13, -6)
    root = 10 ** rng.uniform(-4.5, -2, k)
    L = (np.eye(k) + rng.choice([0, 0.7, 0.999]) * (1 - np.eye(k))) * np.outer(root, root)
    driven = np.eye(nodes)[:, :ports]
    sources = driven[:, : ports * (rng.random() < 0.3)]  # voltage sources, in place of current sources
    links = np.hstack([coils, -sources])
    losses = np.diag(np.r_[10 ** rng.uniform(-2, 1, k), np.zeros(sources.shape[1])])
    A = np.block([[-G, -links], [links.T, -losses]])
    E = la.block_diag(capacitance, L, np.zeros((sources.shape[1],) * 2))
    B = np.eye(len(A))[:, -ports:] if sources.size else np.eye(len(A))[:, :ports]
    C, D, omega = B.T, np.zeros((ports, ports)), 10 ** (np.arange(0.0, 15, 2) + rng.uniform(-1, 0))

    truth = rng.choice(["passive", "active", "unstable"])
    if truth == "active":  # a negative resistance at the first port outweighs the loss at some frequency
        Z = precise.response((A, B, C, D, E), 1j * omega)
        clear = np.flatnonzero(Z[:, 0, 0].real > 1e-3 * np.abs(Z).max())
        truth = truth if len(clear) else "passive"
        D[0, 0] = -1.05 * Z[rng.choice(clear), 0, 0].real if len(clear) else 0
    elif truth == "unstable":  # feedback of 1/G(p) puts a pole at p
        here, beyond = precise.response((A, B, C, D, E), 10 ** rng.uniform(2, 9) * np.array([1, 2]))[
            :, 0, 0
        ].real
        truth = truth if abs(here - beyond) > 1e-3 * abs(here) else "passive"
        A = A + (truth == "unstable") * np.outer(B[:, 0], C[0]) / (here or 1)

    rows, columns = np.eye(len(A)), np.eye(len(A))
    if rng.random() < 0.8:
        rows = rows[rng.permutation(len(A))] * rng.choice([-1, 1], len(A))
    if rng.random() < 0.3:
        rows, columns = (M * 10 ** rng.uniform(-3, 3, len(A)) for M in (rows, columns))
    return Descriptor(
        jittered((rows @ A @ columns, rows @ B, C @ columns, D, rows @ E @ columns)), str(truth), omega
    )


def finite_elements(rng):
    """(M, K) of a clamped beam or bar whose elements differ."""
    count, is_beam = int(rng.integers(6, 16)), rng.random() < 0.6
    width = 2 if is_beam else 1
    M, K = np.zeros((2, width * (count + 1), width * (count + 1)))
    x, weights = np.polynomial.legendre.leggauss(4)
    x = (x + 1) / 2
    for element, h in enumerate(rng.uniform(0.5, 1.5, count) / count):
        if is_beam:  # Hermite's cubics and their curvatures
            shape = np.array(
                [1 - 3 * x**2 + 2 * x**3, h * x * (1 - x) ** 2, 3 * x**2 - 2 * x**3, h * x**2 * (x - 1)]
            )
            strain = np.array([12 * x - 6, h * (6 * x - 4), 6 - 12 * x, h * (6 * x - 2)]) / h**2
        else:
            shape, strain = np.array([1 - x, x]), np.outer([-1, 1], np.ones(4)) / h
        here = slice(width * element, width * (element + 2))
        M[here, here] += rng.uniform(0.5, 2) * h / 2 * (shape * weights) @ shape.T
        K[here, here] += rng.uniform(0.5, 2) * h / 2 * (strain * weights) @ strain.T
    return M[width:, width:] * 10 ** rng.uniform(-2, 1), K[width:, width:] * 10 ** rng.uniform(0, 4)


def mechanism(seed):
    """From forces to velocities, reduced by balanced truncation: a dense, ill-conditioned E."""
    rng = np.random.default_rng([2, seed])
    M, K = finite_elements(rng)
    slowest = np.sqrt(la.eigvalsh(K, M)[0])
    damping = 10 ** rng.uniform(-3, -0.5) * slowest * M + rng.choice([0, 1e-6, 1e-3]) / slowest * K
    B = np.eye(len(M))[:, rng.choice(len(M), rng.integers(1, 3), replace=False)]
    full = SecondOrderModel.from_matrices(M, damping, K, B, 0 * B.T, B.T.copy())
    order = int(rng.integers(2, 6))
    if rng.random() < 0.75:
        reduced = BTReductor(full.to_lti()).reduce(2 * order)
    else:
        reduced = SOBTvReductor(full).reduce(order).to_lti()
    model = _arrays(reduced)
    twin = precise.modal(model)
    poles = la.eigvals(twin[0])
    truth = "unstable" if poles.real.max() > 0 else "as its twin"
    return Descriptor(model, truth, np.unique(np.abs(np.r_[poles.imag, poles.imag + poles.real])), twin)


def loewner(seed):
    """pyMOR's default Loewner model of exact data. A feedthrough makes its E singular but for rounding."""
    rng = np.random.default_rng([3, seed])
    pairs, ports, rate = int(rng.integers(1, 7)), int(rng.integers(1, 4)), 10 ** rng.uniform(-1, 3)
    decades = rng.uniform(1, 3)
    centres = rate * 10 ** (decades * (np.arange(pairs) + rng.uniform(0.2, 0.8, pairs)) / pairs)
    zetas = 10 ** rng.uniform(-2.5, -0.7, pairs)
    A = la.block_diag(*(w * np.array([[-z, 1], [-1, -z]]) for w, z in zip(centres, zetas, strict=True)))
    B = rng.normal(size=(2 * pairs, ports)) * np.sqrt(np.repeat(centres, 2))[:, None]
    C = B.T * (1 + rng.choice([0, 0.1, 0.5]) * rng.normal(size=B.T.shape))
    D = np.diag(rng.uniform(1, 2, ports)) * rng.choice([0, 1e-3, 1e-2, 0.1, 1, 30])
    spacing = np.geomspace if rng.random() < 0.7 or decades > 2 else np.linspace
    omega = spacing(rate / 2, 2 * rate * 10**decades, 2 * int(rng.integers(20, 40)))
    reduced = LoewnerReductor(1j * omega, LTIModel.from_matrices(*map(np.array, (A, B, C, D)))).reduce()
    return Descriptor(_arrays(reduced), "as its twin", np.r_[centres, omega[[0, -1]]], (A, B, C, D))


def _arrays(reduced):
    A, B, C, D, E = reduced.to_abcde_matrices(format="dense")
    return jittered(
        tuple(
            map(
                np.array,
                (A, B, C, np.zeros((len(C), len(C))) if D is None else D, np.eye(len(A)) if E is None else E),
            )
        )
    )


FAMILIES = {family.__name__: family for family in (circuit, mechanism, loewner)}
