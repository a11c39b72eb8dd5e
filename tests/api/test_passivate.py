"""The default method on continuous models, its options and its result."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal
from support.models import (
    acc,
    basis,
    heat,
    parallel,
    passive_model,
    random_case,
    random_model,
    resonance,
    toy,
)
from support.optimisers import only
from support.properties import failures
from support.reference import h2, kyp_defect, lmi_optimum, matrices, response, slack, worst_slack

from klap_core import PassivationWarning, check_passivity, passivate
from klap_core._solvers import auto
from klap_core._solvers.problem import Step


@pytest.fixture(params=["Newton", "multipliers", "interior"])
def optimiser(request, monkeypatch):
    """Each optimiser alone, so that none can cover for another."""
    only(request.param, monkeypatch)
    return request.param


@pytest.mark.parametrize(
    "D",
    [np.zeros((2, 2)), np.eye(2) / 4, np.diag([1.0, 0]), [[0, 1], [-1, 0]], [[0.3, 1], [-0.8, 0.2]]],
    ids=["zero", "definite", "singular", "skew", "unsymmetric"],
)
@pytest.mark.parametrize("seed", range(2))
def test_matches_the_lmi(optimiser, seed, D):
    A, B, C, D = model = (*random_model(seed)[:3], np.array(D, float))
    result, optimum = passivate(*model), lmi_optimum(model)
    assert {step.stage for step in result.history} == {optimiser}
    assert result.lower_bound <= optimum * (1 + 1e-7) <= result.error * (1 + 2e-7)
    assert result.converged
    assert result.gap == pytest.approx(1 - result.lower_bound / result.error)
    assert result.gap <= 1e-3
    assert result.error == pytest.approx(h2(A, B, result.C - C))
    assert result.relative_error == pytest.approx(result.error / h2(A, B, C))
    assert worst_slack(matrices(result)) > -1e-13
    assert kyp_defect(result) < 1e-10
    assert la.eigvalsh(result.X)[0] > 0


@pytest.mark.parametrize("seed", range(3))
def test_scattering_matches_the_lmi(optimiser, seed):
    model = random_model(seed)
    result, optimum = passivate(*model, kind="scattering"), lmi_optimum(model, kind="scattering")
    assert result.lower_bound <= optimum * (1 + 1e-7) <= result.error * (1 + 2e-7) <= optimum * 1.0011
    assert worst_slack(matrices(result), "scattering") >= 0
    assert kyp_defect(result) < 1e-10


@pytest.mark.parametrize("seed", range(80))
def test_properties_of_random_models(seed):
    assert failures(random_case(seed))[0] == []


@pytest.mark.parametrize(
    "model", [passive_model(0), passive_model(1, d=0), resonance(0.1, 1e9, 0, 1), resonance(1e-3, 1, 1, -1)]
)
def test_a_passive_model_is_unchanged_and_has_a_storage_function(model):
    result = passivate(*model)
    assert all(map(np.array_equal, matrices(result), model))
    assert (result.error, result.lower_bound, result.gap, result.converged) == (0, 0, 0, True)
    assert kyp_defect(result) < 1e-10
    la.cholesky(result.X)


def test_a_lossless_scattering_model_has_a_storage_function():
    J, B = random_model(0)[:2]
    A = J - J.T - B @ B.T / 2
    T = basis(np.random.default_rng(0), 5)
    result = passivate(la.solve(T, A @ T), la.solve(T, B), -B.T @ T, np.eye(2), kind="scattering")
    assert result.error == 0
    assert_allclose(result.X, T.T @ T, atol=1e-4)
    assert kyp_defect(result) < 1e-10


def test_the_nearest_model_may_be_zero():
    result = passivate(-1, 1, -1e-8)
    assert 0 <= result.C.item() < 1e-11


def test_invertible_E():
    A, B, C, D = acc()
    E = basis(np.random.default_rng(0), 4, 1e4)
    result = passivate(E @ A, E @ B, C, D, E)
    assert result.error == pytest.approx(0.8713666, rel=1e-3)
    assert_array_equal(result.E, E)
    assert worst_slack((A, B, result.C, D)) > 0
    assert kyp_defect(result) < 1e-9


def test_poles_twelve_decades_apart():
    A, B, C, D = toy(0.0625)
    model = parallel((1e-3 * A, B, 1e-3 * C, D), (1e9 * A, B, 1e9 * C, D))
    result = passivate(*model)
    assert result.converged
    assert result.error == pytest.approx(0.35708956 * np.sqrt(1e9), rel=1e-3)
    assert worst_slack(matrices(result)) > -1e-12


def test_barely_damped_poles_eight_decades_apart():
    rng = np.random.default_rng(0)
    A = la.block_diag(*[[[-1e-7 * w, w], [-w, -1e-7 * w]] for w in np.logspace(0, 8, 6)])
    B = rng.normal(size=(12, 2))
    result = passivate(A, B, B.T + 0.3 * rng.normal(size=(2, 12)))
    assert result.converged
    assert worst_slack(matrices(result)) > -1e-9


def test_a_weakly_controllable_model_says_what_its_bound_is_for():
    A, B, C = heat(30)
    result = passivate(A, B, C)
    assert result.floored
    assert "hardly reach some states" in result.message
    assert result.error == pytest.approx(h2(A, B, result.C - C), rel=1e-2)
    assert result.error < h2(A, B, C) / 2
    assert worst_slack(matrices(result)) > -1e-9
    assert not passivate(*toy()).floored


def test_the_other_optimiser_goes_on_with_the_best_model_and_bound(monkeypatch):
    monkeypatch.setattr(auto, "FIRST_ROUNDS", 3)
    result = passivate(*random_model(0, 120, 3, d=0))
    bounds = [step.lower_bound for step in result.history]
    assert result.converged
    assert [step.stage for step in result.history[2:4]] == ["multipliers", "interior"]
    assert 0 < bounds[2] <= bounds[3]


@pytest.mark.parametrize("tol", [0.1, 1e-4, 1e-8])
def test_tol_is_the_stopping_rule(optimiser, tol):
    result = passivate(*acc(), tol=tol)
    assert result.converged
    assert result.error * (1 - tol) <= result.lower_bound <= 0.87136657 + 1e-8
    assert all(step.lower_bound < (1 - tol) * step.error or not step.passive for step in result.history[:-1])


def test_a_gap_that_is_not_proven_is_not_claimed():
    with pytest.warns(PassivationWarning, match="no more progress"):
        result = passivate(*heat(30), method="paper", tol=1e-9)
    assert not result.converged
    assert result.gap > 1e-9


@pytest.mark.parametrize("options", [{}, {"kind": "scattering"}, {"preserve_dc": True}])
@pytest.mark.parametrize("stop", [{"maxiter": 1}, {"callback": lambda step: True}])
def test_an_early_stop_is_still_passive(optimiser, stop, options):
    with pytest.warns(PassivationWarning, match="maxiter|callback"):
        result = passivate(*acc(), **stop, **options)
    assert (result.iterations, result.converged) == (1, False)
    assert worst_slack(matrices(result), result.kind) > -1e-13


def test_the_callback_sees_the_history():
    seen = []
    result = passivate(*acc(), callback=seen.append)
    assert seen == list(result.history)
    assert [step.iteration for step in seen] == list(range(1, result.iterations + 1))


def test_a_step_that_fails_the_verdict_is_not_returned(monkeypatch):
    def liar(problem, L0):
        yield Step("Newton", problem.metric.start + np.array([[1e-3, 0, 0]]), True, 1e3)

    monkeypatch.setattr("klap_core._enforcement.search.auto", liar)
    with pytest.warns(PassivationWarning, match="not proven"):
        assert worst_slack(matrices(passivate(*toy()))) > 0


def test_margin_with_room_in_D():
    model = random_model(0)
    peak = np.abs(response(model, 1j * np.linspace(0, 20, 4000))).max()
    result = passivate(*model, margin=0.05)
    assert check_passivity(*matrices(result)).worst == pytest.approx(0.05 * peak, rel=0.05)
    assert result.error > passivate(*model).error


def test_margin_without_feedthrough_falls_off_as_the_square_of_frequency():
    omega = np.r_[0, np.geomspace(1e-2, 1e5, 500)]
    result = passivate(*toy(0), margin=0.01)
    assert (slack(response(matrices(result), 1j * omega)) > 1e-3 / (1 + omega**2)).all()


def test_margin_for_scattering():
    result = passivate(*acc(), kind="scattering", margin=0.1)
    assert 0.1 <= worst_slack(matrices(result), "scattering") < 0.101


def test_margin_moves_a_model_that_only_touches():
    model = resonance(0.1, 1, 1, -1)
    assert passivate(*model).error == 0
    assert worst_slack(matrices(passivate(*model, margin=1e-3))) > 0.9e-3


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_inputs_are_neither_changed_nor_shared(order, method):
    model = [np.array(M, order=order) for M in (*acc(), np.eye(4))]
    before = copy.deepcopy(model)
    result = passivate(*model, method=method)
    assert all(map(np.array_equal, model, before))
    assert not any(np.shares_memory(M, R) for M in model for R in (*matrices(result), result.E))


def test_results_print_and_pickle():
    result, report = passivate(*toy()), check_passivity(*toy())
    assert "0.357" in str(result)
    assert len(str(result).splitlines()) == 4
    assert "3.5678" in str(report)
    assert_array_equal(pickle.loads(pickle.dumps(result)).X, result.X)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


def test_progress_is_silent_unless_asked_for(capsys):
    passivate(*toy())
    assert capsys.readouterr() == ("", "")
    passivate(*toy(), progress=True)
    assert "KLAP" in capsys.readouterr().err


def test_progress_appears_on_long_runs_at_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr("klap_core._solvers.monitor.DELAY", 1e6)
    passivate(*toy())
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("klap_core._solvers.monitor.DELAY", 0)
    passivate(*toy())
    assert "KLAP" in capsys.readouterr().err


def test_warnings_point_at_the_caller():
    with pytest.warns(PassivationWarning) as caught:
        passivate(*acc(), maxiter=1)
    assert caught[0].filename == __file__
