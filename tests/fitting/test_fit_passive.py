"""From samples to a passive model: what an engineer reads from it, and what is said when it is poor."""

import pickle
import re

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.fits import network
from support.networks import as_network, capacitor, channel, line, of_chain, series, tee, with_noise
from support.reference import slack

import klap_control
import klap_skrf
from klap_core import (
    Band,
    Filter,
    ModelError,
    PassivationWarning,
    Samples,
    TimeWindow,
    fit_passive,
    passivate,
)

F = np.arange(1, 201) * 4e7
OMEGA = 2 * np.pi * F
EVERYWHERE = np.r_[0, np.geomspace(1, 1e14, 4000)]


def fitted(S, f=F, **options):
    return fit_passive(Samples(2 * np.pi * f, S), kind="scattering", **options)


def rms(M):
    return np.sqrt(np.mean(np.abs(M) ** 2))


def test_a_lumped_network_is_recovered():
    result = fitted(tee(F))
    assert result.poles <= 4
    assert_allclose(result.fit.at(0), tee(np.zeros(1)), atol=1e-3)  # it is extrapolated
    f = np.linspace(F[0], 2 * F[-1], 333)
    assert_allclose(result.fit.at(2 * np.pi * f), tee(f), atol=1e-6)


def test_a_noisy_channel_is_fitted_down_to_its_noise_and_no_further():
    data = with_noise(channel(F), 2e-3)
    result = fitted(data)
    errors = np.abs(result.fit.at(OMEGA) - data)
    assert result.rms_error == pytest.approx(rms(errors))
    assert result.worst_error == errors.max() == errors[result.worst_omega == OMEGA][(0, *result.worst_entry)]
    assert rms(result.fit.at(2 * np.pi * (F - 2e7)) - channel(F - 2e7)) < 2e-3
    assert slack(result.fit.at(EVERYWHERE), "scattering").min() > -1e-12
    assert result.fit.reciprocal
    assert result.target_met
    assert str(result).startswith("The RMS error for each entry")


def test_the_residues_are_the_best_for_the_poles():
    data = with_noise(channel(F), 2e-3)
    result = fitted(data, dc=False, order=24 + 16)
    active = type(result.fit)(result.fit.poles, 1.1 * result.fit.residues, result.fit.constant)
    best = passivate(active, kind="scattering", weight=Samples(OMEGA, data))
    assert result.error == pytest.approx(best.error, rel=3e-3)


@pytest.mark.parametrize("kind", ["scattering", "immittance"])
def test_a_small_series_resistance_is_right(kind):
    f = np.geomspace(1e2, 3e9, 301)
    Z = capacitor(f)
    if kind == "immittance":
        found = fit_passive(Samples(2 * np.pi * f, Z), kind=kind).fit.at(2 * np.pi * f)[:, 0, 0]
    else:
        S = fitted(of_chain(series(Z)), f).fit.at(2 * np.pi * f)
        found = 100 * S[:, 0, 0] / S[:, 1, 0]
    resonance = np.abs(Z).argmin()
    assert found[resonance].real == pytest.approx(Z[resonance].real, rel=0.02)
    assert_allclose(found, Z, rtol=0.02)


@pytest.mark.parametrize("kind", ["scattering", "immittance"])
@pytest.mark.parametrize("reciprocal", [True, False])
def test_reciprocity_follows_the_data(kind, reciprocal):
    omega = np.linspace(0.01, 1, 120)
    data = network(np.random.default_rng(1), 3, kind, omega, reciprocal)
    data = data * with_noise(np.ones(data.shape), 1e-5)
    result = fit_passive(Samples(omega, data), kind=kind)
    assert result.fit.reciprocal == reciprocal
    assert result.relative_error < 1e-4


def test_the_dc_value_and_its_source():
    from_zero = np.r_[0, F]
    truth = channel(np.zeros(1))[0].real
    for f, options, source, value, accuracy in [
        (from_zero, {}, "sample", truth, 1e-7),
        (F, {"dc": 0.99 * truth}, "given", 0.99 * truth, 1e-7),
        (F, {}, "extrapolated", truth, 5e-3),
    ]:
        result = fitted(channel(f), f, target_error=5e-3, **options)
        assert result.dc_source == source
        assert_allclose(result.fit.at(0)[0], value, atol=accuracy)
    assert (
        fitted(tee(F[50:]), F[50:]).dc_source
        == fitted(tee(from_zero), from_zero, dc=False).dc_source
        == "free"
    )


