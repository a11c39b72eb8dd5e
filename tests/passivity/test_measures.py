"""The passivity indices, the check in a band, and the check of samples."""

import control
import numpy as np
import pytest
import scipy.linalg as la
import skrf
from numpy.testing import assert_allclose
from pymor.models.iosys import LTIModel
from support.models import parallel, passive_model, random_case, random_model, resonance, toy
from support.reference import dense_grid, response

import klap_control
import klap_pymor
import klap_skrf
from klap_core import ModelError, PoleResidue, Samples, check_passivity, passivity_indices
from klap_core._linalg import bilinear


def four(indices):
    return [indices.input, indices.output, indices.io, indices.relative]


def pointwise(G):
    """The four indices of each response, from generalised eigenvalues."""
    rows = []
    for g in G:
        I, H, gram = np.eye(len(g)), (g + g.conj().T) / 2, g.conj().T @ g
        levels = [la.eigvalsh(H, M)[0] for M in (I, gram, I + gram)]
        rows.append([*levels, la.norm((I - g) @ la.inv(I + g), 2)])
    return np.array(rows)


def extremes(G):
    values = pointwise(G)
    return np.r_[values[:, :3].min(axis=0), values[:, 3].max()]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [random_model, passive_model])
@pytest.mark.parametrize("band", [None, (0.5, 2.0)])
@pytest.mark.parametrize("dt", [0, 0.5])
def test_each_index_is_attained_and_no_frequency_is_worse(seed, make, band, dt):
    model = make(seed, d=1.0)
    omega = dense_grid(model[0])[::3]
    omega = 2 * np.arctan(omega) / dt if dt else omega
    omega = np.clip(omega, *band or (0, np.inf))
    model = bilinear.to_discrete(*model) if dt else model
    found = passivity_indices(*model, dt=dt, band=band)
    where = np.minimum([found.input_omega, found.output_omega, found.io_omega, found.relative_omega], 1e9)
    there, swept = (response(model, np.exp(1j * w * dt) if dt else 1j * w) for w in (where, omega))
    assert_allclose(four(found), np.diag(pointwise(there)), rtol=1e-6)
    assert ((extremes(swept) - four(found)) * [1, 1, 1, -1] > -1e-6 * np.abs(four(found))).all()
    assert band is None or (band[0] - 1e-12 <= where.min() and where.max() <= band[1] + 1e-12)


