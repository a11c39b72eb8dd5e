"""A model that is known only by solving with it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ModelError
from .._linalg import direct
from .._linalg.arrays import Array, times
from .model import Model, as_array


@dataclass(frozen=True)
class LargeModel:
    """A real model that `reduce_passive` may only evaluate. Pass it in place of A, B, C, D and E.

    Parameters
    ----------
    respond : callable
        From an array of complex s, or z in discrete time, to ``C (sE - A)⁻¹ B`` at each, without D.
    D : array_like
        The feedthrough, as a square matrix.
    order : int
        The number of states.
    """

    __module__ = "klap_core.adapters"

    respond: Callable[[Array], ArrayLike]
    D: ArrayLike
    order: int


def as_large(model: Model) -> LargeModel:
    return LargeModel(partial(_solved, model), model.D, model.order)


def _solved(model: Model, points: Array) -> Array:
    E = direct.identity_like(model.A) if model.E is None else model.E
    return np.array([times(model.C, direct.solver(s * E - model.A)(model.B + 0j, False)) for s in points])


def feedthrough(model: LargeModel) -> Array:
    D = np.atleast_2d(as_array("D", model.D))
    if D.ndim != 2 or len(D) != D.shape[1]:
        raise ModelError(
            f"The system is not square: its D has shape {D.shape}. Passivity pairs each input with an "
            "output, so keep only the inputs and outputs that form ports."
        )
    return D
