"""The factors of a large sparse matrix, and what they cost."""

from dataclasses import dataclass
from typing import Any

from . import direct
from .direct import Solve

# SuperLU's complex factorisation costs about one real solve for so many entries in a row of its factors.
ENTRIES_PER_SOLVE = 5


@dataclass(frozen=True)
class Factors:
    """`worth` is about the cost of a complex factorisation of this pattern, in real solves of one column."""

    solve: Solve
    worth: int


def factors_of(M: Any, is_symmetric: bool) -> Factors:
    """With the arguments of `direct.solver`."""
    solve, entries = direct.counted_solver(M, is_symmetric)
    return Factors(solve, entries // M.shape[0] // ENTRIES_PER_SOLVE)
