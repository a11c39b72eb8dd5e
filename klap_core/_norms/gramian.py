"""The norm of any Gramian in the model's own coordinates."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from .._equations.arrays import Array, hermitian, norm, semidefinite_factor
from .._equations.tolerances import HALF_DIGITS
from .._errors import ModelError
from .._forms.parts.basis import Basis
from .._forms.parts.parts import Parts
from .._forms.validation import as_array
from .norm import Factors, Norm
from .weight import Weight, freeze


@dataclass(frozen=True, eq=False, init=False)
class Gramian(Weight):
    """The norm ``sqrt(tr(ΔC P ΔCᵀ))`` for any positive semidefinite P, in the model's own coordinates.

    An n × n matrix holds D. An (n + m) × (n + m) one weighs ``[ΔC ΔD]``, and D is optimised too.
    """

    __module__ = "klap_core"

    P: Array

    def __init__(self, P: ArrayLike) -> None:
        M = np.atleast_2d(as_array("The Gramian", P))
        if M.ndim != 2 or len(M) != M.shape[1] or not M.any():
            raise ModelError(
                f"The Gramian must be a square matrix that is not zero, but has shape {M.shape}."
            )
        if norm(M - hermitian(M)) > HALF_DIGITS * norm(M):
            raise ModelError("The Gramian must be symmetric.")
        if (least := np.linalg.eigvalsh(hermitian(M))[0]) < -HALF_DIGITS * norm(M):
            raise ModelError(
                f"The Gramian must be positive semidefinite, but has the eigenvalue {least:.3g}."
            )
        freeze(self, P=hermitian(M))

    @property
    def _mixes_inputs(self) -> bool:
        return True

    def _norm(self, parts: Parts, basis: Basis) -> Norm:
        P = self.P
        n, m = parts.model.B.shape
        if len(P) not in (n, n + m):
            raise ModelError(
                f"The Gramian must be {n} × {n}, or {n + m} × {n + m} to weigh D too, not {P.shape}."
            )
        reader = la.block_diag(parts.reader, np.eye(m))[:, : len(P)]
        F = semidefinite_factor((reader @ P @ reader.conj().T).real)
        return Norm(Factors(F, np.zeros((m, F.shape[1]))), np.eye(m) * (len(P) == n), from_gramian=True)
