"""Weighted norms, both kinds and a kept DC value, against the KYP LMI with independently built factors."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from support.models import acc, random_model, toy
from support.reference import (
    gramian,
    kyp_defect,
    lmi_optimum,
    matrices,
    response,
    square_root,
    worst_slack,
)

from klap_core import Band, Filter, Gramian, ModelError, Samples, TimeWindow, passivate

OMEGA = np.linspace(0, 12, 40)


@pytest.mark.parametrize(
    ("options", "optimum"),
    [
        ({"weight": Band(0, 2), "preserve_feedthrough": True}, 0.840812),
        ({"weight": Band(0, 2)}, 0.667710),
        ({"weight": Filter(-1, 1, 1, 0), "preserve_feedthrough": True}, 0.673619),
        ({"preserve_dc": True}, 0.921072),
        ({"kind": "scattering"}, 1.697077),
        ({"weight": Band(0, np.inf)}, 0.871367),
        ({"weight": TimeWindow(0, np.inf)}, 0.871367),
        ({"weight": Filter([], [], [], 2)}, 2 * 0.8713666),
    ],
)
def test_acc(options, optimum):
    result = passivate(*acc(), tol=1e-7, **options)
    assert result.error == pytest.approx(optimum, abs=1e-6)
    assert not result.floored


def signals(model, point):
    A, B = model[:2]
    return np.vstack([la.solve(point * np.eye(len(A)) - A, B), np.eye(B.shape[1])])


def integrated(model, low, high, W=lambda point: 1, discrete=False):
    def integrand(w):
        point = np.exp(1j * w) if discrete else 1j * w
        x = np.dot(signals(model, point), W(point))
        return (x @ x.conj().T).real / np.pi

    return square_root(quad_vec(integrand, low, high, epsrel=1e-10)[0])


def band(model):
    return Band(0.5, 9), integrated(model, 0.5, 9), 0, True


def window(model):
    A, B = model[:2]
    P = quad_vec(lambda t: la.expm(A * t) @ B @ B.T @ la.expm(A.T * t), 0.1, 2)[0]
    return TimeWindow(0.1, 2), la.block_diag(square_root(P), np.zeros((2, 2))), 0, False


def scalar_filter(model):
    return Filter(-2, 1, 2), integrated(model, 0, np.inf, lambda s: 2 / (s + 2)), 0, True


def matrix_filter(model):
    A, B = model[:2]
    Aw, Bw, Cw, Dw = random_model(9, 3)
    P = gramian(np.block([[A, B @ Cw], [np.zeros((3, len(A))), Aw]]), np.vstack([B @ Dw, Bw]))[
        : len(A), : len(A)
    ]
    return Filter(Aw, Bw, Cw, Dw), la.block_diag(square_root(P), np.zeros((2, 2))), 0, False


def given_gramian(model):
    F = np.random.default_rng(0).normal(size=(4, 6))
    return Gramian(F @ F.T), np.vstack([F, np.zeros((2, 6))]), 0, False


def gramian_with_D(model):
    F = np.random.default_rng(0).normal(size=(6, 8))
    return Gramian(F @ F.T), F, 0, True


def stacked(blocks):
    return np.hstack([np.hstack(blocks).real, np.hstack(blocks).imag]) / np.sqrt(len(OMEGA))


def own_samples(model):
    return Samples(OMEGA), stacked([signals(model, 1j * w) for w in OMEGA]), 0, True


def measured_samples(model):
    rng = np.random.default_rng(0)
    noise, weights = rng.normal(size=(40, 2, 2, 2)) @ [0.1, 0.1j], rng.uniform(0.5, 2, 40)
    F = stacked([factor * signals(model, 1j * w) for w, factor in zip(OMEGA, weights, strict=True)])
    return (
        Samples(OMEGA, response(model, 1j * OMEGA) + noise, weights),
        F,
        stacked(list(weights[:, None, None] * noise)),
        True,
    )


@pytest.mark.parametrize("seed", [1, 4])
@pytest.mark.parametrize("kept", [None, "preserve_feedthrough", "preserve_dc"])
@pytest.mark.parametrize("kind", ["immittance", "scattering"])
@pytest.mark.parametrize(
    "describe",
    [
        band,
        window,
        scalar_filter,
        matrix_filter,
        given_gramian,
        gramian_with_D,
        own_samples,
        measured_samples,
    ],
)
def test_each_weight_matches_the_lmi(describe, kind, kept, seed):
    A, B, C, D = random_model(seed, 4)
    # Make the DC value passive of either kind, so that it can be kept.
    C = C + (np.eye(2) / 2 - response((A, B, C, D), [0])[0].real) @ la.pinv(la.solve(-A, B))
    model = A, B, C, D
    weight, F, target, free_D = describe(model)
    free_D = free_D and kept != "preserve_feedthrough"
    optimum = lmi_optimum(model, F, target, kind=kind, free_D=free_D, dc=kept == "preserve_dc")
    options = {"kind": kind, "weight": weight, **({kept: True} if kept else {})}
    if optimum == np.inf:
        with pytest.raises(ModelError, match="No passive model with these poles meets preserve_dc"):
            passivate(*model, **options)
        return
    result = passivate(*model, **options)
    assert result.lower_bound <= optimum * (1 + 1e-6) <= result.error * (1 + 2e-6) <= optimum * 1.0011
    assert result.error == pytest.approx(
        la.norm(np.hstack([result.C - C, result.D - D]) @ F - target), rel=1e-7
    )
    assert np.array_equal(result.D, D) != free_D
    assert worst_slack(matrices(result), kind) > -1e-13
    assert kyp_defect(result) < 1e-9
    if kept == "preserve_dc":
        assert_allclose(response(matrices(result), [0])[0], np.eye(2) / 2, atol=1e-13)


def test_a_filter_that_is_proper_in_one_direction_holds_that_column_of_D():
    model = random_model(1, 4)
    result = passivate(*model, weight=Filter(-np.eye(2), np.eye(2), np.eye(2), np.diag([1, 0])))
    assert result.converged
    assert_allclose(result.D[:, 0], model[3][:, 0], atol=1e-15)
    assert abs(result.D[1, 1] - model[3][1, 1]) > 1e-2


@pytest.mark.parametrize("kind", ["immittance", "scattering"])
def test_discrete_weights_match_the_lmi(kind):
    A, B, C, D = random_model(2, 3)
    A, B, C, D = model = la.expm(A / 4), B / 2, C, D
    powers = [np.linalg.matrix_power(A, k) @ B for k in range(6)]
    for weight, F, free_D in [
        (Band(1, 9), integrated(model, 0.25, 2.25, discrete=True), True),
        (Band(0, np.inf), None, True),
        (Filter(0.5, 1, 1, 1), integrated(model, 0, np.pi, lambda z: 1 + 1 / (z - 0.5), True), True),
        (TimeWindow(0, 1.5), la.block_diag(np.hstack(powers), np.eye(2)), True),
        (TimeWindow(0.5, 1.5), la.block_diag(np.hstack(powers[1:]), np.zeros((2, 2))), False),
        (Samples(OMEGA), stacked([signals(model, np.exp(0.25j * w)) for w in OMEGA]), True),
    ]:
        optimum = lmi_optimum(model, F, kind=kind, free_D=free_D, discrete=True)
        assert passivate(*model, dt=0.25, kind=kind, weight=weight).error == pytest.approx(
            optimum, rel=1.1e-3
        )


@pytest.mark.parametrize(
    "weight", [Band(0, 0.5), Band(3, 3.5), TimeWindow(0, 0.3), Samples([0.1, 0.2, 1, 2])]
)
def test_the_model_stays_sane_outside_the_weighted_range(weight):
    model = random_model(0, 14)
    result, omega = passivate(*model, weight=weight, tol=0.05), np.geomspace(1e-2, 1e4, 2000)
    assert result.floored
    assert "The bound is for models whose" in result.message
    assert (
        np.abs(response(matrices(result), 1j * omega)).max() < 10 * np.abs(response(model, 1j * omega)).max()
    )
    assert worst_slack(matrices(result)) > -1e-12


def test_a_dc_value_that_is_not_passive_cannot_be_kept():
    with pytest.raises(ModelError, match="DC value is itself not passive"):
        passivate(-1, 1, -2, 1, preserve_dc=True)
    with pytest.raises(ModelError, match="DC value is itself not passive"):
        passivate(-1, 1, 2, kind="scattering", preserve_dc=True)


@pytest.mark.parametrize("m", [1, 2])
def test_a_dc_value_on_the_boundary_is_kept(m):
    A, B, C, D = random_model(0, 6, m, d=0)
    x = la.solve(A, B)
    result = passivate(A, B, C - C @ x @ la.pinv(x), D, preserve_dc=True)
    assert_allclose(result.C @ x, 0, atol=1e-13)
    assert worst_slack(matrices(result)) > -1e-12


def test_no_model_is_returned_when_the_constraints_leave_none():
    """With as many states as ports the DC value fixes C, and this C is not passive."""
    with pytest.raises(ModelError, match="preserve_dc"):
        passivate(-np.eye(2), np.eye(2), [[1, 1], [-1, 1]], preserve_dc=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Band(2, 1), "first end < second end"),
        (lambda: TimeWindow(-1, 1), "0 ≤"),
        (lambda: Band(0, np.nan), "first end"),
        (lambda: Filter(np.eye(2), [1], [1, 1]), "do not fit"),
        (lambda: Filter(1, 1, 1), "stable"),
        (lambda: Filter(-1, [[1, 1]], [[1], [1]]), "1 outputs"),
        (lambda: Filter(-1, 1, 0), "zero"),
        (lambda: Samples([]), "non-empty"),
        (lambda: Samples([1, 2], [1, 2, 3]), "shape"),
        (lambda: Samples([1, 2], np.ones((2, 2, 2))), "values are 2 × 2"),
        (lambda: Samples([1, 2], [1, np.nan]), "NaN"),
        (lambda: Samples([1, 2], weights=[1, -1]), "negative"),
        (lambda: Gramian([[1, 2], [0, 1]]), "symmetric"),
        (lambda: Gramian(np.diag([1, -1])), "semidefinite"),
        (lambda: Gramian(np.eye(5)), "2 × 2"),
    ],
)
def test_bad_weights(make, message):
    with pytest.raises(ModelError, match=message):
        passivate(*toy(), weight=make())
