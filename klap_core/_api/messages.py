"""What a result says about itself."""

import numpy as np

from .._linalg.tolerances import ROUNDING_LIMIT
from .options import Options
from .prepare import Prepared
from .solve import Solution

BY_STRUCTURE = "The model is passive by its structure, and unchanged."


def account(solution: Solution, prepared: Prepared, defect: float, options: Options) -> tuple[str, list[str]]:
    """The result's message, and those of its sentences that deserve a warning."""
    repairs = [repair for repair in prepared.repairs if repair.note]
    outcome = _outcome(solution, options["tol"], repaired=bool(repairs))
    sentences = [outcome, *_scope(solution, options), *(repair.note for repair in repairs), *prepared.notes]
    warnings = [repair.note for repair in repairs if repair.warns]
    if solution.gap > options["tol"]:
        warnings.append(outcome)
    if defect > ROUNDING_LIMIT:
        poor = f"The model is passive, but X meets the KYP inequality only to {defect:.1e} of its terms."
        sentences.append(poor)
        warnings.append(poor)
    return " ".join(sentences), warnings


def _outcome(solution: Solution, tol: float, repaired: bool) -> str:
    if not solution.history and not solution.verified.change.any():
        return (
            "The model needed no further change."
            if repaired
            else "The model is already passive, and unchanged."
        )
    if solution.gap <= tol:
        return f"The model is verified passive, and its error is proven within {tol:g} of the optimum."
    cause = solution.interrupted or "the optimiser made no more progress"
    return (
        f"The model is verified passive, but not proven to be the nearest: {cause}, with a gap of "
        f"{solution.gap:.2g} against tol={tol:g}."
    )


def _scope(solution: Solution, options: Options) -> list[str]:
    """What the bound is a bound for, where that is less than all passive models with these A and B."""
    scope = []
    if solution.floor is not None and options["weight"] is None:
        scope.append(
            "The Gramian is all but singular and was floored with a small multiple of its diagonal: "
            "the bound holds for models whose change is no larger than this one's in that floor's norm."
        )
    elif solution.floor is not None:
        gain = (
            f"whose gain is at most {solution.gain_limit:.3g} and "
            if np.isfinite(solution.gain_limit)
            else ""
        )
        scope.append(
            "The weight is all but blind to some changes in the H2 norm, and was floored: "
            f"the bound holds for models {gain}whose terms do not cancel far more than this one's."
        )
    if solution.history and solution.verified.parts.model.reciprocal:
        scope.append("The fit is reciprocal, and the bound is for models that are so too.")
    if solution.verified.terms is not None:
        scope.append("The residues of lossless terms were optimised with the rest, and count in the error.")
    if solution.history and options["margin"]:
        scope.append("The bound is for models that have this margin.")
    if (
        solution.history
        and options["method"] == "paper"
        and options["weight"]
        and not options["preserve_feedthrough"]
    ):
        scope.append("The paper's method holds D, and the bound is for models with this D.")
    return scope


def relative(error: float, size: float) -> float:
    if size:
        return error / size
    return np.inf if error else 0.0
