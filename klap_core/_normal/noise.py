"""Telling rounding noise in E from entries that are small and real.

A matrix that was stamped or typed has zeros or repeated entries, and each of its entries is accurate on its
own scale. One that came out of dense arithmetic, as a Loewner or a projected one does, has neither, and
every entry carries the rounding of the largest. Whether that reading is right is for the response to tell.
"""

from dataclasses import replace

import numpy as np

from .._equations.arrays import EPS, Array, norm
from .._equations.pencil import Pencil, Weierstrass
from .._equations.subspaces import groups

# A symmetric matrix of order 2 has this share of distinct entries, and a larger one fewer.
DISTINCT_SHARE = 0.75
# Cancellation leaves an exact zero now and then, so a full matrix need only be this full.
FULL_SHARE = 0.95
# Poles count as noise only if they lie this factor beyond all that are left.
NOISE_GAP = 1e6


def as_computed(pencil: Pencil, B: Array, C: Array) -> Pencil | None:
    """The pencil with errors of one size on each block of E that looks computed; None if none does."""
    if pencil.E is None or pencil.E_error is None:
        return None
    A_error, E_error, found = pencil.A_error.copy(), pencil.E_error.copy(), False
    for states in groups(pencil.E != 0):
        here = np.ix_(states, states)
        if len(states) > 1 and _looks_computed(
            pencil.E[here], np.hstack([pencil.A[here], B[states], C.T[states]])
        ):
            A_error[here] = EPS * norm(pencil.A[here])
            E_error[here] = EPS * norm(pencil.E[here])
            found = True
    return replace(pencil, A_error=A_error, E_error=E_error) if found else None


def _looks_computed(E: Array, others: Array) -> bool:
    """Whether E has hardly any repeated entries, and the other matrices' columns on its states no zeros."""
    others = others[:, others.any(axis=0)]
    is_full = bool(np.count_nonzero(others) > FULL_SHARE * others.size)
    return is_full and len(np.unique(np.abs(E))) > DISTINCT_SHARE * E.size


def is_far_beyond(form: Weierstrass, fastest: float) -> bool:
    """Whether the stored pencil has the poles that `form` puts at infinity far beyond this one."""
    return bool(np.abs(np.linalg.eigvals(form.infinite.block)).max(initial=0.0) * fastest * NOISE_GAP < 1)
