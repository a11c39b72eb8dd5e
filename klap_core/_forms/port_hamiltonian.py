"""The port-Hamiltonian form."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._equations.arrays import adjoint
from .state_space import Form, Model
from .validation import as_array, as_sparse, validated


@dataclass(frozen=True)
class PortHamiltonian(Form):
    """``E x' = (J - R) Q x + (G - P) u,  y = (G + P)ᵀ Q x + (S - N) u``, with the energy ``x'QᵀEx/2``.

    `PassivationResult.to_ph` returns one. It can also be passed to `passivate` and `check_passivity` in place
    of A, B, C, D and E, and is then recognised as passive if its matrices are as they should be.
    P, S and N default to zero, and E and Q to the identity. J, R, E and Q may be sparse.

    >>> bool(check_passivity(PortHamiltonian(J=[[0, 1], [-1, 0]], R=[[0, 0], [0, 1]], G=[0, 1])))
    True
    """

    __module__ = "klap_core"

    J: Any
    R: Any
    G: Any
    P: Any = None
    S: Any = None
    N: Any = None
    E: Any = None
    Q: Any = None

    def model(self, max_order: int) -> Model:
        sparse = all(M is None or sp.issparse(M) for M in (self.J, self.R, self.E, self.Q))
        as_matrix = as_sparse if sparse else as_array
        G, P, S, N = (
            as_array(name, 0 if M is None else M, is_term=True)
            for name, M in zip("GPSN", (self.G, self.P, self.S, self.N), strict=True)
        )
        A = as_matrix("J", self.J, is_term=True) - as_matrix("R", self.R, is_term=True)
        B, C = G - P, adjoint(np.atleast_2d((G + P).T).T)
        if self.Q is None:
            return validated(A, B, C, S - N, self.E, 0, max_order)
        Q = as_matrix("Q", self.Q)
        model = validated(A @ Q, B, C @ Q, S - N, self.E, 0, max_order)
        return replace(model, factors=(A, model.B, C, Q))
