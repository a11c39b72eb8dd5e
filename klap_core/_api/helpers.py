"""Small services of the core for the adapters and the command, which get them from `klap_core.adapters`."""

from typing import Any

import numpy as np

from .._linalg.arrays import largest, largest_each
from .._linalg.memory import require, require_memory
from .._linalg.tolerances import TRANSFORMED_TOL
from .._models.limits import DEFAULT_MAX_ORDER, check_order
from .._models.model import validated
from .._units import UNITS


def require_size(order: int, max_order: int | None = None, ports: int = 1, samples: int = 0) -> None:
    """Raise the core's `ModelError` for a model that is too large, before its matrices are built.

    `max_order` is the caller's option, if it was given. `samples` is the length of any data.
    """
    check_order(order, DEFAULT_MAX_ORDER if max_order is None else max_order)
    require_memory(0, ports, samples)


def require_bytes(size: float, what: str) -> None:
    """Raise the core's `ModelError` if `size` bytes are more memory than this process may use.

    `what` is the subject of the message, such as ``"Reading model.mat"``.
    """
    require(size, what)


def at_frequency(omega: float, unit: str = "rad/s") -> str:
    """Say where something happens as the core's messages do, such as ``"at 50 Hz"``.

    `omega` is in rad/s, and may be infinite. `unit` is the caller's option of that name.
    """
    return UNITS[unit].at(omega)


def same_transfer_function(
    first: tuple[Any, ...], second: tuple[Any, ...], *, dt: float = 0, max_order: int = DEFAULT_MAX_ORDER
) -> bool:
    """Tell whether two models agree, up to the rounding that a change of coordinates leaves.

    Each is a tuple (A, B, C, D, E) as `passivate` takes them, with None for what is left out, and both have
    the sample time `dt`. They are compared at a few complex points, so this recognises a copy in another
    form, and is no measure of distance. A model that is not valid raises `ModelError`.
    """
    one, other = (validated(A, B, C, D, E, dt, max_order) for A, B, C, D, E in (first, second))
    if one.D.shape != other.D.shape:
        return False
    rate = 1.0
    if one.order and not one.dt:
        rate = abs(one.A).max() / (1 if one.E is None else abs(one.E).max())
    # Off both axes, where poles are rare, and over six decades below the fastest pole.
    points = (0.3 + 1.1j) * (rate or 1) * np.array([1e-6, 1e-4, 1e-2, 1])
    (G, rounding), (H, more) = (model.respond(points) for model in (one, other))
    return bool((largest_each(G - H) <= TRANSFORMED_TOL * largest(G) + rounding + more).all())
