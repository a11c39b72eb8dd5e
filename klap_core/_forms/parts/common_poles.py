"""Finding the structure of a vector fit in a state-space model: every input has a copy of the same poles."""

import numpy as np
import scipy.sparse

from ..._equations.arrays import Array
from ..._equations.dynamics import Dynamics
from ..._equations.subspaces import Subspace, is_modal, schur_poles
from ..._equations.tolerances import ERROR_BOUND

# The change of basis that gives each input its own states may cost this factor in accuracy.
WORST_CONDITION = 1e3


def by_input(stable: Subspace, B: Array) -> tuple[Subspace, Dynamics]:
    """The stable part, in coordinates with A = I ⊗ a and B = I ⊗ b if there are any, and its dynamics."""
    S = stable.block
    (n, m) = B.shape
    unchanged = stable, Dynamics(S, B)
    if m == 1 or not n or n % m or not is_modal(S):
        return unchanged
    poles = schur_poles(S)
    upper = np.flatnonzero(poles.imag >= 0)
    if len(upper) % m:
        return unchanged
    first = upper[np.lexsort((poles[upper].real, poles[upper].imag))].reshape(-1, m)
    common = poles[first[:, :1]]
    if (np.abs(poles[first] - common) > ERROR_BOUND * np.abs(common.real)).any():
        return unchanged

    # A pair's two states are the real part of z' = λ z + b u and its imaginary part, up to the block's sign.
    common, is_pair = common[:, 0], common[:, 0].imag > 0
    second = first + is_pair[:, None]
    signs = np.where(is_pair[:, None], -np.sign(S[first, second]), 0)
    inputs = B[first] + 1j * signs[:, :, None] * B[second]
    rows = np.linalg.norm(inputs, axis=2, keepdims=True)
    columns = np.linalg.norm(inputs / np.where(rows > 0, rows, 1), axis=1, keepdims=True)
    if not (rows.all() and columns.all()) or np.linalg.cond(inputs / rows / columns).max() > WORST_CONDITION:
        return unchanged

    starts = np.cumsum(1 + is_pair) - 1 - is_pair
    new = starts[:, None] + n // m * np.arange(m)
    to_old = _real_map(inputs, first, signs, new, -np.ones_like(signs), is_pair, n)
    to_new = _real_map(np.linalg.inv(inputs), new, -np.ones_like(signs), first, signs, is_pair, n)
    a, b = real_form(common)
    A = np.kron(np.eye(m), a)
    return Subspace(A, stable.right @ to_old, to_new @ stable.left), Dynamics(
        A, np.kron(np.eye(m), b), copies=m
    )


def real_form(poles: Array) -> tuple[Array, Array]:
    """(a, b) with one state for a real pole, and for a pair the real part and minus the imaginary part."""
    is_pair = poles.imag != 0
    starts = np.cumsum(1 + is_pair) - 1 - is_pair
    a = np.diag(np.repeat(poles.real, 1 + is_pair))
    a[starts[is_pair], starts[is_pair] + 1] = poles.imag[is_pair]
    a[starts[is_pair] + 1, starts[is_pair]] = -poles.imag[is_pair]
    b = np.zeros((len(a), 1))
    b[starts] = 1
    return a, b


def _real_map(
    blocks: Array, rows: Array, row_signs: Array, columns: Array, column_signs: Array, is_pair: Array, n: int
) -> scipy.sparse.csr_array:
    """The real matrix of one complex block for each pole, between states (Re z, sign · Im z)."""
    i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    up = row_signs[:, :, None]
    across = column_signs[:, None, :]
    pieces = [
        (blocks.real, i, j),
        ((-blocks.imag * across)[is_pair], i[is_pair], j[is_pair] + 1),
        ((blocks.imag * up)[is_pair], i[is_pair] + 1, j[is_pair]),
        ((blocks.real * up * across)[is_pair], i[is_pair] + 1, j[is_pair] + 1),
    ]
    values, i, j = (np.concatenate([M.ravel() for M in part]) for part in zip(*pieces, strict=True))
    used = values != 0
    return scipy.sparse.csr_array((values[used], (i[used], j[used])), shape=(n, n))
