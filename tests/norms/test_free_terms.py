"""Lossless terms that are optimised with the rest."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal
from support.models import basis, in_basis, parallel, random_model
from support.reference import (
    lmi_optimum,
    matrices,
    on_samples,
    proves,
    response,
)

from klap_core import Band, Filter, PoleResidue, Samples, check_passivity, passivate

W = np.array([[1.0, 30], [0.2, 3]])
OMEGA = np.linspace(0, 8, 25)


@pytest.mark.parametrize("pole", [np.inf, 0.0, 9j, "all"])
@pytest.mark.parametrize("reciprocal", [False, True])
@pytest.mark.parametrize("entries", [None, (W + W.T) / 2])
def test_lossless_terms_are_optimised_and_counted(pole, reciprocal, entries):
    rng = np.random.default_rng(5)
    omega = OMEGA[1:]
    poles = [np.inf, 0.0, 9j] if pole == "all" else [pole]
    R, K = rng.normal(size=(2, 2, 2)), rng.normal(size=(len(poles), 2, 2)) * 0.2
    if reciprocal:
        R, K = R + R.swapaxes(1, 2), K + K.swapaxes(1, 2)
    finite = np.isfinite(poles)
    stable = PoleResidue([-1, -0.3 + 2j], R, 0.2)
    fit = PoleResidue(
        np.r_[stable.poles, np.compress(finite, poles)], np.r_[R, K[finite]], 0.2, K[~finite].sum(axis=0)
    )
    result = passivate(fit, weight=Samples(omega), entry_weights=entries)
    new = fit.updated(result)
    w = 1 if entries is None else entries
    assert check_passivity(new)
    assert result.error == pytest.approx(
        la.norm((w * (new.at(omega) - fit.at(omega))).ravel()) / np.sqrt(24), rel=1e-8
    )

    s = 1j * omega
    residues = [
        cp.Variable((2, 2), hermitian=True) if np.imag(p) else cp.Variable((2, 2), symmetric=True)
        for p in poles
    ]

    def extra(i):
        total = 0
        for p, residue in zip(poles, residues, strict=True):
            total += residue[i] @ np.kron(s if np.isinf(p) else 1 / (s - p), np.eye(2))
            total += cp.conj(residue[i]) @ np.kron(1 / (s + p), np.eye(2)) if np.imag(p) else 0
        return total

    model = stable.realisation()
    error = on_samples(model, omega, w, fit.at(omega) - stable.at(omega), extra)
    assert proves(result, lmi_optimum(model, error, free_D=True, more=[residue >> 0 for residue in residues]))


def test_a_capacitor_keeps_its_value():
    """A fast pole and a negative coefficient of s imitate it together."""
    omega = np.linspace(1e9, 6e11, 100)
    fit = PoleResidue([-1e14], [-2e15], 20, -2.9e-14)
    new = fit.updated(passivate(fit, weight=Samples(omega, 1.71e-13j * omega + 1e-6)))
    assert_allclose(new.at(omega).ravel().imag / omega, 1.71e-13, rtol=1e-5)


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("weight", [Band(1, 6), Samples(OMEGA[1:])], ids=["band", "samples"])
def test_the_lossless_modes_of_a_state_space_model(dt, weight):
    """An integrator and an undamped mode of rank one, in dense coordinates. A and B stay."""
    b = np.array([[1.0, 0.5], [0, 0], [0.3, -1]])
    lossless = la.block_diag([[0, 9], [-9, 0]], 0), b, b.T * [1, 1, 0.02], np.zeros((2, 2))
    model = in_basis(parallel(random_model(0, 4), lossless), basis(np.random.default_rng(0), 7))
    if dt:
        inverse = la.inv(np.eye(7) - dt / 2 * model[0])
        model = (
            2 * inverse - np.eye(7),
            dt * inverse @ model[1],
            model[2] @ inverse,
            model[3] + dt / 2 * model[2] @ inverse @ model[1],
        )
    free = passivate(*model, dt=dt, weight=weight)
    assert free.converged
    assert_array_equal(free.B, model[1])
    assert check_passivity(*matrices(free), dt=dt)
    assert "lossless terms were optimised" in free.message
    x, factors = np.polynomial.legendre.leggauss(200)
    omega, squares = (
        (3.5 + 2.5 * x, 2.5 * factors * (dt or 1) / np.pi)
        if isinstance(weight, Band)
        else (OMEGA[1:], np.full(24, 1 / 24))
    )
    points = np.exp(1j * omega * dt) if dt else 1j * omega
    change = response(matrices(free), points) - response(model, points)
    assert free.error == pytest.approx(np.sqrt(squares @ np.sum(np.abs(change) ** 2, axis=(1, 2))), rel=1e-5)
    if not dt:
        assert free.error < 0.999 * passivate(*random_model(0, 4), weight=weight).lower_bound


@pytest.mark.parametrize(
    ("weight", "is_free"),
    [
        (None, False),
        (Band(1, np.inf), False),
        (Filter(-1, 1, 1), False),
        (Band(0, 3), True),
        (Filter([[-1, 1], [0, -1]], [0, 1], [1, 0]), True),
    ],
)
def test_the_coefficient_of_s_is_free_exactly_where_its_cost_is_finite(weight, is_free, recwarn):
    result = passivate(PoleResidue([-1], [1], 1, -0.1), weight=weight)
    assert (result.error > 0) == is_free
    assert any("replaced by the nearest" in str(each.message) for each in recwarn) != is_free


@pytest.mark.filterwarnings("ignore:The residue")
@pytest.mark.parametrize("weight", [None, Samples([1.0, 2, 3])])
def test_a_negative_residue_at_an_undamped_pole_of_one_port(weight):
    fit = PoleResidue([-1, 5j], np.reshape([0.5, -0.05], (2, 1, 1)), [[0.1]])
    passive = fit.updated(passivate(fit, weight=weight))
    assert abs(passive.residues[1].item()) < 1e-6


@pytest.mark.parametrize("entry_weights", [None, "ports"])
def test_lossless_terms_count_in_the_relative_errors(entry_weights):
    omega = np.linspace(1, 10, 40)
    fit = PoleResidue([-1], [np.diag([-0.002, 0.5])], np.diag([-0.001, 1]), np.eye(2))
    result = passivate(fit, weight=Samples(omega), entry_weights=entry_weights)
    own, change = (
        np.linalg.norm(G, axis=0) for G in (fit.at(omega), fit.updated(result).at(omega) - fit.at(omega))
    )
    assert result.entry_errors[0, 0] == pytest.approx(change[0, 0] / own[0, 0], rel=1e-6)
    assert result.relative_error < result.entry_errors[0, 0] < 1e-3


def test_free_terms_under_weights_that_are_far_apart():
    rng = np.random.default_rng(1)
    K, L, R, Q = rng.normal(size=(4, 3, 3))
    fit = PoleResidue([-1.8, -0.45 + 1.5j, 6j], [R, Q + 1j * R, L @ L.T / 5], 0 * R, K @ K.T / 5)
    weights = [[0.06, 15, 14], [0.03, 0.07, 4], [3, 5, 0.2]]
    assert passivate(fit, weight=Samples(np.linspace(0.2, 4, 25)), entry_weights=weights).converged
