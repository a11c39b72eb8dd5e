"""Seeded fits whose least slack is planted, to compare the test by intervals with the Hamiltonian one.

As a script: [count [first]].
"""

import sys
from collections import Counter
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

from klap_core import PoleResidue, check_passivity
from klap_core._decomposition.split import split
from klap_core._models.model import model_of
from klap_core._passivity.check import check_of
from klap_core._passivity.intervals import Intervals
from klap_core._passivity.kinds import KINDS
from support.reference import slack

# The least slack, as a share of the gain. Zero touches the boundary.
DEPTHS = (-1e-3, -1e-7, -1e-10, 0.0, 1e-10, 1e-4)
BUDGET = 200_000


@dataclass
class Case:
    fit: PoleResidue
    kind: str
    band: tuple[float, float]
    depth: float


def case(seed):
    """Up to 24 pairs with Q up to 1e10 and some real poles, over up to six decades, with up to five ports."""
    rng = np.random.default_rng([20, seed])
    kind, m, pairs = rng.choice(list(KINDS)), rng.integers(1, 6), rng.integers(1, 25)
    unit, decades = 10 ** rng.uniform(-3, 10), rng.choice([0.5, 2, 6])
    omega = unit * 10 ** rng.uniform(0, decades, pairs)
    damping = omega / 2 / 10 ** rng.uniform(0, rng.choice([2, 6, 10]), pairs)
    if pairs > 1 and rng.random() < 0.3:  # two resonances that overlap
        omega[1], damping[1] = omega[0] + damping[0], damping[0]
    poles = np.r_[1j * omega - damping, -unit * 10 ** rng.uniform(0, decades, rng.integers(3))]
    residues = rng.normal(size=(len(poles), m, m, 2)) @ [1, 1j]
    residues = np.where(poles.imag[:, None, None] > 0, residues, residues.real) * -poles.real[:, None, None]
    D = rng.normal(size=(m, m)) * rng.choice([0, 0.3, 3])
    if rng.random() < 0.5:
        residues, D = residues + residues.swapaxes(1, 2), D + D.T
    band = (0.0, np.inf)
    if rng.random() < 0.3:
        low, high = np.sort(unit * 10 ** rng.uniform(-0.5, decades + 0.5, 2))
        band = (rng.choice([0, low]), high) if rng.random() < 0.7 else (low, np.inf)
    least, peak = least_slack(PoleResidue(poles, residues, D), kind, band)
    depth = rng.choice(DEPTHS)
    if kind == "scattering":
        residues, D = (M * (1 - depth) / (1 - least) for M in (residues, D))
    else:
        D = D + (depth * max(peak, abs(least)) - least) / 2 * np.eye(m)
    return Case(PoleResidue(poles, residues, D), kind, band, depth)


def least_slack(fit, kind, band):
    """The least slack in the band and the peak gain, from a fine sweep that zooms in on its minima."""
    sizes = np.abs(fit.poles)
    around = fit.poles.imag[:, None] - fit.poles.real[:, None] * np.sinh(np.linspace(-9, 9, 241))
    omega = np.r_[0, around.ravel(), np.geomspace(sizes.min() / 1e4, sizes.max() * 1e7, 2000)]
    omega = np.unique(np.clip(omega, *band))
    G = fit.at(omega)
    values = slack(G, kind)
    least = min(values.min(), slack(fit.constant[None], kind)[0] if np.isinf(band[1]) else np.inf)
    inner = np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] <= values[2:])) + 1
    for k in [*inner[np.argsort(values[inner])[:6]], 1, len(omega) - 2][: 8 * (len(omega) > 2)]:
        near = omega[k - 1 : k + 2]
        for _ in range(8):
            near = np.linspace(near[0], near[-1], 21)
            found = slack(fit.at(near), kind)
            least = min(least, found.min())
            near = near[max(found.argmin() - 1, 0) : found.argmin() + 2]
    return least, np.abs(G).max()


def verdicts(case):
    """Whether it is passive: by the intervals alone, if they decide, and by the check with either test."""
    kind = KINDS[case.kind]
    check = check_of(split(model_of((case.fit,), 0, 5000).decomposable(5000)), kind)
    points = Intervals(check.system, kind, 1e-7 * check.gain).below(check.level, case.band, BUDGET)
    found = {"intervals alone": None if points is None else not len(points)}
    band = None if case.band == (0, np.inf) else case.band
    for name, budget in (("with intervals", BUDGET), ("with zeros", 0)):
        with patch("klap_core._passivity.check.interval_budget", return_value=budget):
            found[name] = check_passivity(case.fit, kind=case.kind, band=band).passive
    return found


def main(count=2000, first=0):
    tally = Counter()
    for seed in range(first, first + count):
        drawn = case(seed)
        for name, verdict in verdicts(drawn).items():
            outcome = (
                "undecided" if verdict is None else "right" if verdict == (drawn.depth >= 0) else "WRONG"
            )
            tally[name, drawn.depth, outcome] += 1
            if outcome == "WRONG":
                print(f"seed {seed}: {name} says {verdict} at the depth {drawn.depth}", flush=True)
    for key, number in sorted(tally.items()):
        print(*key, number)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