def test_dc_is_right_where_the_phase_turns_fast():
    f = np.arange(1, 101) * 5e7
    result = fitted(channel(f, 5e-9), f, target_error=0.05)
    assert_allclose(result.fit.at(0)[0], channel(np.zeros(1), 5e-9)[0].real, atol=0.02)


@pytest.mark.parametrize(
    ("farads", "f"),
    [(1e-8, F), (1e-9, F), (1e-7, np.linspace(3e5, 4e9, 400)), (1e-7, np.geomspace(1e6, 1e10, 300))],
)
def test_a_dc_block_is_not_extrapolated_to_a_through(farads, f):
    s = 2j * np.pi * f
    result = fitted(of_chain(series(0.05 + s * 3e-10 + 1 / (s * farads))), f)
    assert result.dc_source == "free"
    assert result.poles <= 8


def test_an_infinite_impedance_at_dc_is_no_sample():
    f = np.r_[0, F]
    Z = np.r_[7e12, 1 + 1 / (2j * np.pi * F * 1e-11)]
    result = fit_passive(Samples(2 * np.pi * f, Z), kind="immittance")
    assert result.rms_error < 1e-4 and result.dc_source == "free"


def test_a_lossless_dc_value_stays_inside_by_more_than_rounding():
    f = np.r_[0, F]
    result = fitted(of_chain(series(2j * np.pi * f * 5e-9)), f)
    assert 1e-10 < 1 - np.linalg.norm(result.fit.at(0)[0], 2) < 1e-8


@pytest.mark.parametrize("Q", [1e3, 3e3])
def test_sharp_resonances_between_the_samples(Q):
    def resonators(f):
        Y = sum(0.2 / (1 + 1j * Q * (f / centre - centre / f)) for centre in (1.013e9, 1.71e9, 2.337e9))
        return of_chain(series(1 / Y))

    f, dense = np.linspace(5e8, 3e9, 101), np.linspace(5e8, 3e9, 20001)
    assert_allclose(fitted(resonators(f), f).fit.at(2 * np.pi * dense), resonators(dense), atol=1e-3)


def test_slightly_active_data_are_not_followed_to_their_precision():
    result = fitted(1.002 * of_chain(line(F, 2e-11), series(2j * np.pi * F * 1e-9)))
    assert result.poles <= 20
    assert result.relative_error < 3e-3


def test_a_target_stops_it_earlier():
    rough, full = fitted(channel(F), target_error=0.02), fitted(channel(F), target_error=5e-6)
    assert rough.poles < min(full.poles, 43)
    assert full.relative_error <= 5e-6 < rough.relative_error <= 0.02


@pytest.mark.parametrize("order", [1, 2, 5, 8])
@pytest.mark.filterwarnings("ignore::klap_core.PassivationWarning")
def test_an_order_is_kept(order):
    assert fitted(channel(F), order=order).fit.order == 2 * order


def test_weights_and_a_margin():
    data = channel(F)
    spoilt = np.where(F[:, None, None] > 2e9, 0.5, data)
    assert fitted(spoilt, weight=Band(0, 2 * np.pi * 2e9), target_error=1e-3).target_met
    for options in ({"weight": Filter(-1e10, 1e10, 1)}, {"entry_weights": "relative"}, {"margin": 1e-3}):
        result = fitted(data, target_error=5e-3, **options)
        assert result.target_met
    assert slack(result.fit.at(EVERYWHERE), "scattering").min() > 0.999e-3


def test_a_small_entry_that_is_far_off_is_named():
    s = 1j * F / F[-1]
    data = np.zeros((len(F), 2, 2), complex)
    data[:, 0, 0] = data[:, 1, 1] = 0.5 / (1 + 3 * s)
    data[:, 0, 1] = data[:, 1, 0] = 1e-4 * np.exp(-20 * s)
    assert re.search("small entry S(12|21) .*relative", fitted(data, order=2).message)
    assert "small entry" not in fitted(tee(F)).message


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (lambda: tee(F) * [[1, 0.1], [8, 1]], {}, "amplifier"),
        (lambda: 1.08 * channel(F, 1e-10), {}, "slightly active"),
        (lambda: with_noise(tee(F), 0.03), {}, "noise"),
        (lambda: channel(F, 3e-10).conj(), {}, "not causal"),
        (lambda: channel(F, 1e-11), {"margin": 0.05}, "margin causes"),
        (lambda: channel(F), {"order": 4}, "order 4 may be too low"),
        (lambda: channel(F), {"max_order": 6}, "max_order=6"),
        (lambda: channel(F), {"time_limit": 0}, "time_limit=0"),
    ],
)
def test_a_missed_target_is_explained(data, options, cause):
    with pytest.warns(PassivationWarning, match=f"target.*{cause}"):
        result = fitted(data(), **options)
    assert not result.target_met
    assert slack(result.fit.at(EVERYWHERE), "scattering").min() > -1e-12


