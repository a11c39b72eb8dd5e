"""References in 50 digits, for the matrices exactly as they are stored."""

import mpmath
import numpy as np
import scipy.linalg as la

mp = mpmath.mp.clone()
mp.dps = 50
_exact = np.vectorize(mp.mpf, otypes=[object])


def solve(M, right_side):
    """Gaussian elimination on arrays of mpmath's numbers."""
    n, rows = len(M), np.hstack([M, right_side])
    for k in range(n):
        pivot = k + np.argmax(np.abs(rows[k:, k]))
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k, k:] = rows[k, k:] / rows[k, k]
        for i in np.flatnonzero(rows[:, k]):
            if i != k:
                rows[i, k:] -= rows[k, k:] * rows[i, k]
    return rows[:, n:]


def response(model, points):
    """C (sE - A)⁻¹ B + D at each point."""
    A, B, C, D, E = map(_exact, model)
    return np.array([C @ solve(E * mp.mpc(s) - A, B) + D for s in points], complex)


def rounding(model, points, units):
    """The most, to first order, that this many rounding units in each entry of A and E do to the response."""
    A, B, C, _, E = map(_exact, model)
    bounds = []
    for s in points:
        M = E * mp.mpc(s) - A
        x, y = (np.abs(np.array(solve(*system), complex)) for system in ((M, B), (M.T, C.T)))
        bounds.append((y.T @ (np.abs(model[0]) + abs(s) * np.abs(model[4])) @ x).max())
    return units * np.finfo(float).eps * np.array(bounds)


def modal(model):
    """The real diagonal form (A, B, C, D) of a model with a regular E and distinct poles."""
    A, B, C, D, E = model
    n = len(A)
    divided = solve(_exact(E), _exact(np.hstack([A, B])))
    poles, V = mp.eig(mp.matrix(divided[:, :n].tolist()))
    V = np.array(V.tolist(), object)
    b, c = np.array(solve(V, divided[:, n:]), complex), np.array(_exact(C) @ V, complex)
    blocks = []
    for pole, row, column in zip(map(complex, poles), b, c.T, strict=True):
        turn = np.exp(-1j * np.angle(row[np.abs(row).argmax()])) * np.sqrt(la.norm(column) / la.norm(row))
        row, column = row * turn, column / turn
        if abs(pole.imag) < 1e-30 * abs(pole):
            blocks.append((pole.real, row.real[None], column.real[:, None]))
        elif pole.imag > 0:
            rotation = [[pole.real, -pole.imag], [pole.imag, pole.real]]
            blocks.append((rotation, np.array([row.real, row.imag]), 2 * np.c_[column.real, -column.imag]))
    a, b, c = zip(*blocks, strict=True)
    return la.block_diag(*a), np.vstack(b), np.hstack(c), D
