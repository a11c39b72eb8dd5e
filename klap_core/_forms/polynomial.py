"""Powers of s as states of a descriptor model, which is how results and transfer functions hold them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, hermitian
from .._errors import ModelError
from .parts.lossless import Slope
from .parts.real import TRULY_COMPLEX
from .state_space import Form, Model
from .validation import as_array, validated

Matrices = tuple[Array, Array, Array, Array]


def with_powers(model: Matrices, powers: list[Array]) -> tuple[Array, Array, Array, Array, Array | None]:
    """(A, B, C, D, E) for the model plus powers[0]·s + powers[1]·s² + ..., whose states come last."""
    A, B, C, D = model
    if not powers:
        return A, B, C, D, None
    m = D.shape[1]
    size = m * (len(powers) + 1)
    return (
        la.block_diag(A, np.eye(size)),
        np.vstack([B, np.eye(size, m, m - size)]),
        np.hstack([C, *(-M for M in reversed(powers)), np.zeros_like(D)]),
        D,
        la.block_diag(np.eye(len(A)), np.eye(size, k=m)),
    )


def without_powers(model: Matrices, E: Array | None, n: int) -> tuple[Matrices, Array]:
    """The proper model on the first n states, and the coefficient of s that the others hold."""
    A, B, C, D = model
    if E is None:
        return model, np.zeros_like(D)
    return (A[:n, :n], B[:n], C[:, :n], D - C[:, n:] @ B[n:]), -C[:, n:] @ E[n:, n:] @ B[n:]


def symmetrised(model: Model) -> Model:
    """The model without the rounding by which its coefficient of s misses symmetry: that grows with s too."""
    if model.slope is None or not Slope(model).semidefinite:
        return model
    return replace(model, slope=hermitian(model.slope))


def expanded(model: Model) -> tuple[Array, Array, Array, Array, Array | None]:
    """(A, B, C, D, E), with states for the coefficient of s."""
    matrices = model.A, model.B, model.C, model.D
    return (*matrices, model.E) if model.slope is None else with_powers(matrices, [model.slope])


def expanded_storage(model: Model, X: Array) -> Array:
    """X for the expanded model, whose last states are -u and store u'Ku/2."""
    return X if model.slope is None else la.block_diag(X, np.zeros_like(model.slope), model.slope)


@dataclass(frozen=True)
class Improper(Form):
    """C (sI - A)⁻¹ B + D + s · slope."""

    A: Any
    B: Any
    C: Any
    D: Any
    slope: Any

    def model(self, max_order: int) -> Model:
        model = validated(self.A, self.B, self.C, self.D, None, 0, max_order).dense(max_order)
        slope = as_array("The coefficient of s", self.slope).reshape(model.D.shape)
        if np.iscomplexobj(slope):
            raise ModelError(TRULY_COMPLEX.format("its coefficient of s is not real"))
        return replace(model, slope=slope if slope.any() else None)