def test_too_few_samples_are_named():
    with pytest.warns(PassivationWarning, match="too few samples"):
        fitted(channel(F[:30], 2e-8), F[:30])


@pytest.mark.parametrize(
    ("count", "options", "error", "words"),
    [
        (2, {}, ModelError, "three frequencies"),
        (9, {"order": 9}, ModelError, "from 1 to 8"),
        (9, {"order": 5, "max_order": 4}, ModelError, "max_order"),
        (9, {"order": 0}, ValueError, "order"),
        (9, {"dc": 2 * np.eye(2)}, ModelError, "not passive"),
        (9, {"dc": 0.5}, ModelError, "2 × 2"),
        (9, {"feedthrough": 2 * np.eye(2)}, ModelError, "feedthrough is not passive"),
        (9, {"feedthrough": 0, "dt": 1e-12}, ModelError, "discrete time"),
        (9, {"weight": Band(1, 2)}, ModelError, "No sample"),
        (9, {"weight": TimeWindow(0, 1)}, ModelError, "Band"),
    ],
)
def test_bad_input(count, options, error, words):
    with pytest.raises(error, match=words):
        fitted(tee(F[:count]), F[:count], **options)


def test_unsorted_repeated_and_trivial_samples():
    f = np.r_[F[::-1], F[:5]]
    assert fitted(tee(f), f).rms_error < 1e-8
    for value in (0, 1, -1):
        assert fitted(np.full(len(F), value)).rms_error < 1e-8


def test_the_result_pickles_and_plots():
    result = pickle.loads(pickle.dumps(fitted(with_noise(tee(F), 1e-3))))
    axes = result.plot()
    data, _, error = (curve.get_ydata() for curve in axes[0].lines)
    assert error.max() == pytest.approx(20 * np.log10(result.worst_error))
    assert len(data) == len(F)
    plt.close("all")


@pytest.mark.parametrize("parameter_type", ["s", "y", "z"])
def test_scikit_rf(parameter_type):
    given = as_network(F, tee(F))
    fit = klap_skrf.fit_passive(given, parameter_type)
    assert fit.network is given
    assert_array_equal(given.s, tee(F))
    assert_allclose(fit.get_model_response(1, 0, F), getattr(given, parameter_type)[:, 1, 0], rtol=1e-5)
    assert klap_skrf.check_passivity(fit, parameter_type)


def test_python_control():
    plant = control.tf([1, 1, 4], [1, 0.4, 9]) * control.tf([1, 2], [1, 3])
    plant = klap_control.passivate(plant)
    omega = np.geomspace(0.01, 100, 150)
    sys = klap_control.fit_passive(control.frd(plant, omega, inputs="force", outputs="speed"))
    assert (sys.input_labels, sys.output_labels) == (["force"], ["speed"])
    assert_allclose(sys(1j * omega), plant(1j * omega), rtol=1e-5)


def test_a_term_in_s_becomes_a_fast_pole_in_a_state_space_model():
    omega, Z = np.logspace(0, 4, 100), control.tf([0.01, 1], 1) + control.tf(1, [0.01, 1])
    for order in (None, 2, 3):
        sys = klap_control.fit_passive(control.frd(Z(1j * omega), omega), order=order)
        assert sys.nstates == (order or 2)
        s = 1j * np.logspace(0, 5, 200)
        assert_allclose(sys(s), Z(s), rtol=1e-3)


@pytest.mark.parametrize("dt", [0.1, True])
@pytest.mark.parametrize("top", [0.7, 1, 1.6])
def test_discrete_time(dt, top):
    """The frequencies end below the Nyquist frequency, at it, or beyond it."""
    plant = control.c2d(control.tf([1, 1, 4], [1, 0.4, 9]) + control.tf(1, [1, 3]) + 2, 0.1, "tustin")
    plant = control.tf(plant.num, plant.den, dt)
    omega = np.linspace(0, top * np.pi / dt, 161)
    data = control.frd(plant(np.exp(1j * omega * dt)), omega, dt=dt)
    sys, result = klap_control.fit_passive(data, full_output=True)
    z = np.exp(1j * np.linspace(0, np.pi, 333))
    assert sys.dt is dt and sys.nstates == 3
    assert_allclose(sys(z), plant(z), rtol=1e-7)
    assert np.linalg.eigvalsh(result.X - result.A.T @ result.X @ result.A).min() > -1e-10
    assert result.worst_omega <= np.pi / dt
    assert result.plot()[0].lines[2].get_ydata().max() < -120
    plt.close("all")


