"""A fit is never made dense, and its result builds A, B and X only when they are asked for."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.fits import random_fit
from support.reference import kyp_defect, matrices, response

from klap_core import ModelError, PoleResidue, Samples, check_passivity, passivate
from klap_core._linalg.dynamics import Dynamics
from klap_core._linalg.kronecker import Kronecker

pytestmark = pytest.mark.filterwarnings("ignore::klap_core.PassivationWarning")


@pytest.fixture
def never_dense(monkeypatch):
    dense, toarray = Dynamics.A.func, Kronecker.toarray

    def only_B(self):
        return toarray(self) if self.block.shape[1] == 1 else pytest.fail("the fit was made dense")

    monkeypatch.setattr(Kronecker, "toarray", only_B)
    only_one_copy = property(lambda self: dense(self) if self.copies == 1 else pytest.fail("A was formed"))
    monkeypatch.setattr(Dynamics, "A", only_one_copy)


def wide_fit(ports, pairs, extra=()):
    """Y with a slight violation at every resonance. `extra` are more poles, with definite residues."""
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(pairs, ports, 1))
    residues = 0.1 * (shapes @ shapes.swapaxes(1, 2) - 0.02 * np.eye(ports))
    residues = np.concatenate([residues, np.ones((len(extra), 1, 1)) * np.eye(ports)])
    return PoleResidue(np.r_[1j * np.arange(1, pairs + 1) - 0.1, extra], residues, 0.01 * np.eye(ports))


@pytest.mark.parametrize(
    ("extra", "options"),
    [
        ((), {}),
        ((), {"weight": Samples(np.linspace(0.1, 12, 90))}),
        ((), {"preserve_dc": True, "margin": 1e-5}),
        ((), {"entry_weights": "ports"}),
        ((0, 20j), {}),
        ((3.0,), {"unstable": "reflect"}),
    ],
)
def test_a_fit_is_never_dense(never_dense, extra, options):
    fit = wide_fit(16, 10, extra)
    assert not check_passivity(fit)
    result = passivate(fit, **options)
    assert result.converged
    assert check_passivity(fit.updated(result))
    assert f"{fit.order} states" in repr(result)
    assert len(pickle.dumps(result)) < 8 * 320**2 / 4


@pytest.mark.parametrize("proportional", [None, np.eye(3)])
@pytest.mark.parametrize("copied", [lambda r: r, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_the_matrices_are_built_on_first_use(proportional, copied):
    fit = dataclasses.replace(wide_fit(3, 2), proportional=proportional)
    result = copied(passivate(fit))
    assert not {"A", "B", "X"} & vars(result).keys()
    points = np.array([0.5j, 3j])
    assert_allclose(response(matrices(result), points, result.E), fit.updated(result).at(points.imag))
    assert result.A is result.A
    assert proportional is not None or kyp_defect(result) < 1e-9
    assert_array_equal(dataclasses.replace(result, message="").X, result.X)


def test_matrices_that_cannot_fit_are_refused_and_the_fit_stays_usable(monkeypatch):
    fit = wide_fit(24, 25)
    result = passivate(fit)
    monkeypatch.setattr("klap_core._linalg.memory.available", lambda: 1e8)
    with pytest.raises(ModelError, match="GB of memory"):
        result.X  # noqa: B018
    assert fit.updated(result).order == 1200


def test_only_the_poles_count_towards_max_order():
    fit = PoleResidue(-np.arange(1.0, 101), np.ones((100, 1, 1)) * np.eye(51), np.eye(51))
    assert fit.order > 5000
    assert passivate(fit).error == 0
    with pytest.raises(ModelError, match="max_order=40"):
        passivate(random_fit(0, 8, 4)[0], max_order=40)


@pytest.mark.parametrize("is_fit", [True, False])
def test_the_storage_function_is_that_of_the_verified_model(is_fit):
    model = (wide_fit(3, 2),) if is_fit else wide_fit(3, 2).realisation()
    result, edited = passivate(*model), passivate(*model)
    edited.C[:] *= 50
    assert_array_equal(edited.X, result.X)


def test_too_many_poles_are_called_poles():
    with pytest.raises(ModelError, match="5002 poles"):
        passivate(PoleResidue(1j * np.arange(1, 2502) - 1, np.ones((2501, 2, 2))))
