"""The nearest passive DC value."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal
from support.models import random_model, toy
from support.reference import (
    matrices,
    response,
)

from klap_core import ModelError, Samples, passivate

OMEGA = np.linspace(0, 8, 25)
KINDS = ["immittance", "scattering"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("margin", [None, 0.02])
def test_the_nearest_dc_value(kind, margin):
    A, B, C, D = model = random_model(4, 6, 3)
    dc = response(model, [0])[0].real
    with pytest.raises(ModelError, match='preserve_dc="nearest"'):
        passivate(*model, kind=kind, preserve_dc=True, margin=margin)
    result = passivate(*model, kind=kind, weight=Samples(OMEGA), preserve_dc="nearest", margin=margin)
    kept = response(matrices(result), [0])[0].real
    nearest = cp.Variable((3, 3))
    level = la.eigvalsh(kept + kept.T)[0]
    passive = (
        cp.sigma_max(nearest) <= 1 - (margin or 0)
        if kind == "scattering"
        else nearest + nearest.T >> level * np.eye(3)
    )
    cp.Problem(cp.Minimize(cp.sum_squares(nearest - dc)), [passive]).solve(solver=cp.CLARABEL)
    assert_allclose(kept, nearest.value, atol=2e-4)
    assert kind == "scattering" or (level > 1e-3 if margin else abs(level) < 1e-12)
    assert result.converged
    assert "nearest passive one" in result.message
    if not margin:
        data = Samples(OMEGA, response(model, 1j * OMEGA))
        plain = passivate(A, B, C, D + kept - dc, kind=kind, weight=data, preserve_dc=True)
        assert result.error == pytest.approx(plain.error, rel=2e-3)


def test_a_passive_dc_value_is_kept_as_it_is():
    results = [passivate(*toy(), preserve_dc=option) for option in (True, "nearest")]
    assert_array_equal(results[0].C, results[1].C)


def test_a_change_that_the_kept_value_forces_is_not_called_none():
    result = passivate(-1, 1, -1, preserve_dc="nearest")
    assert result.error == pytest.approx(0.5**0.5)
    assert "unchanged" not in result.message
