"""Telling rounding noise in E from entries that are small and real.

A matrix that was stamped or typed has zeros or repeated entries, and each of its entries is accurate on its
own scale. One that came out of dense arithmetic, as a Loewner or a projected one does, has neither, and
every entry carries the rounding of the largest. Whether that reading is right is for the response to tell.
"""

from dataclasses import replace

import numpy as np

from ..._equations.arrays import EPS, Array, norm
from ..._equations.pencil import Pencil, Weierstrass
from ..._equations.sensitivity import PoleBounds
from ..._equations.subspaces import groups

# A symmetric matrix of order 2 has this share of distinct entries, and a larger one fewer.
FULL_SHARE = 0.75
# The noise is first taken as one rounding unit. Data that were themselves computed can have this many.
NOISE_LEVELS = (1, 100)
# Poles count as noise only if they lie this factor beyond all that are left.
NOISE_GAP = 1e3


def as_computed(pencil: Pencil, B: Array, C: Array, units: float) -> Pencil | None:
    """The pencil with this many rounding units of normwise error on each block of E that looks computed."""
    if pencil.E is None or pencil.E_error is None:
        return None
    A_error = pencil.A_error.copy()
    E_error = pencil.E_error.copy()
    found = False
    for states in groups(pencil.E != 0):
        A, E = (M[np.ix_(states, states)] for M in (pencil.A, pencil.E))
        if len(states) > 1 and _looks_computed(A, E, np.hstack([B[states], C.T[states]])):
            A_error[np.ix_(states, states)] = units * EPS * norm(A)
            E_error[np.ix_(states, states)] = units * EPS * norm(E)
            found = True
    return replace(pencil, A_error=A_error, E_error=E_error) if found else None


def _looks_computed(A: Array, E: Array, ports: Array) -> bool:
    """Cancellation leaves an exact zero now and then, so none of the tests asks for every entry."""
    shares = (
        len(np.unique(np.abs(E))) / E.size,
        np.count_nonzero(A) / A.size,
        np.count_nonzero(ports) / max(ports[:, ports.any(axis=0)].size, 1),
    )
    return all(share > FULL_SHARE for share in shares[: 2 + ports.any()])


def is_far_beyond(form: Weierstrass, fastest: float) -> bool:
    """Whether the stored pencil has the poles that `form` puts at infinity far beyond this one."""
    return bool(np.abs(np.linalg.eigvals(form.infinite.block)).max(initial=0.0) * fastest * NOISE_GAP < 1)


def with_noise_at_the_origin(sharp: PoleBounds, noisy: PoleBounds, discrete: bool) -> PoleBounds:
    """An integrator has no size that its error could be relative to, so it takes the noise of the whole."""
    is_noise = np.abs(sharp.poles - discrete) <= noisy.rounding
    return replace(
        sharp,
        rounding=np.where(is_noise, noisy.rounding, sharp.rounding),
        backward=np.where(is_noise, noisy.backward, sharp.backward),
    )
