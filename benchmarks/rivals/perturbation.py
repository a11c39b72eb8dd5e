"""First-order perturbation of the Hamiltonian's imaginary eigenvalues (Grivet-Talocia 2004)."""

import numpy as np
import scipy.linalg as la
from numpy.typing import NDArray

from .coordinates import scaled

# Each crossing moves at most this share of the way to the next one inside its band.
STEP = 0.3
MOST_ITERATIONS = 100
AXIS_TOL = 1e-8


def hamiltonian_perturbation(A: NDArray, B: NDArray, C: NDArray, D: NDArray, kind: str) -> NDArray:
    """The passivating C. Each step is the least change, in the H2 norm, that moves the crossings inwards."""
    model, m = scaled(A, B, C, D, kind), len(D)
    # Φ = constant + SᵀGT + its adjoint, for both kinds.
    S, T = (np.eye(m, 2 * m, m), np.eye(m, 2 * m)) if kind == "scattering" else (np.eye(m), np.eye(m))
    at_infinity = S.T @ model.D @ T + T.T @ model.D.T @ S + (kind == "scattering") * np.eye(S.shape[1])
    if np.linalg.eigvalsh(at_infinity)[0] <= 1e-12:
        raise NotImplementedError("needs a strictly passive D")
    poles, V = la.eig(model.A)
    inputs, modal_inputs = model.B @ T, np.linalg.solve(V, model.B @ T)
    whitened, change = la.solve_triangular(model.R, V, lower=True), np.zeros_like(C)

    for _ in range(MOST_ITERATIONS):
        outputs = S.T @ (model.C + change)
        gain, modal_outputs = np.linalg.solve(at_infinity, outputs), outputs @ V
        closed, reach = model.A - inputs @ gain, inputs @ np.linalg.solve(at_infinity, inputs.T)
        zeros = la.eigvals(np.block([[closed, -reach], [outputs.T @ gain, -closed.T]]))
        crossings = np.sort(zeros.imag[(np.abs(zeros.real) < AXIS_TOL * np.abs(zeros)) & (zeros.imag > 0)])
        if not len(crossings):
            break
        neighbours, rows, rises = np.r_[-crossings[0], crossings, 2 * crossings[-1]], [], []
        for k, omega in enumerate(crossings, 1):
            x = modal_inputs / (1j * omega - poles)[:, None]
            values, vectors = np.linalg.eigh(at_infinity + modal_outputs @ x + (modal_outputs @ x).conj().T)
            v = vectors[:, np.abs(values).argmin()]
            slope = 2 * (v.conj() @ modal_outputs @ (-1j * (x @ v) / (1j * omega - poles))).real
            inward = neighbours[k + 1] if slope < 0 else neighbours[k - 1]
            middle = modal_outputs @ (modal_inputs / (0.5j * (omega + inward) - poles)[:, None])
            depth = -np.linalg.eigvalsh(at_infinity + middle + middle.conj().T)[0]
            rows.append(2 * np.outer((S @ v).conj(), whitened @ (x @ v)).real.ravel())
            # A steep edge of a shallow band must not rise by much more than the band is deep.
            rises.append(min(STEP * abs(slope * (inward - omega)), 1.2 * abs(depth)))
        size = np.linalg.norm(rows, axis=1)
        step = np.linalg.lstsq(np.array(rows) / size[:, None], rises / size, rcond=1e-8)[0].reshape(C.shape)
        change += la.solve_triangular(model.R, step.T, lower=True, trans="T").T
    return C + change @ model.back
