"""Models with common poles and many ports: the structure, the floor, and the limits on time and memory."""

import pickle
import time
from itertools import count

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal
from support.fits import fitted, network, random_fit, some_poles
from support.models import basis, in_basis, random_model
from support.optimisers import only
from support.reference import (
    kyp_defect,
    lmi_optimum,
    matrices,
    response,
    slack,
    worst_slack,
)

from klap_core import (
    Band,
    Filter,
    ModelError,
    PassivationWarning,
    PoleResidue,
    Samples,
    check_passivity,
    passivate,
)
from klap_core._decomposition.split import split
from klap_core._models.model import validated

KINDS = pytest.mark.parametrize("kind", ["immittance", "scattering"])
WIDE = np.r_[0, np.geomspace(1e-3, 1e4, 3000)]


@pytest.fixture(params=["multipliers", "interior"])
def on_frequencies(request, monkeypatch):
    """Each of the optimisers that work on a set of frequencies, alone."""
    only(request.param, monkeypatch)


def sample_factor(model, omega, data):
    A, B = model[:2]
    signals = np.hstack(
        [np.vstack([la.solve(1j * w * np.eye(len(A)) - A, B), np.eye(B.shape[1])]) for w in omega]
    )
    residual = np.hstack(list(data - response(model, 1j * omega)))
    return (np.hstack([M.real, M.imag]) / np.sqrt(len(omega)) for M in (signals, residual))


@KINDS
@pytest.mark.parametrize("reciprocal", [True, False])
@pytest.mark.parametrize("dc", [False, True])
def test_a_fit_matches_the_lmi(on_frequencies, kind, reciprocal, dc):
    fit, omega, data = random_fit(2, 3, 2, kind, reciprocal)
    fit = PoleResidue(fit.poles, fit.residues, fit.constant - fit.at(0)[0].real + data[0].real)
    model = fit.realisation()
    optimum = lmi_optimum(model, *sample_factor(model, omega, data), kind=kind, free_D=True, dc=dc)
    result = passivate(fit, kind=kind, weight=Samples(omega, data), preserve_dc=dc)
    new = fit.updated(result)
    assert result.lower_bound <= optimum * (1 + 1e-5) <= result.error * (1 + 2e-5) <= optimum * 1.0011
    assert result.error == pytest.approx(la.norm(new.at(omega) - data) / np.sqrt(len(omega)))
    assert slack(new.at(WIDE), kind).min() > -1e-12
    assert np.array_equal(new.residues, new.residues.swapaxes(1, 2)) == reciprocal
    assert kyp_defect(result) < 1e-9


