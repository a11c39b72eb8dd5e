"""A solid's reduction against its size, beside modal truncation by SciPy's eigsh: python -m benchmarks.solid.

Both give 20 states. Their errors are relative, against direct solves at six frequencies across the band.
"""

import argparse
import itertools
import multiprocessing
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from klap_core import Band, reduce_passive
from klap_core._linalg.factors import Factoriser

from .measure import peak_megabytes
from .report import write_table

ORDER = 20
TOP = 2 * np.pi * 5e3  # the band's edge in rad/s
OMEGA = TOP * (np.arange(6) + 0.5) / 6
YOUNG, POISSON, DENSITY = 7e10, 0.33, 2700.0  # aluminium
WALL = 0.03  # in metres

Structure = tuple[Any, Any, Any, NDArray]  # M, D, K and B
Response = Callable[[complex], NDArray]


def bracket(layers: int) -> Structure:
    """An angle bracket of trilinear cubes, so many through its wall. One end is clamped.

    Its legs are 8 and 6 walls long, and it is 4 wide. Two forces act at a corner of the other end.
    """
    h = WALL / layers
    # The integrals over an edge of N N, N' N and N' N', by the factors that are differentiated.
    mixed = np.array([[-1, -1], [1, 1]]) / 2
    edge = {(0, 0): (1 + np.eye(2)) * h / 6, (1, 0): mixed, (0, 1): mixed.T, (1, 1): (2 * np.eye(2) - 1) / h}

    def integral(i: int, j: int) -> NDArray:
        x, y, z = (edge[int(i == axis), int(j == axis)] for axis in range(3))
        return np.kron(np.kron(x, y), z)

    shear = YOUNG / (2 + 2 * POISSON)
    gradients = np.array([[integral(i, j) for j in range(3)] for i in range(3)])
    blocks = 2 * shear * POISSON / (1 - 2 * POISSON) * gradients + shear * gradients.swapaxes(0, 1)
    blocks += shear * np.eye(3)[:, :, None, None] * np.trace(gradients)
    elements = np.kron(DENSITY * integral(-1, -1), np.eye(3)), blocks.transpose(2, 0, 3, 1).reshape(24, 24)

    shape = layers * np.array([8, 6, 4])
    cubes = np.indices(shape).reshape(3, -1)
    cubes = cubes[:, (cubes[1] < layers) | (cubes[0] >= 7 * layers)]
    corners = cubes[:, :, None] + np.array(list(itertools.product((0, 1), repeat=3))).T[:, None]
    nodes = np.unique(np.ravel_multi_index(tuple(corners), shape + 1), return_inverse=True)[1].reshape(-1, 8)
    unknowns = (3 * nodes[:, :, None] + np.arange(3)).reshape(-1, 24).astype(np.int32)
    places = np.repeat(unknowns, 24, axis=1).ravel(), np.tile(unknowns, 24).ravel()
    clamped = 3 * (layers + 1) * (4 * layers + 1)
    M, K = (sp.csr_array((np.tile(X.ravel(), len(nodes)), places))[clamped:, clamped:] for X in elements)
    M.eliminate_zeros()
    B = np.zeros((M.shape[0], 2))
    B[[-3, -1], [0, 1]] = 1
    return M, 30 * M + 5e-7 * K, K, B


def by_klap(M: Any, D: Any, K: Any, B: NDArray) -> Response:
    I = sp.eye_array(len(B))
    A, E, B = sp.block_array([[None, I], [-K, -D]], format="csr"), sp.block_diag([I, M]), np.r_[0 * B, B]
    r = reduce_passive(A, B, B.T, None, E, order=ORDER, weight=Band(0, TOP))
    return lambda s: r.C @ np.linalg.solve(s * (np.eye(len(r.A)) if r.E is None else r.E) - r.A, r.B) + r.D


def by_scipy_alone(*structure: Any) -> Response:
    sys.modules["pypardiso"] = None  # type: ignore[assignment]
    return by_klap(*structure)


def by_modes(M: Any, D: Any, K: Any, B: NDArray) -> Response:
    """eigsh gets SuperLU's symmetric mode, which fills in less than the default."""
    lu = splu(K.tocsc(), "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})
    inverse = LinearOperator(K.shape, lu.solve, dtype=float)
    squares, V = eigsh(K, ORDER // 2, M, sigma=0, OPinv=inverse, v0=np.ones(len(B)))
    b, damping = V.T @ B, V.T @ (D @ V)
    return lambda s: s * b.T @ np.linalg.solve(np.diag(s * s + squares) + s * damping, b)


def directly(M: Any, D: Any, K: Any, B: NDArray) -> Response:
    """One complex factorisation for each frequency, whose solution is checked here."""
    factorise = Factoriser((K, D, M), True)

    def respond(s: complex) -> NDArray:
        P = s * s * M + s * D + K
        x = factorise(P).solve(B + 0j, False)
        assert np.linalg.norm(P @ x - B) < 1e-8
        return s * B.T @ x

    return respond


ENTRIES = {"KLAP, SciPy alone": by_scipy_alone, "KLAP with PARDISO": by_klap, "Modal truncation": by_modes}


def _child(sender: Connection, method: Callable[..., Response], layers: int) -> None:
    structure = bracket(layers)
    sender.send(len(structure[3]))
    start = time.perf_counter()
    respond = method(*structure)
    sender.send((time.perf_counter() - start, peak_megabytes(), np.array([respond(1j * w) for w in OMEGA])))


def measure(method: Callable[..., Response], layers: int, cap: float | None) -> tuple[int, Any]:
    """The unknowns; and the seconds, the megabytes and the response, or else what went wrong."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, method, layers))
    process.start()
    sender.close()
    unknowns = receiver.recv()
    try:
        return unknowns, receiver.recv() if receiver.poll(cap) else f"over {cap:g} s"
    except EOFError:
        return unknowns, "failed"
    finally:
        process.kill()
        process.join()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solid", description=__doc__)
    parser.add_argument("--layers", type=int, nargs="+", default=[3, 5, 7, 9], help="cubes through the wall")
    parser.add_argument("--cap", type=float, default=300, help="seconds for each entry")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), help="where to write")
    args = parser.parse_args()
    lines = [f"| Unknowns | {' | '.join(ENTRIES)} |", "|---" * (1 + len(ENTRIES)) + "|"]
    for layers in args.layers:
        unknowns, (*_, G) = measure(directly, layers, None)
        cells = []
        for method in ENTRIES.values():
            is_missing = method is by_klap and not find_spec("pypardiso")
            found = "not installed" if is_missing else measure(method, layers, args.cap)[1]
            if not isinstance(found, str):
                error = np.linalg.norm(found[2] - G) / np.linalg.norm(G)
                found = f"{found[0]:.3g} s, {found[1]:.0f} MB, error {error:.1e}"
            cells.append(found)
        lines.append(f"| {unknowns:,} | {' | '.join(cells)} |")
        print(lines[-1], flush=True)
    write_table(lines, args.out / "solid.md")


if __name__ == "__main__":
    main()