def test_the_level_sets_find_what_a_sweep_misses(monkeypatch):
    model = parallel(resonance(1e-4, 3, 1, -0.9), resonance(1e-5, 70, 0, -1.2), resonance(0.3, 1, 0, 0.1))
    expected = four(passivity_indices(*model))
    assert expected[0] == pytest.approx(-0.2, abs=1e-4)
    monkeypatch.setattr("klap_core._passivity.indices.grid", lambda poles: np.array([1.0, 10, 100]))
    assert_allclose(four(passivity_indices(*model)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("num", "den", "expected", "at"),
    [
        ([2], [1, 3], [0, 1.5, 0, 1], None),
        ([1, 0], [1, 0.2, 1], [0, 0.2, 0, 1], None),
        ([1, 2], [1, 3, 1], [0, 0.5, 0, 1], 0),
        ([1, 2], [1, 2.1, 1], [0, 0.1, 0, 1], np.inf),
        ([1], [1, 0], [0, 0, 0, 1], None),
        ([1, 0], [1], [0, 0, 0, 1], None),
        ([1, 0, 4], [1, 1, 4], [0, 1, 0, 1], None),
        ([3], [1], [3, 1 / 3, 0.3, 0.5], None),
        ([1], [1, 2, 1], [-1 / 8, -np.inf, None, None], np.inf),
        ([1, 0, 0], [1, 2, 1], [-1 / 8, -np.inf, None, None], 0),
        ([1], [1, -1], [-np.inf, -np.inf, -np.inf, np.inf], None),
    ],
)
@pytest.mark.parametrize("rate", [1, 1e9])
def test_closed_forms(num, den, expected, at, rate):
    found = klap_control.passivity_indices(
        control.tf(*(p / rate ** np.arange(len(p))[::-1].astype(float) for p in map(np.array, (num, den))))
    )
    for value, wanted in zip(four(found), expected, strict=True):
        assert wanted is None or value == pytest.approx(wanted, rel=1e-4, abs=1e-7)
    assert at is None or found.output_omega == at


def test_lossless_terms_count_in_a_band():
    fit = PoleResidue([0, 5j, -1], [1, 2, 1], 0.5, 0.1)
    swept = extremes(fit.at(np.linspace(1, 4, 3001)))
    assert_allclose(four(passivity_indices(fit, band=(1, 4))), swept, rtol=1e-5)


def test_ports_that_repeat_each_other():
    A, B, C, D = passive_model(0, m=1)
    single = passivity_indices(A, B, C, D)
    double = passivity_indices(A, np.hstack([B, B]), np.vstack([C, C]), D * np.ones((2, 2)))
    assert double.input == 0
    assert double.output == pytest.approx(single.output / 2, rel=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_signs_agree_with_the_check_in_any_units(seed):
    case = random_case(seed)
    plain, disguised = (passivity_indices(*model) for model in (case.plain, case.disguised))
    passive = check_passivity(*case.plain).passive
    for found in (plain, disguised):
        assert [index >= 0 for index in four(found)[:3]] == [passive] * 3
    assert np.isinf(plain.output) == np.isinf(disguised.output)
    assert np.isinf(plain.output) or disguised.input * disguised.output == pytest.approx(
        plain.input * plain.output, rel=1e-3
    )


def test_indices_in_pymor():
    assert klap_pymor.passivity_indices(LTIModel.from_matrices(*map(np.array, toy())), band=(0, 3)).input > 0


@pytest.mark.parametrize("dt", [0, 2.0])
def test_the_check_in_a_band(dt):
    model = bilinear.to_discrete(*toy()) if dt else toy()
    warp = np.arctan if dt else np.asarray
    low, high = check_passivity(*model, dt=dt).bands[0]
    for band in ((0, 3.5), (7.6, np.inf)):
        assert check_passivity(*model, dt=dt, band=tuple(warp(band)))
    report = check_passivity(*model, dt=dt, band=tuple(warp([1, 3.7])))
    assert_allclose(report.bands, [[low, warp(3.7)]], rtol=1e-9)
    assert report.worst == pytest.approx(2 * response(toy(), [3.7j]).real.item())
    assert "band" in report.reason
    assert report.plot()
    assert_allclose(
        check_passivity(*model, dt=dt, band=tuple(warp([7, 9]))).bands, [[warp(7), high]], rtol=1e-9
    )


def test_a_band_hides_what_lies_outside_but_not_a_fault_of_the_poles():
    assert check_passivity(PoleResidue([-1, 0], [2, 1], -0.1), band=(0, 1))
    assert not check_passivity(1, 1, 1, 5, band=(3, 4))
    assert check_passivity(-1, 1, 1, band=(0, 1)).worst == pytest.approx(1)
    with pytest.raises(ModelError, match="band needs"):
        check_passivity(*toy(), band=(2, 1))
    with pytest.raises(TypeError, match="pair"):
        check_passivity(*toy(), band=2)


def test_frequency_response_data():
    omega = np.linspace(0, 10, 401)
    report = klap_control.check_passivity(control.frd(control.ss(*toy()), omega))
    assert_allclose(report.bands, check_passivity(*toy()).bands, atol=1e-3)
    assert report.worst == pytest.approx(2 * response(toy(), 1j * omega).real.min())
    assert "401 samples alone" in report.reason
    assert report.plot()
    assert klap_control.check_passivity(control.frd(control.ss(*toy()), omega), band=(0, 3))
    with pytest.raises(ModelError, match="not square"):
        klap_control.check_passivity(control.frd(control.ss(-1, [[1, 1]], 1, 0), omega))
    with pytest.raises(ModelError, match="No sample"):
        check_passivity(Samples([1.0], [1.0]), band=(2, 3))


@pytest.mark.parametrize("parameter_type", "syz")
def test_a_network(parameter_type):
    network = skrf.data.ring_slot.copy()
    assert klap_skrf.check_passivity(network, parameter_type)
    network.s[100] *= 1.5
    report = klap_skrf.check_passivity(network, parameter_type)
    assert not report
    assert report.worst_omega == 2 * np.pi * network.f[100]
    assert "Hz" in report.reason
    assert parameter_type != "s" or report.worst == pytest.approx(1 - la.norm(network.s[100], 2))


@pytest.mark.parametrize("leak", [0.25, 1e-4])
def test_a_singular_response_whose_kernels_differ_has_no_output_index(leak):
    # With u = (ε, -1), y'u is of the order of ε and y'y of its square.
    assert passivity_indices(-1, [[1, 0]], [[1], [2 * leak]], [[0.5, 0], [leak, 0]]).output == -np.inf


S, Z = control.tf("s"), control.tf([1, 0], [1], 0.1)


@pytest.mark.parametrize(
    ("sys", "band", "output"),
    [
        ((1 - S) / (1 + S), None, -1),
        ((1 - S) / (1 + S) ** 2, None, -3),
        (1 / Z**2, None, -1),
        ((Z + 1) / (Z - 1), None, 0),
        (control.c2d(S / (S * S + 1), 0.1, "tustin"), None, 0),
        (1 / (S + 1) ** 3, None, -np.inf),
        (1 / (S + 1) ** 3, (0, 1e4), 1 - 3e8),
        (1 / (S + 1) ** 2, (0, 1e5), 1 - 1e10),
        (0 * S, None, np.inf),
        (control.ss(-np.eye(2), np.eye(2), np.diag([1, -2e-8]), np.diag([1, 1e-8])), None, -1e8),
    ],
)
def test_the_output_index_is_the_least_real_part_of_the_inverse(sys, band, output):
    assert klap_control.passivity_indices(sys, band=band).output == pytest.approx(output, rel=1e-4)


@pytest.mark.parametrize("seed", range(20, 30))
def test_an_undamped_resonance_leaves_no_excess_and_no_shortage(seed):
    B = np.random.default_rng(seed).normal(size=(3, 3)).round(1)
    indices = passivity_indices(la.block_diag([[0, 2], [-2, 0]], -1), B, B.T, 0.01 * np.eye(3))
    assert four(indices) == pytest.approx([0.01, 0, 0, 1], abs=1e-9)


def test_a_band_beyond_the_poles_of_an_improper_model():
    assert klap_control.check_passivity(S + 1 + 1 / (S + 1), band=(100, 200)).worst == pytest.approx(2, 1e-4)


@pytest.mark.parametrize("parameter", "syz")
@pytest.mark.parametrize("resistance", [5, -5])
def test_a_peak_in_the_data_neither_hides_nor_fakes_activity(parameter, resistance):
    f = np.geomspace(1, 1e9, 91)
    z = resistance + 1 / (2j * np.pi * f * 1e-12)
    network = skrf.Network(f=f, f_unit="hz", s=(z - 50) / (z + 50))
    assert klap_skrf.check_passivity(network, parameter).passive == (resistance > 0)
    assert check_passivity(Samples(f, z)).passive == (resistance > 0)