def layouts(model, m):
    A, B, C, D = model
    rng, n = np.random.default_rng(0), len(A)
    order, units = rng.permutation(n), 2.0 ** rng.integers(-9, 9, n)
    yield model
    yield in_basis(model, np.eye(n)[:, order] * units)
    mixing = basis(rng, m)
    yield A, np.kron(mixing, np.eye(n // m)) @ B, C @ np.kron(la.inv(mixing), np.eye(n // m)), D


@KINDS
@pytest.mark.parametrize("weight", [None, Band(0, 1), Filter(-1, 1, 1)], ids=["H2", "band", "filter"])
def test_common_poles_are_found_in_arrays_and_change_no_answer(kind, weight, monkeypatch):
    A, B, C, _ = random_fit(1, 3, 2, kind)[0].realisation()
    model = A, B, C, np.eye(3) / 2
    errors = []
    for layout in layouts(model, 3):
        assert split(validated(*layout, None, 0, 99)).dynamics.copies == 3
        errors.append(passivate(*layout, kind=kind, weight=weight).error)
    monkeypatch.setattr("klap_core._decomposition.coordinates.WORST_CONDITION", 0)
    assert_allclose(errors, passivate(*model, kind=kind, weight=weight).error, rtol=1e-3)


@KINDS
def test_common_poles_in_discrete_time(kind):
    A, B, C, D = random_fit(1, 2, 2, kind)[0].realisation()
    a = la.expm(A[:5, :5])
    a[[1, 2, 3, 4], [1, 2, 3, 4]], a[[2, 4], [1, 3]] = a[[1, 1, 3, 3], [1, 1, 3, 3]], -a[[1, 3], [2, 4]]
    model = np.kron(np.eye(2), a), B, C, D
    assert split(validated(*model, None, 1, 99)).dynamics.copies == 2
    optimum = lmi_optimum(model, kind=kind, free_D=True, discrete=True)
    assert passivate(*model, dt=1, kind=kind).error == pytest.approx(optimum, rel=1.1e-3)


@KINDS
def test_many_ports_that_violate_in_many_directions(kind):
    fit, omega, data = random_fit(0, 16, 3, kind)
    fit = PoleResidue(fit.poles, 1.1 * fit.residues, 1.1 * fit.constant)
    G = fit.at(WIDE)
    violating = (
        np.linalg.svd(G, compute_uv=False) > 1 if kind == "scattering" else np.linalg.eigvalsh(G.real) < 0
    )
    assert violating.sum(axis=1).max() >= 8
    result = passivate(fit, kind=kind, weight=Samples(omega, data))
    assert result.converged
    assert {step.stage for step in result.history} == {"multipliers"}
    assert slack(fit.updated(result).at(WIDE), kind).min() > 0


@pytest.mark.parametrize("reciprocal", [True, False])
def test_a_kept_dc_value_on_the_boundary_in_several_directions(on_frequencies, reciprocal):
    fit, omega, data = random_fit(0, 6, 4, reciprocal=reciprocal)
    U, sigma, Vt = la.svd(data[0].real)
    dc = U * np.r_[np.ones(4), sigma[4:]] @ Vt
    fit = PoleResidue(fit.poles, fit.residues, fit.constant - fit.at(0)[0].real + dc)
    new = fit.updated(passivate(fit, kind="scattering", weight=Samples(omega, data), preserve_dc=True))
    assert_allclose(new.at(0)[0], dc, atol=1e-12)
    assert slack(new.at(WIDE), "scattering").min() > -1e-12


@KINDS
@pytest.mark.parametrize("seed", range(4))
def test_more_poles_never_give_a_larger_error(kind, seed):
    omega = np.linspace(0, 1, 60)
    data = network(np.random.default_rng(seed), 2, kind, omega)
    errors = []
    for pairs in (2, 4, 6, 8):
        fit = fitted(some_poles(np.random.default_rng(seed), pairs), omega, data)
        result = passivate(fit, kind=kind, weight=Samples(omega, data))
        assert result.converged
        errors.append(la.norm(fit.updated(result).at(omega) - data))
    assert (np.diff(errors) <= 1e-3 * np.array(errors[1:])).all()


def test_the_answer_does_not_depend_on_how_wild_the_fit_is_outside_its_band():
    fit, omega, data = random_fit(3, 2, 8)
    assert la.norm(fit.at(WIDE), 2, axis=(1, 2)).max() > 100
    tame = PoleResidue(fit.poles, 1e-9 * fit.residues, 2 * np.eye(2))
    one, other = (passivate(start, kind="scattering", weight=Samples(omega, data)) for start in (fit, tame))
    assert one.error == pytest.approx(other.error, rel=1e-3)


@KINDS
@pytest.mark.parametrize(
    "kept", [{}, {"preserve_dc": True}, {"preserve_feedthrough": True}, {"margin": 1e-3}]
)
@pytest.mark.parametrize("stop", [{"time_limit": 0}, {"maxiter": 2}])
def test_a_limit_gives_a_passive_model(kind, kept, stop):
    fit, omega, data = random_fit(0, 8, 4, kind)
    held = (
        np.eye(8) / 2 if "preserve_feedthrough" in kept else fit.constant - fit.at(0)[0].real + data[0].real
    )
    fit = PoleResidue(fit.poles, fit.residues, held)
    with pytest.warns(PassivationWarning, match=f"{next(iter(stop))}=. was reached"):
        result = passivate(fit, kind=kind, weight=Samples(omega, data), **kept, **stop)
    assert (result.converged, result.iterations) == (False, stop.get("maxiter", 1))
    assert slack(fit.updated(result).at(WIDE), kind).min() > (9e-4 if "margin" in kept else -1e-12)
    assert result.lower_bound < result.error


def test_a_limit_with_both_ends_kept():
    A, B, C, D = random_model(1, 8)
    C = C + (np.eye(2) / 2 - response((A, B, C, D), [0])[0].real) @ la.pinv(la.solve(-A, B))
    with pytest.warns(PassivationWarning, match="time_limit"):
        result = passivate(A, B, C, D, preserve_dc=True, time_limit=0)
    assert worst_slack(matrices(result)) > -1e-12
    assert_allclose(response(matrices(result), [0])[0], np.eye(2) / 2, atol=1e-12)


def test_the_clock_is_watched_inside_a_round(monkeypatch):
    ticks = count()
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks))
    fit, omega, data = random_fit(0, 8, 4)
    with pytest.warns(PassivationWarning, match="time_limit=4 "):
        assert passivate(fit, kind="scattering", weight=Samples(omega, data), time_limit=4).iterations == 1


@pytest.mark.parametrize("limit", [-1, "soon", np.nan])
def test_a_bad_time_limit(limit):
    with pytest.raises(ValueError, match="time_limit"):
        passivate(-1, 1, -1, time_limit=limit)