@pytest.mark.parametrize("dc", [None, False])
def test_a_known_feedthrough(dc):
    omega = np.linspace(0, 3, 120)
    s = 1j * omega
    K = with_noise(s / (s * s + 0.4 * s + 1) + 0.5 * s / (s * s + s + 3), 1e-4)
    result = fit_passive(Samples(omega, K), kind="immittance", feedthrough=0, dc=dc)
    assert not result.D.any() and result.E is None
    assert result.rms_error < 2e-4
    assert_allclose(fitted(tee(F), feedthrough=[[1, 0], [0, -1]]).D, [[1, 0], [0, -1]], rtol=0, atol=1e-15)


def test_a_port_that_was_never_driven_is_named():
    with pytest.warns(PassivationWarning, match="no response to port 2"):
        fitted(tee(F) * [1, 0])
    assert "port" not in fitted(tee(F) * [[1, 0], [0, 0]]).message


@pytest.mark.parametrize("parameter_type", ["y", "z"])
def test_it_is_named_in_an_immittance_too(parameter_type):
    with pytest.warns(PassivationWarning, match="no response to port 2"):
        klap_skrf.fit_passive(as_network(F, tee(F) * [1, 0]), parameter_type)


@pytest.mark.parametrize("margin", [1e-6, 1e-3])
def test_a_margin_on_a_rising_impedance_in_a_state_space_model(margin):
    omega = np.linspace(0.05, 10, 200)
    sys = klap_control.fit_passive(control.frd(1 + 1j * omega, omega), margin=margin)
    assert_allclose(sys(1j * omega), 1 + 1j * omega, rtol=1e-3)


def test_a_target_below_rounding_is_not_blamed_on_the_data():
    omega = np.linspace(0.05, 10, 200)
    with pytest.warns(PassivationWarning, match="least error that rounding leaves"):
        fit_passive(Samples(omega, np.sqrt(1 + 1j * omega)), kind="immittance", target_error=1e-11)


def test_the_step_response_in_discrete_time():
    omega = np.linspace(0, np.pi, 101)
    result = fit_passive(Samples(omega, 0.3 + 0.5 * np.exp(-3j * omega)), kind="scattering", dt=1)
    step = result.plot()[0].figure.axes[-1].lines[0]
    assert_allclose(step.get_ydata()[:5], [0.3, 0.3, 0.3, 0.8, 0.8], atol=1e-4)
    plt.close("all")


def test_a_port_with_garbage_is_named():
    data = tee(F)
    data[:, 1, 1] = with_noise(0 * F, 0.3)
    with pytest.warns(PassivationWarning, match="Most of the error is at port 2"):
        fitted(data)
    with pytest.warns(PassivationWarning) as seen:
        fitted(with_noise(tee(F), 0.03))
    assert "at port" not in str(seen[0].message)


def test_an_order_that_was_not_reached_is_named():
    with pytest.warns(PassivationWarning, match="fewer poles than order=30.*cut short: maxiter=5"):
        assert fitted(with_noise(tee(F), 1e-4), order=30, maxiter=5).poles < 30


def test_the_plot_has_a_step_response_and_a_narrow_resonance():
    f = np.linspace(0, 3e9, 101)
    Y = 1 / 80 + 0.2 / (1 + 1j * 1e4 * (f / 1.013e9 - 1.013e9 / np.maximum(f, 1)))
    axes = fitted(of_chain(series(1 / Y)), f).plot()
    step = axes[0].figure.axes[-1]
    assert step not in axes and "Step response of S" in step.get_title()
    assert step.lines[0].get_ydata()[-1] == pytest.approx(100 / 180, rel=1e-3)
    assert max(panel.lines[1].get_ydata().max() for panel in axes) == pytest.approx(-0.4, abs=0.02)
    plt.close("all")


@pytest.mark.parametrize("S", [of_chain(series(1 + 2j * np.pi * F * 5e-9)), np.ones((len(F), 1, 1))])
def test_scikit_rf_finds_a_lossless_feedthrough_passive(S):
    assert klap_skrf.fit_passive(as_network(F, S)).is_passive()


@pytest.mark.parametrize("decades", [4, 5, 6, 8])
@pytest.mark.parametrize("resistance", [0, 0.01])
def test_the_fast_pole_of_an_inductor_survives_rounding_in_a_wide_band(decades, resistance):
    omega = np.logspace(0, decades, 100)
    Z = resistance + 1j * omega
    assert_allclose(klap_control.fit_passive(control.frd(Z, omega))(1j * omega), Z, rtol=3e-3)
