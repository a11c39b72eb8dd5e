"""The passivity test, on models whose verdict has a closed form."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from support.models import basis, in_basis, parallel, passive_model, random_model, resonance, toy
from support.reference import dense_grid, response, slack

from klap_core import ModelError, check_passivity
from klap_core._decomposition.split import split
from klap_core._models.model import validated
from klap_core._passivity.check import check_of
from klap_core._passivity.crossings import popov_zeros
from klap_core._passivity.kinds import KINDS

STATIC = np.zeros((0, 0)), [], []


@pytest.mark.parametrize(
    ("z", "w", "d", "k"),
    [
        (1e-3, 1, 1, -1.001),
        (1e-7, 1, 1, -1.1),
        (0.1, 1e-6, 1, -2),
        (0.1, 1e9, 0, 1),
        (1e-7, 1e12, 1e-9, -1e-9),
        (1e-7, 1, 0, 1),
        (0.5, 1e-6, 1e9, -1e9),
        (1e-5, 3, 1, -1 - 1e-8),
    ],
)
def test_resonances(z, w, d, k):
    report = check_passivity(*resonance(z, w, d, k))
    assert report.passive == bool(report) == (d >= 0 and d + k >= 0)
    assert report.worst == pytest.approx(2 * min(d, d + k), rel=1e-6, abs=1e-8 * abs(k) * report.passive)
    if report.passive:
        assert report.bands.shape == (0, 2)
    else:
        half = z * np.sqrt(-k / d - 1)
        assert_allclose(report.bands / w - np.hypot(1, half), [[-half, half]], rtol=1e-3)
        assert report.worst_omega == pytest.approx(w, rel=z)


def test_tiny_gain():
    report = check_passivity(-1, 1, -1e-8)
    assert not report
    assert_allclose(report.bands, [[0, np.inf]])
    assert (report.worst, report.worst_omega) == (pytest.approx(-2e-8), 0)


def test_fast_pole():
    report = check_passivity(-1e9, 1, 2e9, 1)
    assert report
    assert (report.worst, report.worst_omega) == (2, np.inf)


def test_non_reciprocal_two_port():
    report = check_passivity([[-1e9]], [[1, 0]], [[0], [2e9]], kind="scattering")
    assert not report
    assert_allclose(report.bands, [[0, np.sqrt(3) * 1e9]])
    assert report.worst == pytest.approx(-1)


def test_the_papers_example():
    report = check_passivity(*toy())
    assert_allclose(report.bands, [[3.5678, 7.5678]], atol=5e-5)
    assert report.worst == pytest.approx(-0.34099, abs=5e-6)


def test_every_band_is_listed():
    centres = [1e-3, 1, 1.01, 1e7]
    model = parallel(*(resonance(1e-5, w, 0.25, -2) for w in centres))
    assert_allclose(check_passivity(*model).bands.mean(axis=1), centres, rtol=1e-6)


def test_a_violation_at_infinity():
    report = check_passivity(-1, 1, 2, -1)
    assert_allclose(report.bands, [[1, np.inf]])
    assert (report.worst, report.worst_omega) == (-2, np.inf)


def test_a_violation_far_past_the_poles():
    """G + G* = (4 - 2e-6 ω²)/((1 + ω²)(4 + ω²)) up to terms of 1e-6."""
    report = check_passivity(np.diag([-1, -2]), [1, 1], [1, -0.5 - 1e-6], 0, tol=1e-15)
    assert report.bands[0, 0] == pytest.approx(np.sqrt(3 / 2e-6), rel=1e-3)
    assert report.bands[0, 1] == np.inf


@pytest.mark.parametrize("d", [1.0, 0.0], ids=["regular D", "singular D"])
@pytest.mark.parametrize("silent_port", [False, True])
def test_the_verdict_does_not_rest_on_the_sweep(d, silent_port):
    A, B, C, D = parallel(resonance(1e-6, 7, d, -1.5), resonance(1, 7, 0, 1 - d + 0.1))
    if silent_port:
        B, C, D = B * [1, 0], C * [[1], [0]], D * np.diag([1, 0])
    check = check_of(
        split(validated(A, B, C, D, None, 0, 9)), KINDS["immittance"], omega=np.array([0, 1e-3, 1e4])
    )
    assert check.values.min() >= check.level  # the grid alone would call it passive
    assert_allclose(check.minima.omega[check.minima.violating], 7, rtol=1e-5)


@pytest.mark.parametrize("kind", ["immittance", "scattering"])
def test_the_half_size_test_finds_the_same_zeros(kind):
    A, B = random_model(0, 6)[:2]
    signs = np.diag([1.0, 1, 1, -1, -1, -1])
    A = (A + signs @ A.T @ signs) / 2
    parts = split(validated(A, B, B.T @ signs, [[0.3, 0.1], [0.1, 0.2]], None, 0, 9))
    check = check_of(parts, KINDS[kind])
    half, full = (popov_zeros(check.balanced, -0.1, reciprocal) for reciprocal in (True, False))
    assert check.reciprocal
    assert np.abs(half[:, None] - full).min(axis=0).max() < 1e-10


@pytest.mark.parametrize("kind", ["immittance", "scattering"])
@pytest.mark.parametrize("seed", range(8))
def test_bands_and_worst_match_a_dense_sweep(seed, kind):
    model = random_model(seed, 8, 1 + seed % 3, d=seed % 2 * 0.5)
    report, omega = check_passivity(*model, kind=kind), dense_grid(model[0])
    values = slack(response(model, 1j * omega), kind)
    inside = ((omega[:, None] >= report.bands[:, 0]) & (omega[:, None] <= report.bands[:, 1])).any(axis=1)
    clear = np.abs(values) > 1e-10
    assert np.array_equal(inside[clear], values[clear] < 0)
    assert values.min() * 1.001 <= report.worst <= values.min() + 1e-12
    assert slack(response(model, [1j * report.worst_omega]), kind) == pytest.approx(report.worst)


@pytest.mark.parametrize("seed", range(5))
def test_touching_models_stay_passive_in_a_bad_basis(seed):
    rng = np.random.default_rng(seed)
    assert check_passivity(*in_basis(resonance(1e-3, 2, 1, -1), basis(rng, 2, 100)))
    assert check_passivity(*in_basis(passive_model(seed, d=0), basis(rng, 5, 100)))
    J, B = random_model(seed)[:2]
    all_pass = in_basis((J - J.T - B @ B.T / 2, B, -B.T, np.eye(2)), basis(rng, 5, 100))
    assert check_passivity(*all_pass, kind="scattering")
    assert not check_passivity(*all_pass[:2], all_pass[2] * (1 + 1e-6), all_pass[3], kind="scattering")


def test_tol_is_relative():
    for gain in (1e-9, 1e9):
        model = resonance(0.1, 1, gain, -gain * (1 + 1e-6))
        assert not check_passivity(*model)
        assert check_passivity(*model, tol=1e-5)


@pytest.mark.parametrize(
    ("D", "kind", "worst"),
    [
        (1, "immittance", 2),
        (0, "immittance", 0),
        (-1, "immittance", -2),
        (1, "scattering", 0),
        (-3, "scattering", -2),
    ],
)
def test_static_gains(D, kind, worst):
    report = check_passivity(*STATIC, D, kind=kind)
    assert (report.passive, report.worst) == (worst >= 0, worst)
    assert report.bands.tolist() == ([] if worst >= 0 else [[0, np.inf]])


@pytest.mark.parametrize("seed", range(5))
def test_lossless_models(seed):
    rng = np.random.default_rng(seed)
    J, B = rng.normal(size=(7, 7)), rng.normal(size=(7, 2))
    A, B, C, D = in_basis((J - J.T, B, B.T, np.array([[0, 1], [-1, 0]])), basis(rng, 7))
    assert check_passivity(A, B, C, D)
    assert "residue" in check_passivity(A, B, -C, D).reason
    assert "unbounded" in check_passivity(A, B, C, D, kind="scattering").reason


def test_a_free_mass_is_passive_in_velocity_but_not_in_position():
    T = basis(np.random.default_rng(0), 2)
    A, B = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])
    for change in (np.eye(2), T):
        assert check_passivity(*in_basis((A, B, np.array([[0, 1]]), 0), change))
        assert "repeated" in check_passivity(*in_basis((A, B, np.array([[1, 0]]), 0), change)).reason


def test_an_unstable_model_gets_a_verdict():
    report = check_passivity(la.block_diag([[0.5, 2], [-2, 0.5]], -1), [1, 1, 1], [1, 1, 1], 100)
    assert not report
    assert "unstable poles at s = 0.5+2j, 0.5-2j" in report.reason
    assert (report.worst, report.worst_omega) == (-np.inf, pytest.approx(2))


def test_a_very_slow_pole_is_stable():
    assert check_passivity(np.diag([-1e-9, -1e9]), [1, 2], [1, 1], kind="immittance").reason.startswith(
        "The least"
    )


def test_discrete_time():
    report = check_passivity(0, 1, 1, 0.5, dt=0.1)  # 1/2 + 1/z
    assert_allclose(report.bands, [[20 * np.pi / 3, 10 * np.pi]])
    assert (report.worst, report.worst_omega) == pytest.approx((-1, 10 * np.pi))
    assert check_passivity(0, 1, 1, 1, dt=True)
    assert check_passivity(1, 1, 1, 0.5, dt=True)
    assert not check_passivity(1, 1, 1, 0.49, dt=True)
    assert "unstable" in check_passivity(-1.01, 1, 1, 5, dt=True).reason


@pytest.mark.parametrize("pole", [-1e-17, -1e-12, 0])
def test_a_pole_at_the_origin_excuses_no_violation_elsewhere(pole):
    report = check_passivity(np.diag([pole, -1, -2]), [1, 1, 1], [1, -1, 1])
    assert not report
    assert report.worst == pytest.approx(-1, abs=1e-3)
    assert report.bands[0, 1] == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("elastance", [1, 1e12, 1e15])
def test_a_capacitor_excuses_no_negative_resistance(elastance):
    assert not check_passivity(0, elastance, 1, -0.4)


@pytest.mark.parametrize(
    ("A", "C"),
    [
        (np.diag([1e-6, -1e12]), [1, 1e12]),
        (la.block_diag([[1e-3, 1], [-1, 1e-3]], -1e12), [1, 1, 1e12]),
        (la.block_diag([[0, 1], [-1, 0]], [[0, 1.01], [-1.01, 0]], -1e12), [2, 2, -1, -1, 1e12]),
        (la.block_diag([[0, 1e-15], [0, 0]], -1), [1e15, 0, 1]),
    ],
)
def test_a_fast_pole_hides_no_fault_of_a_slow_one(A, C):
    assert check_passivity(A, np.ones(len(A)), C).worst == -np.inf


@pytest.mark.parametrize("seed", range(10))
def test_mechanical_chains_with_hidden_lossless_modes(seed):
    rng, k = np.random.default_rng(seed), 4
    links = np.diff(np.eye(k), axis=0)
    stiffness, damping = (links.T * rng.uniform(0.1, 2, k - 1) @ links for _ in range(2))
    A, B = np.block([[0 * stiffness, np.eye(k)], [-stiffness, -damping]]), np.eye(2 * k)[:, k : k + 1]
    units = 10 ** rng.uniform(-4, 4, 2 * k)
    assert check_passivity(A * units / units[:, None], B / units[:, None], B.T * units), "free at both ends"
    tie = np.r_[np.zeros(k), rng.uniform(0.5, 2, k)][None]
    A[k, 0] -= 1
    tied, B = np.block([[A, -tie.T], [tie, np.zeros((1, 1))]]), np.vstack([B, [0]])
    assert check_passivity(tied, B, B.T, 0, np.diag(np.r_[np.ones(k), rng.uniform(1, 2, k), 0])), (
        "constrained"
    )


@pytest.mark.parametrize("seed", range(10))
def test_integrators_in_complex_coordinates(seed):
    rng = np.random.default_rng(seed)
    U, B = la.qr(rng.normal(size=(3, 3, 2)) @ [1, 1j])[0], rng.normal(size=(3, 2))
    assert check_passivity(*in_basis((np.diag([0, 0, -1]), B, B.T, 0), U))
    report = check_passivity(*in_basis((np.diag([0, -1, -2]), np.ones((3, 1)), np.array([[1, -1, 1]]), 0), U))
    assert report.worst == pytest.approx(-1)


def test_a_realisation_that_cannot_be_evaluated_is_refused():
    """An FIR filter scaled to look like a ring of poles, whose residues cancel by 19 digits."""
    A, C = np.roll(np.eye(20), 1, axis=0) / 10, 10.0 ** np.arange(20)
    with pytest.raises(ModelError, match="too ill-conditioned"):
        check_passivity(A, np.eye(20)[0], C, 5, dt=1)
