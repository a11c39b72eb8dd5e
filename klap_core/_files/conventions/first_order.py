"""A, B, C, D and E, and what else may stand for one of them."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._linalg.arrays import as_dense
from ..._linalg.tolerances import HALF_DIGITS
from ..._models.polynomial import Improper
from ..entries import Entry, FileError
from ..scope import Scope, is_square, is_zero, loaded_within, order_of, size
from .reading import IGNORE, Gap, Reading, listed, listed_names


def state_space(scope: Scope, A: Entry, max_order: int, discrete: bool) -> Reading:
    notices: list[str] = []
    chosen = _companions(scope, A, notices)
    n = order_of(A)
    m = size(chosen["B"] or A) // max(n, 1)
    if not scope.owner:
        _settle_mechanical(scope, chosen, n, m, notices)
    E = chosen["E"]
    has_slope = E is not None and _is_vector_fit(scope, E, n, m)
    if E and size(E) and not (has_slope or is_square(E, n)):
        raise FileError(
            f"{E.name} has shape {E.shape}, so it does not fit A. If it is the coefficient of s, save the "
            f"model as a struct named SER. If it is no part of it, pass --ignore {E.name}."
        )
    values = loaded_within(chosen, "A" if has_slope else "AE", max_order)
    names, used = listed(chosen)
    gaps = [Gap("feedthrough", "d(_?mat(rix)?)?|feed_?through", (m * m,))] * (not chosen["D"])
    gaps += [Gap("mass matrix", "(e|m|mass)(_?mat(rix)?)?", (n * n,))] * (not E and n > 1)
    if "C" not in values:
        values["C"] = values["B"].T
        unused = [entry.name for entry in scope.named.values() if entry not in used and size(entry)]
        ignored = f" It ignores {listed_names(unused)}." if unused else ""
        notices.append(f"The file has no C, so klap takes C as the transpose of B.{ignored}")
        gaps.append(Gap("output matrix", "[cl].*|h" if n > 1 else "c.*", (m * n,)))
    a, b, c, d, e = (values.get(letter) for letter in "ABCDE")
    if has_slope:
        a = a if is_square(A, n) else np.diag(np.ravel(as_dense(a)))
        what = f"a vector fit C (sI - A)⁻¹ B + D + s E from {names}"
        return Reading((Improper(a, b, c, d, e), None, None, None, None), what, used, notices, False, gaps)
    if E and E.name[0] in "Mm" and not _is_mass(e):
        raise FileError(
            f"{E.name} has the size of A, but is not symmetric and semidefinite as a mass matrix would be. "
            f"Name it E if it multiplies x', or pass --ignore {E.name}."
        )
    mass = f"{E.name.capitalize()} " if E and size(E) else ""
    what = f"{mass}x' = A x + B u, y = C x + D u from {names}"
    return Reading((a, b, c, d, e), what, used, notices, gaps=gaps)


def _is_mass(M: Any) -> bool:
    """As far as its entries show it two by two."""
    M = sp.coo_array(M if sp.issparse(M) else np.atleast_2d(M), dtype=complex)
    diagonal = M.diagonal().real
    bounds = (1 + HALF_DIGITS) * diagonal[M.row] * diagonal[M.col]
    is_symmetric = abs(M - M.T).max() <= HALF_DIGITS * abs(M).max()
    return bool(is_symmetric and (diagonal >= 0).all() and (np.abs(M.data) ** 2 <= bounds).all())


def _companions(scope: Scope, A: Entry, notices: list[str]) -> dict[str, Entry | None]:
    """The matrices that go with A: in its letter case, or else in the other if their shape fits."""
    named = scope.named
    chosen: dict[str, Entry | None] = {"A": A}
    n = order_of(A)
    for letter in "BCDE":
        same = letter if A.name[0] == "A" else letter.lower()
        other = named.get(same.swapcase())
        m = size(chosen.get("B") or A) // max(n, 1)
        chosen[letter] = named.get(same)
        if letter == "C" and size(A) and same in named and not size(named[same]):
            chosen[letter] = None
        elif chosen[letter] or not other:
            continue
        elif letter == "B" or size(other) == {"C": m * n, "D": m * m, "E": n * n}[letter]:
            chosen[letter] = other
            notices.append(f"The variable {other.name} is taken as {same}.")
        elif size(other):
            notices.append(
                f"The variable {other.name} is ignored: its shape {other.shape} does not fit {same}."
            )
    return chosen


def _settle_mechanical(
    scope: Scope, chosen: dict[str, Entry | None], n: int, m: int, notices: list[str]
) -> None:
    """Beside A, an M may be its mass matrix, and with a K it may make D the damping."""
    M = scope.get("M") or scope.get("mass")
    K = scope.get("K")
    D = chosen["D"]
    if M is None:
        return
    if D and D.name == "d" and M.name == "m" and "A" in scope.named and not is_zero(D):
        raise FileError("d may be the feedthrough, or a damping beside m. Name it D, or pass --ignore d.")
    q = order_of(M)
    # A scalar m is more likely a count, and so is no reason to doubt the rest.
    if is_square(M, n) and (n > 1 or M.name != "m"):
        if is_square(K, n) or (chosen["E"] and size(chosen["E"])):
            other = K if is_square(K, n) else chosen["E"]
            assert other is not None
            raise FileError(
                f"{M.name} may be the mass matrix of A, "
                f"but beside {other.name} it may mean something else. {IGNORE}"
            )
        chosen["E"] = M
    elif D and 2 * q == n and is_square(M, q) and is_square(K, q) and is_square(D, q) and not is_zero(D):
        if q == m:
            raise FileError(
                f"{D.name} may be the feedthrough of A, B, C or the damping beside {M.name} and K. "
                f"Pass --ignore {D.name} if it is the damping, and --ignore {M.name} if not."
            )
        chosen["D"] = None
        notices.append(
            f"The variable {D.name} has the size of {M.name} and K, so it is the damping and no feedthrough."
        )


def _is_vector_fit(scope: Scope, E: Entry, n: int, m: int) -> bool:
    """In the SER struct of SINTEF's vector fitting, E is the coefficient of s."""
    is_named = bool(re.search(r"(SER\w*|\bser)$", scope.path)) or {"R", "poles"} <= scope.named.keys()
    return not scope.owner and is_square(E, m) and (is_named or (m != n and bool(scope.path)))
