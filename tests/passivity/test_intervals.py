"""The test by intervals: its expansion against direct values, and its verdicts against planted ones."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from support.models import basis, in_basis
from support.planted import case, verdicts
from support.reference import slack

from klap_core import PoleResidue, check_passivity
from klap_core._decomposition.split import split
from klap_core._models.model import model_of
from klap_core._passivity import check, intervals
from klap_core._passivity.intervals import Intervals
from klap_core._passivity.kinds import KINDS


def system_of(fit):
    return split(model_of((fit,), 0, 5000).decomposable(5000)).system


def comb(pairs, depth, ports=2):
    """Y with separate resonances, whose least slack is `depth` at the last one and about 2 elsewhere."""
    poles = 1j * np.arange(1, pairs + 1) - 1e-9
    residues = np.full((pairs, 1, 1), 1e-9) * np.eye(ports)
    residues[-1, 0, 0] = 1e-9 * (depth / 2 - 1)
    return PoleResidue(poles, residues, np.eye(ports))


@pytest.mark.parametrize("seed", range(60))
def test_both_tests_find_the_planted_verdict(seed):
    drawn = case(seed)
    found = verdicts(drawn)
    assert found["with intervals"] == found["with zeros"]
    if drawn.depth:  # whether a planted zero is one depends on the sweep that planted it
        assert set(found.values()) == {drawn.depth > 0}


@pytest.mark.parametrize("seed", range(12))
def test_the_expansion_is_within_its_bounds(seed):
    fit = case(seed).fit
    test = Intervals(system_of(fit), KINDS["immittance"], 0.0)
    ends, is_tail = test._first(0.0, np.inf)
    G = test._expanded(ends, is_tail)
    for k in [*range(0, len(ends), 7), len(ends) - 1]:
        centre, half = ends[k].mean(), np.abs(ends[k] - ends[k].mean()).max()
        variable = centre + half * np.linspace(-0.99, 0.99, 9)
        values = chebval((variable - centre) / half, G.coefficients[k]).transpose(2, 0, 1)
        errors = np.linalg.norm(values - fit.at(1 / variable if is_tail[k] else variable), 2, axis=(1, 2))
        assert errors.max() <= G.remainder[k] + 4 * G.rounding[k]


def test_bernstein_coefficients_give_the_same_polynomial():
    t = np.linspace(0, 1, 11)
    degree = intervals.DEGREE
    bernstein = np.array(
        [intervals.comb(degree, j) * t**j * (1 - t) ** (degree - j) for j in range(degree + 1)]
    )
    chebyshev = chebval(2 * t - 1, np.eye(degree + 1))
    np.testing.assert_allclose(intervals._TO_BERNSTEIN.T @ bernstein, chebyshev, atol=1e-12)


def test_the_frequencies_that_it_gives_include_a_violation():
    fit = comb(5, -1e-10)
    omega = Intervals(system_of(fit), KINDS["immittance"], 1e-7).below(-1e-12, (0, np.inf), 1e4)
    assert slack(fit.at(omega)).min() < -1e-12
    assert np.abs(omega - 5).max() < 1e-9


def test_it_does_not_guess_when_its_budget_is_spent():
    assert (
        Intervals(system_of(comb(5, 1e-10)), KINDS["immittance"], 1e-7).below(-1e-12, (0, np.inf), 5) is None
    )


@pytest.mark.parametrize("depth", [1e-10, -1e-10])
def test_the_zeros_decide_where_the_intervals_cannot(depth, monkeypatch):
    monkeypatch.setattr(check, "interval_budget", lambda *_: 1)
    assert check_passivity(comb(20, depth)).passive == (depth > 0)


@pytest.mark.parametrize("depth", [1e-10, -1e-10])
def test_a_large_fit_needs_no_eigenvalue_problem(depth, monkeypatch):
    monkeypatch.setattr(check, "popov_zeros", pytest.fail)
    report = check_passivity(comb(30, depth, ports=12))
    assert report.passive == (depth > 0)
    assert report.worst == pytest.approx(depth, rel=1e-3)


def test_other_models_with_a_diagonal_form_use_intervals_too(monkeypatch):
    monkeypatch.setattr(check, "popov_zeros", pytest.fail)
    poles = 1j * np.arange(1, 151) - 0.2
    model = PoleResidue(poles, np.full((150, 1, 1), 0.1), [[0.1]]).realisation()
    assert check_passivity(*in_basis(model, basis(np.random.default_rng(0), 300))).passive


def cancelling(centre, width, ports=1):
    """Three close real poles with huge residues, whose sum is about -centre/(s + centre)³."""
    residues = -centre * np.array([1, -2, 1])[:, None, None] / (2 * (centre * width) ** 2) * np.eye(ports)
    return -centre * np.array([1 - width, 1, 1 + width]), residues


def test_a_worst_value_that_rounding_blurs_needs_no_dense_matrices(monkeypatch):
    monkeypatch.setattr(check, "popov_zeros", pytest.fail)
    poles, residues = cancelling(1, 1e-4, 8)
    poles = np.r_[poles, 1j * np.linspace(1, 9, 30) - 0.2]
    residues = np.r_[residues, np.full((30, 1, 1), 1e-3) * np.eye(8)]
    report = check_passivity(PoleResidue(poles, residues, np.eye(8) / 2))
    assert report.worst == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize("centre", [1.1875, 2.1875])
def test_a_fit_whose_terms_cancel_is_evaluated_in_twice_the_precision(centre):
    poles, residues = cancelling(centre, 1e-5)
    model = model_of((PoleResidue(poles, residues),), 0, 5000)
    exact = sum(
        Fraction(r) / (Fraction(1, 2) - Fraction(p)) for p, r in zip(poles, residues.ravel(), strict=True)
    )
    assert model.respond(np.array([0.5 + 0j]))[0].item() == pytest.approx(float(exact), rel=1e-11)


def test_terms_that_cancel_do_not_excuse_a_violation_beside_a_distant_peak():
    centre = 1.1875
    poles, residues = cancelling(centre, 1e-6)
    poles, residues = np.r_[poles, -1e-9], np.r_[-np.abs(residues.ravel()) * [-1, 1, -1], 1.0]
    real_part = sum(
        -Fraction(r) * Fraction(p) / (Fraction(p) ** 2 + Fraction(centre) ** 2)
        for p, r in zip(poles, residues, strict=True)
    )
    assert not check_passivity(PoleResidue(poles, residues[:, None, None], [[-float(real_part) - 3.5e-5]]))
