"""Second-order and port-Hamiltonian models."""

import math

import numpy as np
import scipy.sparse as sp

from ..._linalg.arrays import as_dense
from ..._models.port_hamiltonian import PortHamiltonian
from ..entries import FileError
from ..scope import Scope, is_square, is_zero, loaded_within, order_of, size
from .reading import IGNORE, Gap, Reading, listed


def second_order(scope: Scope, max_order: int, discrete: bool) -> Reading:
    """The damping is D; or E as in pyMOR, or C, and D is then the feedthrough."""
    chosen = {name: scope.get(name) for name in ("M", "K", "B", "Cp", "Cv")}
    M = chosen["M"]
    assert M is not None
    n = order_of(M)
    if not (chosen["Cp"] or chosen["Cv"]):
        raise FileError(
            "M, K and B are a second-order model, but it is open whether it puts out positions or "
            "velocities. Name its output matrix Cp or Cv."
        )
    D, E, C = map(scope.get, "DEC")
    dampings = [entry for entry in ((E, C) if E else (D, C)) if is_square(entry, n)]
    if len(dampings) > 1 or any(entry and entry not in dampings for entry in (E, C)):
        doubtful = " and ".join(entry.name for entry in (D, E, C) if entry)
        raise FileError(f"Beside M and K, it is open what {doubtful} should be. {IGNORE}")
    chosen["damping"] = dampings[0] if dampings else None
    chosen["D"] = None if D in dampings else D
    values = loaded_within(
        {"V" if name == "damping" else name: each for name, each in chosen.items()}, "MKV", max_order
    )
    B = (
        np.reshape(as_dense(values["B"]), (n, -1))
        if math.prod(values["B"].shape) == n
        else as_dense(values["B"])
    )
    outputs = [np.atleast_2d(as_dense(values.get(name, 0 * B.T))) for name in ("Cp", "Cv")]
    if len(B) != n or any(
        each.size != B.size or (each.shape != B.T.shape and B.shape[1] > 1) for each in outputs
    ):
        raise FileError(f"With {n} masses, B must have {n} rows, and Cp and Cv the shape of its transpose.")
    mass, stiffness, damping = (
        sp.csr_array(np.atleast_2d(X) if not sp.issparse(X) else X, dtype=np.result_type(X.dtype, float))
        for X in (values["M"], values["K"], values.get("V", 0 * values["K"]))
    )
    I = sp.eye_array(n)
    A = sp.block_array([[None, I], [-stiffness, -damping]], format="csr")
    output = np.hstack([each.reshape(-1, n) for each in outputs])
    matrices = A, np.vstack([0 * B, B]), output, values.get("D"), sp.block_diag([I, mass], format="csr")
    names, used = listed(chosen)
    term = f" + {dampings[0].name} q'" if dampings and dampings[0] else ""
    gaps = [Gap("gyroscopic matrix", "g", (n * n,))] * (n > 1)
    if not dampings:
        gaps += [
            Gap("damping", "[cdr].*", (n * n,)),
            Gap("damping", "alpha|beta|zeta|.*damp.*", (1, n, n * n)),
        ]
    what = f"M q''{term} + K q = B u, y = Cp q + Cv q' from {names}"
    return Reading(matrices, what, used, [], False, gaps)


def port_hamiltonian(scope: Scope, max_order: int, discrete: bool) -> Reading:
    """A scalar whose shape does not fit is left out, and may be some other variable such as the order N."""
    chosen = {name: scope.get(name) for name in "JRGPSNEQ"}
    chosen["G"] = chosen["G"] or scope.get("B")
    J, G = chosen["J"], chosen["G"]
    assert J is not None and G is not None
    n = order_of(J)
    m = size(G) // n
    notices = []
    for name, wanted in zip("RPSNEQ", (n * n, n * m, m * m, m * m, n * n, n * n), strict=True):
        entry = chosen[name]
        # A skew N of one port is zero.
        if entry and (size(entry) == 1 != wanted or (name == "N" and wanted == 1)):
            chosen[name] = None
            notices += (
                [] if is_zero(entry) else [f"The scalar {entry.name} is ignored: it does not fit {name}."]
            )
    gaps = [Gap("R, S or Q", "[rsq]", (1,)), Gap("mass matrix", "m", (n * n,) * (n > 1))]
    gaps += [Gap("Q", "h", (n * n,))] * (not chosen["Q"])
    if not (scope.get("A") and scope.get("B")):  # or they are those of another model
        gaps += [Gap("input or output matrix", "[bc]", (n * m,)), Gap("feedthrough", "d", (m * m,))]
    names, used = listed(chosen)
    form = PortHamiltonian(**{"R": 0} | loaded_within(chosen, "JREQ", max_order))
    what = f"E x' = (J - R) Q x + (G - P) u, y = (G + P)' Q x + (S - N) u from {names}"
    return Reading((form, None, None, None, None), what, used, notices, False, gaps)
