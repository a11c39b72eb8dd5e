"""What must hold for every generated descriptor model. As a script: [count [first [family ...]]]."""

import logging
import sys
import warnings
from collections import Counter

import numpy as np
import scipy.linalg as la
from pymor.models.iosys import LTIModel

from klap_core import ModelError, PassivationWarning, check_passivity, passivate
from klap_pymor import KLAPReductor
from support import models, precise
from support.descriptors import FAMILIES
from support.reference import h2, slack, worst_slack


def failures(case):
    """The names of the properties that this case breaks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PassivationWarning)
        return [name for name, held in _properties(case) if not held]


def _properties(case):
    model, points = case.model, 1j * case.omega
    verdict = check_passivity(*model).passive
    if case.truth == "unstable":
        yield "verdict", not verdict
        yield "refused", "unstable poles" in _refusal(model)
        return
    reductor = KLAPReductor(LTIModel.from_matrices(*map(np.array, model)))
    reductor.reduce()
    result = reductor.result
    new = result.A, result.B, result.C, result.D, result.E
    G = precise.response(new, points)
    peak = max(np.abs(G).max(), np.abs(model[3]).max(), _resonant_peak(new))
    # Far beyond the poles, the rounding of a floating capacitor's stamps shows in the response.
    rounding = precise.rounding(new, points, units=4 + models.JITTER_UNITS * (models.JITTER is not None))
    yield "passive", (slack(G) >= -1e-9 * peak - rounding).all()
    yield "converged", result.converged
    if case.twin is None:
        yield "verdict", verdict == (case.truth == "passive")
        yield "unchanged", case.truth != "passive" or all(map(np.array_equal, model, new))
    else:
        yield from _as_its_twin(case, verdict, result, G)
    yield from _port_hamiltonian(reductor.to_ph(), G, points, 1e-9 * peak + rounding)


def _resonant_peak(model):
    poles = la.eigvals(model[0], model[4])
    poles = poles[np.isfinite(poles) & (poles.imag > 0) & (poles.real < -1e-9 * poles.imag)]
    return np.abs(precise.response(model, 1j * poles.imag)).max(initial=0.0)


def _as_its_twin(case, verdict, result, G):
    twin, worst = passivate(*case.twin), worst_slack(case.twin)
    yield "verdict", abs(worst) < 1e-7 or verdict == (worst > 0)
    share = 0.02 if twin.floored or result.floored else 2e-3
    yield "error", abs(result.error - twin.error) <= share * twin.error + 1e-6 * h2(*case.twin[:3])
    expected = precise.response((twin.A, twin.B, twin.C, twin.D, np.eye(len(twin.A))), 1j * case.omega)
    given = precise.response((*case.twin, np.eye(len(twin.A))), 1j * case.omega)
    yield (
        "same system",
        np.abs(G - expected).max() <= np.abs(given - expected).max() + 1e-2 * np.abs(given).max(),
    )


def _port_hamiltonian(ph, G, points, allowed):
    J, R, B, P, S, N, E, _ = ph.to_matrices(format="dense")
    found = precise.response((J - R, B - P, (B + P).T, S - N, E), points) if len(J) else S - N
    yield (
        "to_ph's response",
        (np.abs(found - G).max(axis=(1, 2)) <= 1e-5 * np.abs(G).max(axis=(1, 2)) + allowed).all(),
    )
    for name, M in (("energy", E), ("dissipation", np.block([[R, P], [P.T, S]]))):
        yield f"to_ph's {name}", not len(M) or la.eigvalsh(M)[0] >= -2e-12 * la.norm(M)


def _refusal(model):
    try:
        passivate(*model)
    except ModelError as error:
        return str(error)
    return ""


def census(count=1000, first=0, *names):
    logging.disable(logging.WARNING)
    for name in names or FAMILIES:
        counts = Counter()
        for seed in range(int(first), int(first) + int(count)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                case = FAMILIES[name](seed)
                try:
                    broken = failures(case)
                except Exception as error:
                    broken = [repr(error)[:130]]
            counts.update([case.truth, *broken])
            if broken:
                print(name, seed, case.truth, broken, flush=True)
        print(name, dict(counts), flush=True)


if __name__ == "__main__":
    census(*sys.argv[1:])
