"""Weights and errors for single entries, against the KYP LMI."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal
from support.fits import random_fit
from support.models import random_model, toy
from support.optimisers import only
from support.reference import (
    gramian,
    h2,
    kyp_defect,
    lmi_optimum,
    matrices,
    on_samples,
    proves,
    response,
    square_root,
    worst_slack,
)

from klap_core import (
    Band,
    Filter,
    Gramian,
    PassivationWarning,
    PoleResidue,
    Samples,
    TimeWindow,
    check_passivity,
    passivate,
    reduce_passive,
)

W = np.array([[1.0, 30], [0.2, 3]])
OMEGA = np.linspace(0, 8, 25)
KINDS = ["immittance", "scattering"]


def entry_norms(A, B, C):
    return np.array([[h2(A, B[:, [j]], C[[i]]) for j in range(len(C))] for i in range(len(C))])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("entries", ["matrix", "ports", "relative"])
@pytest.mark.parametrize("name", ["dense", "fit", "singular D"])
@pytest.mark.parametrize("optimiser", ["Newton", "multipliers", "interior"])
def test_entry_weights_in_h2(kind, entries, name, optimiser, monkeypatch):
    only(optimiser, monkeypatch)
    A, B, C, D = model = random_model(3, d=0.3 * (name != "singular D"))
    if name == "fit":
        A, B, C, D = model = PoleResidue([-1, -0.3 + 2j], C[:, :4].T.reshape(2, 2, 2), D).realisation()
    own = entry_norms(A, B, C)
    w = {"matrix": W, "ports": 1 / np.sqrt(np.outer(*[np.diag(own)] * 2)), "relative": 1 / own}[entries]
    result = passivate(*model, kind=kind, entry_weights=W if entries == "matrix" else entries)

    def error(change):
        return cp.norm(cp.hstack([change[i, : len(A)] @ square_root(gramian(A, B * w[i])) for i in range(2)]))

    assert proves(result, lmi_optimum(model, error, kind=kind))
    assert_allclose(result.entry_errors, entry_norms(A, B, result.C - C) / own, rtol=1e-3, atol=1e-7)
    assert worst_slack(matrices(result), kind) > -1e-12
    assert kyp_defect(result) < 1e-8
    assert_array_equal(result.B, B)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["dense", "fit"])
@pytest.mark.parametrize("weights", ["entries", "samples", "both", "relative"])
def test_weights_for_each_entry_of_each_sample(kind, name, weights):
    rng = np.random.default_rng(0)
    model = random_model(3)
    if name == "fit":
        model = PoleResidue([-1, -0.3 + 2j], rng.normal(size=(2, 2, 2)), model[3]).realisation()
    G = response(model, 1j * OMEGA)
    data = G + 0.05 * rng.normal(size=G.shape)
    each = {"entries": None, "relative": "relative"}.get(weights, 10 ** rng.uniform(-1, 1, G.shape))
    entries = W if weights in ("entries", "both") else None
    result = passivate(*model, kind=kind, weight=Samples(OMEGA, data, each), entry_weights=entries)
    total = (1 / np.abs(data) if weights == "relative" else 1 if each is None else each) * (
        1 if entries is None else W
    )
    assert proves(
        result, lmi_optimum(model, on_samples(model, OMEGA, total, data - G), kind=kind, free_D=True)
    )
    errors = la.norm(response(matrices(result), 1j * OMEGA) - data, axis=0) / la.norm(data, axis=0)
    assert_allclose(result.entry_errors, errors, rtol=1e-8)


@pytest.mark.parametrize("name", ["band", "filter", "matrix filter", "window", "discrete"])
def test_entry_weights_under_the_other_weights(name):
    A, B, C, D = model = random_model(3)
    x, factors = np.polynomial.legendre.leggauss(150)
    omega = np.tan(np.pi / 4 * (1 + x))
    sizes = np.sqrt(150 * factors / 4 * 4 / (4 + omega**2) * (1 + omega**2))[:, None, None]
    options = {"weight": Filter(-2, 2, 1)}
    error = on_samples(model, omega, W * sizes)
    if name == "band":
        options = {"weight": Band(1, 5)}
        error = on_samples(model, 3 + 2 * x, W * np.sqrt(150 * 2 * factors / np.pi)[:, None, None])
    elif name == "matrix filter":
        options = {"weight": Filter(-2 * np.eye(2), 2 * np.eye(2), np.diag([1, 5]))}
        error = on_samples(model, omega, W * [1, 5] * sizes)
    elif name in ("window", "discrete"):
        flow = la.expm(2 * A)
        A = A if name == "window" else A / 8
        model = A, B, C, D
        options = {"weight": TimeWindow(0, 2)} if name == "window" else {"dt": 1}
        P = [gramian(A, B * w, name == "discrete") for w in W]
        P = [
            la.block_diag(p, np.diag(w**2))
            if name == "discrete"
            else la.block_diag(p - flow @ p @ flow.T, 0, 0)
            for p, w in zip(P, W, strict=True)
        ]

        def error(change):
            return cp.norm(cp.hstack([change[i] @ square_root(P[i]) for i in range(2)]))

    result = passivate(*model, entry_weights=W, **options)
    assert proves(result, lmi_optimum(model, error, free_D=name != "window", discrete=name == "discrete"))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "entries", ["relative", W, (W + W.T) / 2], ids=["relative", "unsymmetric", "symmetric"]
)
def test_a_reciprocal_fit_stays_so(kind, entries):
    fit, omega, data = random_fit(0, 2, 2, kind)
    result = passivate(fit, kind=kind, weight=Samples(omega, data), entry_weights=entries)
    G = response(matrices(result), 1j * omega)
    assert_allclose(G, G.swapaxes(1, 2), atol=1e-10)
    w = 1 / la.norm(data, axis=0) * np.sqrt(len(omega)) if isinstance(entries, str) else entries
    assert result.error == pytest.approx(la.norm((w * (G - data)).ravel()) / np.sqrt(len(omega)), rel=1e-8)
    model = fit.realisation()
    error = on_samples(model, omega, np.sqrt((w**2 + w.T**2) / 2), data - fit.at(omega))
    assert result.error <= 1.002 * lmi_optimum(model, error, kind=kind, free_D=True)
    assert result.converged


@pytest.mark.parametrize("unit", [300.0, 1e7])
def test_ports_in_any_units(unit):
    A, B, C, D = model = random_model(1)
    d = np.array([1, unit])
    plain = passivate(*model, entry_weights="ports", tol=1e-6)
    scaled = passivate(A, B * d, d[:, None] * C, D * np.outer(d, d), entry_weights="ports", tol=1e-6)
    assert scaled.error == pytest.approx(plain.error, rel=1e-5)
    assert_allclose(scaled.C / d[:, None], plain.C, atol=5e-3)
    assert worst_slack((A, B, scaled.C / d[:, None], D)) > -1e-12


def test_a_ruined_port_is_named():
    """Only the large port is active, but the small one pays, since both share the modes."""
    A, B = la.block_diag(*[[[-1.0, -1], [1, 0]]] * 4), np.array([[1.0, 0], [0, 0], [0, 200], [0, 0]] * 2)
    C = np.array([[1, 0, 0.9, 0, 0, 0, 0, 0], [0, 0, 0, 0, 180, 0, 200, -3]])
    with pytest.warns(PassivationWarning, match=r"entry \[0, 0\] changed .*entry_weights"):
        plain = passivate(A, B, C)
    assert plain.entry_errors[0, 0] > 20 * plain.relative_error
    assert passivate(A, B, C, entry_weights="ports").entry_errors.max() < 0.03
    inset = plain.plot()[1].child_axes[0]
    assert f"{plain.entry_errors.max():.2g}" in inset.get_title()


def test_every_result_has_entry_errors():
    assert_array_equal(passivate(-np.eye(2), np.eye(2), np.eye(2)).entry_errors, np.zeros((2, 2)))
    assert_array_equal(passivate(*toy(1)).entry_errors, [[0]])
    result = passivate(*toy(), weight=Gramian(np.eye(2)))
    assert result.entry_errors.item() == pytest.approx(
        h2(*toy()[:2], result.C - toy()[2]) / h2(*toy()[:3]), rel=1e-3
    )


def test_weights_for_entries_when_the_poles_are_free():
    fit, omega, data = random_fit(0, 2, 2, "immittance")
    weight = Samples(omega, data, "relative")
    held, moved = (passivate(fit, weight=weight, entry_weights=W, move_poles=free) for free in (False, True))
    reduced = reduce_passive(fit, order=6, weight=weight)
    for result, w in ((moved, W), (reduced, 1)):
        errors = w * weight.weights * (response(matrices(result), 1j * omega) - data)
        assert result.error == pytest.approx(la.norm(errors.ravel()) / np.sqrt(len(omega)), rel=1e-6)
    assert moved.error < 0.9 * held.error
    assert reduced.error < 0.9 * reduced.history[0].error


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"entry_weights": "port"}, "must be a matrix"),
        ({"entry_weights": np.ones(3)}, "2 × 2 positive"),
        ({"entry_weights": np.eye(2)}, "positive"),
        ({"entry_weights": W, "method": "paper"}, "paper"),
        ({"entry_weights": W, "weight": Gramian(np.eye(5))}, "Gramian"),
        ({"weight": Samples([1.0], None, np.ones((1, 3, 3)))}, "weights are 3 × 3"),
    ],
)
def test_bad_entry_weights(options, words):
    with pytest.raises(ValueError, match=words):
        passivate(*random_model(0), **options)


@pytest.mark.filterwarnings("ignore:.*not proven")
@pytest.mark.parametrize("heavy", [1e6, 1e10, 1e12])
def test_weights_beyond_the_precision_prove_nothing_false(heavy):
    # Only the diagonal changes in this passive model, so its error does not depend on the heavy weight.
    A, B, C, D = -np.diag([1.0, 2]), np.eye(2), np.array([[1, 3], [0, -1.0]]), 0.1 * np.eye(2)
    better = np.array([[3.2, 3], [0, 4.3]])
    assert check_passivity(A, B, better, D)
    result = passivate(A, B, C, D, entry_weights=[[1, heavy], [heavy, 1]])
    assert result.lower_bound <= np.sqrt(2.2**2 / 2 + 5.3**2 / 4)
