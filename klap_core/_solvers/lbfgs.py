"""The limited-memory BFGS method, as a generator of iterates so that its caller decides when to stop."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from .._linalg.arrays import Array, frobenius

# The number of steps whose curvature is remembered, as in SciPy's and Optim.jl's defaults.
MEMORY = 10
# SciPy's line search shortens a step only so far. It is tried so often, each time from a shorter one.
SEARCHES = 4
SHORTER = 1000


def lbfgs(
    objective: Callable[[Array], tuple[float, Array]], x: Array, first_step: float
) -> Iterator[tuple[Array, float]]:
    """Each iterate and its value, until the line search fails. `objective` gives (value, gradient)."""
    import scipy.optimize  # it takes as long to load as all the rest, and few calls need it

    cached = lru_cache(maxsize=1)(lambda key: objective(np.frombuffer(key)))

    def search(*state: Array | float) -> float | None:
        parts = (lambda y: cached(y.tobytes())[0]), (lambda y: cached(y.tobytes())[1])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # SciPy also warns when it returns None
            return scipy.optimize.line_search(*parts, *state, maxiter=30)[0]

    pairs: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
    value, gradient = objective(x)
    while gradient.any():
        direction = (
            -_inverse_hessian(pairs, gradient) if pairs else -first_step / frobenius(gradient) * gradient
        )
        for _ in range(SEARCHES):
            if (length := search(x, direction, gradient, value)) is not None:
                break
            direction = direction / SHORTER
        else:
            return
        x = x + length * direction
        value, new_gradient = cached(x.tobytes())
        if direction @ (new_gradient - gradient) > 0:
            pairs.append((length * direction, new_gradient - gradient))
        gradient = new_gradient
        yield x, value


def _inverse_hessian(pairs: deque[tuple[Array, Array]], gradient: Array) -> Array:
    """Nocedal's two-loop recursion, for pairs of a step s and the change y in the gradient."""
    q = gradient.copy()
    shares = []
    for s, y in reversed(pairs):
        shares.append(s @ q / (s @ y))
        q -= shares[-1] * y
    s, y = pairs[-1]
    q *= s @ y / (y @ y)
    for (s, y), share in zip(pairs, reversed(shares), strict=True):
        q += (share - y @ q / (s @ y)) * s
    return q
