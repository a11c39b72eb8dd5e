"""What must hold for every random model. Run it as a script for a census of many: [count [first [order]]]."""

import sys
import warnings
from collections import Counter

import numpy as np

from klap_core import PassivationWarning, check_passivity, passivate
from support.models import in_basis, random_case
from support.reference import gramian, h2, kyp_defect, lmi_optimum, matrices, worst_slack

TOL = 1e-3


def failures(case):
    """The names of the properties that this case breaks, and whether the LMI could judge its bound."""
    A, B, C, _ = case.plain
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", PassivationWarning)
        plain, disguised = (passivate(*model, kind=case.kind) for model in (case.plain, case.disguised))
        again = passivate(*matrices(disguised), kind=case.kind)
        verdicts = [bool(check_passivity(*model, kind=case.kind)) for model in (case.plain, case.disguised)]
    size, error = h2(A, B, C), disguised.error / case.error_unit
    floored = plain.floored or disguised.floored
    # The reference's own evaluation loses more digits where C has grown on weakly controllable states.
    weak = np.linalg.cond(gramian(A, B)) > 1e8
    holds = {
        "passive": min(worst_slack(matrices(r), case.kind) for r in (plain, disguised))
        > -(1e-9 if weak else 1e-11),
        "converged": plain.converged and disguised.converged,
        "kept": all(np.array_equal(matrices(disguised)[i], case.disguised[i]) for i in (0, 1, 3)),
        "true error": abs(plain.error - h2(A, B, plain.C - C))
        <= (1e-3 if weak else 1e-6) * plain.error + 1e-14 * size,
        "idempotent": again.error == 0 and np.array_equal(again.C, disguised.C),
        "units": abs(error - plain.error)
        <= (0.02 if floored else TOL) * max(error, plain.error) + 1e-11 * size,
        "verdict": verdicts == [plain.error == 0, disguised.error == 0],
        "storage": max(kyp_defect(plain), kyp_defect(disguised)) < 1e-8,
        "definite": all(_definite(r.X) for r in (plain, disguised)),
    }
    optimum = _optimum(case) if plain.error and not weak else None
    if optimum is not None:
        lower = max(plain.lower_bound, disguised.lower_bound / case.error_unit)
        holds["bound"] = lower <= optimum * (1 + 1e-6) + 1e-7 * size  # the accuracy of the LMI's solver
    return [name for name, held in holds.items() if not held], optimum is not None


def _optimum(case):
    """Well scaled and tight. Otherwise light damping lets the LMI's solver stray outside the cone."""
    normal = in_basis(case.plain, np.linalg.cholesky(gramian(*case.plain[:2])))
    return lmi_optimum(normal, kind=case.kind, tol=1e-9)


def _definite(X):
    scale = np.sqrt(np.abs(np.diag(X)))
    return scale.all() and np.linalg.eigvalsh(X / scale / scale[:, None])[0] > 0


def census(count=2000, first=0, largest=8):
    counts = Counter()
    for seed in range(first, first + count):
        case = random_case(seed, largest)
        try:
            broken, judged = failures(case)
        except Exception as error:
            broken, judged = [repr(error)[:90]], False
        counts.update([*broken, "models", *["judged by the LMI"] * judged])
        if broken:
            print(seed, case.label, broken, flush=True)
    print(dict(counts))


if __name__ == "__main__":
    census(*map(int, sys.argv[1:]))
