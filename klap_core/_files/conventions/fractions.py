"""Poles and residues, and ratios of polynomials."""

import math

import numpy as np

from ..._linalg.arrays import as_dense
from ..._models.model import check_order
from ..._models.pole_residue import PoleResidue
from ..._models.polynomial import Rational
from ..entries import Entry, FileError
from ..scope import Scope, loaded, size
from .reading import Reading, listed


def fit(scope: Scope, max_order: int, discrete: bool) -> Reading:
    """scikit-rf's write_npz. Its early versions called the residues zeros."""
    named = scope.named
    chosen: dict[str, Entry | None] = {
        name: named.get(name) for name in ("poles", "residues", "constants", "proportionals")
    }
    chosen["residues"] = residues = named.get("residues") or named["zeros"]
    m = math.isqrt(size(named["constants"]))
    count = size(named["poles"])
    check_order(m * max(count, 1), max_order)
    if (
        not m
        or size(residues) != m * m * count
        or any(each and size(each) != m * m for each in map(named.get, ("constants", "proportionals")))
    ):
        raise FileError("The sizes of the fit's poles, residues, constants and proportionals do not agree.")
    values = {name: np.asarray(loaded(entry)) for name, entry in chosen.items() if entry}
    if values["residues"].ndim > 2 or (count > 1 and m > 1 and values["residues"].shape != (m * m, count)):
        raise FileError(f"The residues must be as scikit-rf writes them, {m * m} × {count}.")
    terms = (
        values[name].reshape(m, m) if name in values else None for name in ("constants", "proportionals")
    )
    fit = PoleResidue(
        values["poles"].ravel(), values["residues"].reshape(m * m, count).T.reshape(count, m, m), *terms
    )
    names, used = listed(chosen)
    return Reading((fit, None, None, None, None), f"a scikit-rf fit from {names}", used, [], False)


def transfer_function(scope: Scope, max_order: int, discrete: bool) -> Reading:
    chosen = {
        name: scope.named.get(name) or scope.get(name)
        for name in ("zpk" if scope.owner == "zpk" else ("num", "den"))
    }
    values = [loaded(entry) for entry in chosen.values() if entry]
    if len(values) < len(chosen) or not all(
        isinstance(value, list) or min(np.shape(value), default=1) == 1 for value in values[:2]
    ):
        raise FileError("A transfer function needs num and den as two vectors, or as two cells of vectors.")
    first, second = (
        value if isinstance(value, list) else [[np.ravel(as_dense(value))]] for value in values[:2]
    )
    if (len(first), len(first[0])) != (len(second), len(second[0])):
        raise FileError("The transfer function has not as many numerators as denominators.")
    check_order(max(len(vector) for rows in (first, second) for row in rows for vector in row) - 1, max_order)
    if scope.owner == "zpk":
        first, second = (
            [[np.atleast_1d(np.poly(roots)) for roots in row] for row in rows] for rows in (first, second)
        )
        first = [[k * p for k, p in zip(*rows, strict=True)] for rows in zip(values[2], first, strict=True)]
    if any(
        np.iscomplexobj(np.real_if_close(p, 1e4)) for rows in (first, second) for row in rows for p in row
    ):
        raise FileError(
            "The transfer function has complex coefficients. Passivity is enforced for real systems only."
        )
    if (
        discrete
        and not scope.owner
        and any(
            len(p) != len(q) for rows in zip(first, second, strict=True) for p, q in zip(*rows, strict=True)
        )
    ):
        raise FileError(
            "In discrete time num and den may be in z or in 1/z. Pad them to one length to settle it."
        )
    num, den = (
        [[np.trim_zeros(np.real(p) * 1.0, "f") for p in row] for row in rows] for rows in (first, second)
    )
    if not all(len(p) for row in den for p in row):
        raise FileError("The transfer function has a denominator that is zero.")
    names, used = listed(chosen)
    return Reading(Rational(num, den, discrete).realisation(), f"a transfer function from {names}", used)
