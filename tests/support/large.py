"""Sparse circuits and structures of any size, and the error of a reduced model by direct solves."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .reference import response

PORTS = ("capacitor", "resistor", "coil", "source", "tank")


def line_circuit(sections, ports, seed=0, leaks=True, rate=1e9):
    """Nodal equations of a lossy line, with an algebraic node between each resistor and its coil.

    A port drives a capacitor's node directly, or through a resistor, a coil or an undamped tank. A "source"
    is a voltage across such a node. The coil and the source give the index 2.
    """
    rng = np.random.default_rng(seed)
    capacitors, resistors, coils, sources, driven = [], [], [], [], []
    for k in range(sections):
        capacitors.append((2 * k + 1, 0, rng.uniform(0.5, 2) / 50 / rate))
        resistors += [(2 * k + 1, 2 * k + 2, rng.uniform(2, 10))] + leaks * [(2 * k + 1, 0, 2e3)]
        coils.append((2 * k + 2, 2 * k + 3, rng.uniform(0.5, 2) * 50 / rate))
    nodes = 2 * sections + 1
    capacitors.append((nodes, 0, 0.02 / rate))
    for place, port in zip((1, nodes), ports, strict=False):
        if port in ("capacitor", "source"):
            (driven if port == "capacitor" else sources).append(place)
            continue
        nodes += 1
        driven.append(nodes)
        (resistors if port == "resistor" else coils).append(
            (nodes, place, 7 if port == "resistor" else 9 / rate)
        )
        capacitors += (port == "tank") * [(nodes, place, 0.3 / rate)]

    def incidence(elements):
        N = sp.lil_array((nodes + 1, len(elements)))
        for k, (a, b, *_) in enumerate(elements):
            N[a, k], N[b, k] = 1, -1
        return sp.csr_array(N)[1:]

    def stamped(elements, power):
        N = incidence(elements)
        return N @ sp.diags_array([float(each[2]) ** power for each in elements]) @ N.T

    links = incidence(coils + [(0, node) for node in sources])
    A = sp.block_array([[-stamped(resistors, -1), -links], [links.T, None]], format="csr")
    L = sp.diags_array([each[2] for each in coils] + len(sources) * [0.0])
    E = sp.block_diag([stamped(capacitors, 1), L], format="csr")
    B = np.zeros((A.shape[0], len(ports)))
    B[[node - 1 for node in driven] + list(range(len(B) - len(sources), len(B))), range(len(ports))] = 1
    return A, B, B.T, np.zeros((len(ports),) * 2), E


def bar(elements, is_free=False, damping=(0.0, 2e-3)):
    """(M, D, K, B) of a bar with uneven finite elements, pushed at its tip and in its middle."""
    h = np.random.default_rng(0).uniform(0.7, 1.3, elements) / elements
    ends = [sp.eye_array(elements, elements + 1, k=k, format="csr") for k in (0, 1)]
    stretch, mean = ends[1] - ends[0], (ends[0] + ends[1]) / 2
    K = stretch.T @ sp.diags_array(1 / h) @ stretch
    M = mean.T @ sp.diags_array(h) @ mean + stretch.T @ sp.diags_array(h / 12) @ stretch
    M, K = (sp.csr_array(X)[not is_free :, not is_free :] for X in (M, K))
    B = np.zeros((M.shape[0], 2))
    B[[-1, len(B) // 2], [0, 1]] = 1
    return M, damping[0] * M + damping[1] * K, K, B


def beam(elements, is_free=False, has_rotary_mass=True):
    """The same for an Euler-Bernoulli beam, pushed at its tip. Its stiffness spans N⁴."""
    h = 1 / elements
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * h / 420
    m = m if has_rotary_mass else np.diag([0.5, 0, 0.5, 0]) * h
    nodes = sp.kron(sp.eye_array(elements, elements + 1), np.eye(4, 2))
    nodes += sp.kron(sp.eye_array(elements, elements + 1, k=1), np.eye(4, 2, -2))
    nodes = sp.csr_array(nodes)[:, 0 if is_free else 2 :]
    M, K = (sp.csr_array(nodes.T @ sp.kron(sp.eye_array(elements), X) @ nodes) for X in (m, k))
    return M, (0 if is_free else 0.3) * M + 2e-3 * K, K, np.eye(M.shape[0], 1, 2 - M.shape[0])


def grid(*shape):
    """M and K of a scalar field on multilinear unit elements, with so many free nodes along each axis."""
    M, K = sp.eye_array(1), sp.csr_array((1, 1))
    for n in shape:
        m, k = (sp.diags_array(x, offsets=[-1, 0, 1], shape=(n, n)) for x in ([0.2, 0.6, 0.2], [-1, 2.0, -1]))
        M, K = sp.kron(M, m, "csr"), sp.kron(K, m, "csr") + sp.kron(M, k, "csr")
    return M, K


def stiff_line(nodes, place, farads):
    """An RC line of unit values, with one parasitic capacitor."""
    G = sp.diags_array(
        [-1, np.r_[1.1, np.full(nodes - 1, 2.1)], -1], offsets=[-1, 0, 1], shape=(nodes, nodes)
    )
    E = sp.diags_array(np.where(np.arange(nodes) == place, farads, 1.0), format="csr")
    return sp.csr_array(-G), np.eye(nodes, 1), np.eye(1, nodes), np.zeros((1, 1)), E


def first_order(M, D, K, B):
    """From the forces to the velocities, as (A, B, C, D, E)."""
    I = sp.eye_array(len(B))
    A, E = sp.block_array([[None, I], [-K, -D]], format="csr"), sp.block_diag([I, M], format="csr")
    B = np.vstack([0 * B, B])
    return A, B, B.T, np.zeros((B.shape[1],) * 2), E


def solved(model, omega):
    A, B, C, D, E = model
    return np.array([C @ splu(sp.csc_array(1j * w * E - A)).solve(B + 0j) + D for w in omega])


def reduced_response(result, omega):
    return response((result.A, result.B, result.C, result.D), 1j * omega, result.E)


def h2_error(model, result, low, high, count=600):
    """By the midpoint rule in log ω. The responses must be smooth on that grid."""
    edges = np.geomspace(low, high, count + 1)
    omega = np.sqrt(edges[1:] * edges[:-1])
    squares = la.norm(solved(model, omega) - reduced_response(result, omega), axis=(1, 2)) ** 2
    return np.sqrt(squares @ np.diff(edges) / np.pi)


def finite_poles(result):
    poles = la.eigvals(result.A, result.E)
    return poles[np.isfinite(poles)]
