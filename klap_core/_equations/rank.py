"""The rank of a matrix whose entries have known errors, by Gaussian elimination.

An entry of a Schur complement counts if it exceeds its own first-order error. No change of units affects
that test, so a small entry that is real stays, and one that is left over from cancellation goes.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .arrays import EPS, Array, largest
from .scaling import equilibrate
from .tolerances import ROUNDING_UNITS, SAFE_CONDITION

# An entry counts if it is this many times its error, which covers the rounding of a few earlier products.
SIGNIFICANT = ROUNDING_UNITS / 2
# One round takes the pivots down to this share of its largest; the next sees the rest on its own scale.
PIVOT_RANGE = 1 / SAFE_CONDITION


@dataclass(frozen=True)
class Uncertain:
    """A matrix, and a few random first-order changes of the size of its errors, as [sample, row, column].

    Carried through a calculation, the samples keep the correlations that entrywise bounds would lose.
    """

    value: Array
    samples: Array

    @staticmethod
    def within(value: Array, errors: Array, rng: np.random.Generator, count: int) -> "Uncertain":
        return Uncertain(value, errors * rng.standard_normal((count, *value.shape)))


@dataclass(frozen=True)
class Elimination:
    """M[rows, columns] is regular, and left · M and M · right vanish to within M's errors."""

    rows: Array
    columns: Array
    left: Array
    right: Array


def eliminate(M: Uncertain, preference: Array | None = None) -> Elimination:
    """Pivots up to M's rank. Columns with a higher `preference` are taken first."""
    rows = columns = np.zeros(0, int)
    while True:
        left, right = _null_bases(M.value, rows, columns)
        rest = left @ M.value @ right
        error = EPS * np.abs(left) @ np.abs(M.value) @ np.abs(right)
        error += np.sqrt(np.mean(np.abs(left @ M.samples @ right) ** 2, axis=0))
        rest[np.abs(rest) <= SIGNIFICANT * error] = 0
        if not rest.any():
            return Elimination(rows, columns, left, right)
        free_rows = others(rows, len(M.value))
        free_columns = others(columns, len(right))
        new_rows, new_columns = _pivots(rest, error, None if preference is None else preference[free_columns])
        rows = np.r_[rows, free_rows[new_rows]]
        columns = np.r_[columns, free_columns[new_columns]]


def others(taken: Array, count: int) -> Array:
    """The indices below `count` that are not taken."""
    free = np.ones(count, bool)
    free[taken] = False
    return np.flatnonzero(free)


def solve(M: Array, right_side: Array) -> Array:
    """M⁻¹ · right_side, with pivots that do not depend on the units of the rows."""
    if not M.size or not right_side.size:
        return right_side
    rows, columns = equilibrate(M)
    return columns[:, None] * np.linalg.solve(rows[:, None] * M * columns, rows[:, None] * right_side)


def _null_bases(M: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The combinations of rows and of columns that these pivots clear, each an identity on the others."""
    free_rows = others(rows, M.shape[0])
    free_columns = others(columns, M.shape[1])
    pivot = M[np.ix_(rows, columns)]
    left = np.eye(M.shape[0], dtype=M.dtype)[free_rows]
    right = np.eye(M.shape[1], dtype=M.dtype)[:, free_columns]
    left[:, rows] = -solve(pivot.T, M[np.ix_(free_rows, columns)].T).T
    right[columns] = -solve(pivot, M[np.ix_(rows, free_columns)])
    return left, right


def _pivots(M: Array, error: Array, preference: Array | None) -> tuple[Array, Array]:
    """Rows and columns of a block that is regular beyond doubt; at least one entry."""
    if preference is None:
        # In units that even out the errors, the largest entries are also the surest.
        rows, columns = equilibrate(error * (M != 0))
    else:
        columns = preference
        size = np.abs(M * columns).max(axis=1)
        rows = 1 / np.where(size > 0, size, np.inf)
    live = np.outer(M.any(axis=1), M.any(axis=0))
    scale = live * np.outer(rows, columns)
    M = M * scale
    R, order = la.qr(M, mode="r", pivoting=True, check_finite=False)
    strengths = np.abs(np.diag(R))
    least = max(PIVOT_RANGE * strengths[0], SIGNIFICANT * np.sqrt(len(M)) * largest(error * scale))
    chosen = order[: max(int(np.sum(strengths > least)), 1)]
    return la.qr(M[:, chosen].T, mode="r", pivoting=True, check_finite=False)[1][: len(chosen)], chosen


def reciprocal_condition(M: Array) -> float:
    factorise, estimate = la.get_lapack_funcs(("getrf", "gecon"), (M,))
    lu, _, singular = factorise(M)
    return 0.0 if singular else float(estimate(lu, np.linalg.norm(M, 1))[0])