def test_what_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("klap_core._linalg.memory.available", lambda: 4e9)
    for function in (passivate, check_passivity):
        with pytest.raises(ModelError, match=r"GB of memory.* its 4000 ports"):
            function(-np.eye(2), np.ones((2, 4000)), -np.ones((4000, 2)))
    with pytest.raises(ModelError, match="100000 samples of 60 × 60"):
        passivate(-np.eye(2), np.ones((2, 60)), -np.ones((60, 2)), weight=Samples(np.arange(1e5)))
    with pytest.raises(ModelError, match="copy of values"):
        Samples(np.arange(1e5), np.broadcast_to(np.eye(60), (100_000, 60, 60)))


def test_conjugates_may_be_listed_or_implied():
    half = random_fit(0, 2, 2, reciprocal=False)[0]
    both = PoleResidue(
        np.r_[half.poles[1:].conj(), half.poles],
        np.r_[half.residues[1:].conj(), half.residues],
        half.constant,
    )
    direct = both.constant + np.tensordot(1 / (1j * WIDE[:, None] - both.poles), both.residues, 1)
    assert_allclose(
        [half.at(WIDE), both.at(WIDE), response(both.realisation(), 1j * WIDE)], [direct] * 3, atol=1e-11
    )
    one, other = (fit.updated(passivate(fit, kind="scattering", weight=Band(0, 1))) for fit in (half, both))
    assert_array_equal(other.poles, both.poles)
    assert_allclose(one.at(WIDE), other.at(WIDE), atol=1e-9)
    assert_array_equal(pickle.loads(pickle.dumps(other)).residues, other.residues)


def test_the_layouts_of_residues():
    fit = random_fit(0, 2, 2, reciprocal=False)[0]
    for residues in (fit.residues.transpose(1, 2, 0), fit.residues.reshape(3, 4).T):
        assert_array_equal(PoleResidue(fit.poles, residues).residues, fit.residues)
    assert PoleResidue([], [], np.eye(3), np.eye(3)).at([2]).shape == (1, 3, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([-1, -2], np.ones((3, 2, 2))), "shape"),
        (([-1], np.ones((1, 2, 2)), np.ones((3, 3))), "2 × 2"),
        (([-1], [1j]), "complex"),
        (([-1], [1], 1j), "complex"),
        (([-1 + 1j, -1 - 1j], [1, 2]), "not conjugate"),
        (([-1 + 1j, -1 - 1j, -1 + 2j], [1, 1, 1]), "all or none"),
        (([np.nan], [1]), "NaN"),
    ],
)
def test_bad_fits(arguments, message):
    with pytest.raises(ModelError, match=message):
        PoleResidue(*arguments)


def test_a_fit_is_a_whole_model():
    fit = PoleResidue([-1], [-1])
    with pytest.raises(TypeError, match="leave out B"):
        passivate(fit, 1, 1)
    with pytest.raises(ModelError, match="not one of this fit"):
        fit.updated(passivate(*random_model(0)))


@pytest.mark.filterwarnings("ignore:The data themselves")
@pytest.mark.parametrize("pole", [0, -1e-7])
@pytest.mark.parametrize("skew_in", ["constant", "residue"])
def test_a_large_symmetric_term_hides_no_gyrator(pole, skew_in):
    one, skew = np.eye(2), 0.3 * np.array([[0, 1], [-1, 0]])
    residue, constant = -0.6 * one + skew * (skew_in == "residue"), 0.5 * one + skew * (skew_in == "constant")
    fit = PoleResidue([pole, -1], [100 * one, residue], constant)
    omega = np.linspace(0.5, 12, 60)
    options = {"weight": Samples(omega, fit.at(omega)), "preserve_feedthrough": True}
    result = passivate(fit, **options)
    assert not fit.reciprocal
    assert_array_equal(result.D, constant)
    assert result.error == pytest.approx(passivate(*fit.realisation(), **options).error, rel=2e-3)


def test_a_real_pole_with_noise_in_its_imaginary_part():
    assert PoleResidue([-1 + 1e-17j, -1 + 1j, -1 - 1j], [1, 0, 0]).at(0).item() == 1
    with pytest.raises(ModelError, match="may be real, or stand for a pair"):
        PoleResidue([-1 + 1e-17j], [1])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:The entry")
def test_a_large_error_under_a_blind_weight(seed):
    """The first floor is sized for a small error, and is far too light here."""
    rng = np.random.default_rng(seed)
    fit = PoleResidue([-0.2 + 1j, -0.5 + 3j, -2], rng.standard_normal((3, 3, 3)))
    result = passivate(fit, weight=Samples([0.01, 1.5]), preserve_feedthrough=True)
    assert result.converged
    assert slack(fit.updated(result).at(WIDE), "immittance").min() > -1e-10
