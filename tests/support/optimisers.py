"""Running the default method with one of its optimisers alone."""

import numpy as np

from klap_core._solvers import auto

STEPS = {
    "Newton": ["NEWTON_STEPS"],
    "multipliers": ["ADMM_ROUNDS", "FIRST_ROUNDS", "LAST_ROUNDS"],
    "interior": ["INTERIOR_STEPS"],
}


def only(optimiser, monkeypatch):
    """Give the other optimisers no steps."""
    monkeypatch.setattr(auto, "SMALL", np.inf)
    monkeypatch.setattr(auto, "NEAR", 0)
    for other in STEPS.keys() - {optimiser}:
        for limit in STEPS[other]:
            monkeypatch.setattr(auto, limit, 0)
