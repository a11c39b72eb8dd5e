"""Matrices as users bring them, and errors that name the cause."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from support.models import random_model, toy

from klap_core import Band, ModelError, PassivationWarning, check_passivity, passivate

# Whole numbers, which every storage format holds exactly.
A, B, C, D = map(np.round, toy(0))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        np.matrix,
        np.ndarray.tolist,
        *(lambda M, t=t: M.astype(t) for t in (int, np.int8, np.float32, complex, object)),
    ],
)
def test_storage_formats_give_the_same_result(convert):
    result = passivate(*map(convert, (A, B, C, D)))
    assert type(result.C) is np.ndarray
    assert result.C.dtype == float
    assert_array_equal(result.C, passivate(A, B, C, D).C)


@pytest.mark.parametrize(
    "model", [(A, [1, 2], [1, 0]), (A, B, C, 0), (A, B, C, [], []), (A, B, C, [0], np.eye(2))]
)
def test_short_forms(model):
    assert_array_equal(passivate(*model).C, passivate(A, B, C, D).C)


def test_a_scalar_D_acts_on_every_port():
    model = random_model(0)
    assert_array_equal(passivate(*model[:3], 0.3).C, passivate(*model[:3], 0.3 * np.eye(2)).C)


def test_no_states():
    assert passivate([], [], [], 2).error == 0
    with pytest.warns(PassivationWarning, match="D is not passive"):
        result = passivate([], [], [], np.diag([1, -1]))
    assert_array_equal(result.D, np.diag([1, 0]))
    assert (result.B.shape, result.C.shape, result.X.shape) == ((0, 2), (2, 0), (0, 0))
    assert passivate([], [], [], 3, dt=1, kind="scattering").error == pytest.approx(2, rel=1e-3)
    assert passivate([], [], [], -3, weight=Band(0, np.pi)).error == pytest.approx(3, rel=1e-3)


def test_an_input_that_drives_nothing():
    assert passivate(A, 0 * B, C).error == 0
    result = passivate(A, B * [1, 0], np.vstack([C, C]))
    assert result.error == pytest.approx(np.hypot(0.97072524, np.sqrt(2.5)), rel=1e-3)


@pytest.mark.parametrize("function", [passivate, check_passivity])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        ((A[:1], B, C), "A must be a square matrix"),
        ((A, B[:1], C), "B must have 2 rows"),
        ((A, B, C.T), "C must have 2 columns"),
        ((A, B, np.eye(2)), "not square: it has 1 inputs and 2 outputs"),
        ((A, B, C, np.eye(2)), "D must be square"),
        ((A, B, C, D, np.eye(3)), "E must have the shape of A"),
        ((A, B, [[1, np.nan]]), r"C has a NaN or infinite entry at index \(0, 1\)"),
        ((A, B, C, np.inf), "D has a NaN or infinite"),
        (([[1, 2], [3]], B, C), "rows differ"),
        (([], [], []), "no inputs"),
        ((A, B, 1e200 * C), "other units"),
    ],
)
def test_bad_matrices(function, model, message):
    with pytest.raises(ModelError, match=message):
        function(*model)


@pytest.mark.parametrize("bad", ["A", None, {"A": 1}, object()])
def test_the_wrong_type_of_object(bad):
    with pytest.raises(TypeError, match="A must be an array"):
        passivate(bad, B, C)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"kind": "s"}, ValueError),
        ({"method": "fast"}, ValueError),
        ({"unstable": "ignore"}, ValueError),
        ({"tol": 0}, ValueError),
        ({"tol": "small"}, TypeError),
        ({"margin": -1}, ValueError),
        ({"margin": np.nan}, ValueError),
        ({"maxiter": 0}, ValueError),
        ({"max_order": None}, ValueError),
        ({"dt": -1}, ValueError),
        ({"dt": "1"}, TypeError),
        ({"L0": [1, 2, 3]}, ValueError),
        ({"weight": (0, 2)}, TypeError),
        ({"preserve_dc": "no"}, TypeError),
        ({"callback": 1}, TypeError),
    ],
)
def test_bad_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        passivate(A, B, C, **options)


@pytest.mark.parametrize("function", [passivate, check_passivity])
def test_a_huge_model_is_refused_before_it_is_made_dense(function):
    n = 1_000_000  # dense, A would take 8 TB
    with pytest.raises(ModelError, match="reduce the model first"):
        function(-scipy.sparse.eye_array(n), np.ones(n), -np.ones(n))
    with pytest.raises(ModelError, match="max_order=1"):
        function(A, B, C, max_order=1)
