"""Parametric models in pyMOR: passive at every value, and the search for the worst value."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.core import pickle as pymor_pickle
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator as Matrix
from pymor.parameters.functionals import ExpressionParameterFunctional, ProjectionParameterFunctional
from support.models import toy
from support.reference import worst_slack

import klap_pymor
from klap_core import Band, ModelError, passivate
from klap_pymor import KLAPReductor, _parametric, check_passivity

A, B, C, _ = toy()


def shifted(**more):
    """The paper's example, whose poles cross the axis at g = 1."""
    operator = Matrix(A.copy()) + Matrix(np.eye(2)) * ProjectionParameterFunctional("g")
    return LTIModel(operator, Matrix(B.copy()), Matrix(C.copy()), Matrix(np.array([[0.4]])), **more)


def with_feedthrough(expression, parameters):
    D = Matrix(np.eye(1)) * ExpressionParameterFunctional(expression, parameters)
    return LTIModel(*(Matrix(np.array([[x]])) for x in (-1.0, 1.0, 1.0)), D)


def dense(model, mu):
    return model.to_abcde_matrices(format="dense", mu=model.parameters.parse(mu))[:4]


@pytest.mark.parametrize("options", [{}, {"weight": Band(0, 5), "margin": 0.01}, {"norm": "hinf"}])
def test_each_value_is_the_nearest_passive_model(options):
    rom = shifted()
    reductor = KLAPReductor(rom)
    passive = reductor.reduce(**options)
    assert passive.parameters == rom.parameters
    for g in (-3, 0.2, 0.7):
        assert worst_slack(dense(passive, g)) > -1e-12
        direct = passivate(*dense(rom, g), **options)
        assert_allclose(dense(passive, g)[2], direct.C)
        assert reductor.result_at(g).error == pytest.approx(direct.error)


def test_a_value_is_worked_out_once_in_a_bounded_cache(monkeypatch):
    monkeypatch.setattr(_parametric, "CACHED_VALUES", 2)
    steps = []
    passive = klap_pymor.passivate(shifted(), callback=steps.append)
    first = dense(passive, 0.5)[2]
    count = len(steps)
    passive.transfer_function.freq_resp(np.arange(1.0, 9), mu=0.5)
    assert len(steps) == count > 0
    for g in (0.6, 0.7):
        dense(passive, g)
    count = len(steps)
    assert_array_equal(dense(passive, 0.5)[2], first)
    assert len(steps) > count


def test_it_simulates_couples_plots_and_pickles():
    rom = shifted(T=2, time_stepper=ImplicitMidpointTimeStepper(50), E=Matrix(np.diag([1.0, 2])))
    passive = pymor_pickle.loads(pymor_pickle.dumps(klap_pymor.passivate(rom)))
    frozen = klap_pymor.passivate(rom, mu=0.3)
    assert_allclose(passive.output(mu=0.3, input=1.0), frozen.output(input=1.0))
    value = frozen.transfer_function.eval_tf(2j)
    assert_allclose((passive + passive * frozen).transfer_function.eval_tf(2j, mu=0.3), value + value**2)
    assert passive.transfer_function.mag_plot((0.1, 10), mu=0.3)
    assert_allclose(passive.impulse_resp(mu=0.3), frozen.impulse_resp())
    assert passive.h2_norm(mu=0.3) == pytest.approx(frozen.h2_norm())
    plt.close("all")


def test_a_second_order_model():
    I, b = Matrix(np.eye(2)), Matrix(np.array([[1.0], [0]]))
    K, c = Matrix(np.array([[2.0, -1], [-1, 2]])), Matrix(np.array([[1.0, 2]]))
    fom = SecondOrderModel(I * 2, I * ProjectionParameterFunctional("d"), K, b, c * 0, c)
    assert not check_passivity(fom, 0.1)
    assert check_passivity(klap_pymor.passivate(fom), 0.1)


def test_errors_name_the_value_and_come_early_where_they_can():
    passive = klap_pymor.passivate(shifted())
    with pytest.raises(ModelError, match=r"At g = 1.3: .*unstable"):
        passive.poles(mu=1.3)
    assert klap_pymor.passivate(shifted(), unstable="reflect").poles(mu=1.3).real.max() < 0
    with pytest.raises(TypeError, match="Unknown option"):
        klap_pymor.passivate(shifted(), tolerance=1)
    with pytest.raises(ModelError, match="not a ParameterSpace"):
        klap_pymor.passivity_indices(shifted(), shifted().parameters.space(0, 1))


def test_a_narrow_violation_between_the_samples_is_found():
    model = with_feedthrough("(p[0] - 0.4137)**2 - 1e-5", {"p": 1})
    report = check_passivity(model, model.parameters.space(0, 1))
    assert not report
    assert report.mu["p"] == pytest.approx(0.4137, abs=1e-3)
    assert "no proof" in report.reason
    assert pickle.loads(pickle.dumps(report)).plot().get_xlabel() == "p"
    plt.close("all")


def test_a_wide_range_and_a_constraint():
    model = with_feedthrough("0.01 - 0.02 * exp(-(20 * (p[0] - 0.6))**2)", {"p": 1})
    assert not check_passivity(model, model.parameters.space(1e-9, 1))
    narrow = model.parameters.space(0, 1, constraints=lambda mu: 0.58 < mu["p"][0] < 0.6)
    assert not check_passivity(model, narrow)
    assert check_passivity(model, [0.3]).mu["p"] == 0.3


def test_two_parameters():
    model = with_feedthrough("(p[0] - 0.31)**2 + (q[0] - 2.6)**2 + 0.1", {"p": 1, "q": 1})
    report = check_passivity(model, model.parameters.space({"p": (0, 1), "q": (1, 4)}))
    assert report
    assert_allclose(report.mu.to_numpy(), [0.31, 2.6], atol=0.02)
    assert report.plot().get_ylabel() == "q"
    plt.close("all")


def test_a_list_of_values_and_a_list_that_is_one_value():
    report = check_passivity(shifted(), [-3, 1.5, 0.5])
    assert (report.mu["g"].item(), report.worst, len(report.values)) == (1.5, -np.inf, 3)
    assert report.plot()
    plt.close("all")
    model = with_feedthrough("p[0] - p[1]", {"p": 2})
    assert check_passivity(model, [2, 1])
    assert_array_equal(check_passivity(model, [[2, 1], [1, 2]]).mu["p"], [1, 2])
