"""The units of the states and of the equations do not change the verdict on a model with a dense E."""

from itertools import product

import numpy as np
import pytest
import scipy.linalg as la
from support.models import basis

from klap_core import check_passivity

DAMPED = la.block_diag([[-0.2, 2], [-2, -0.2]], -0.5)
LOSSLESS = {"integrator": [[0.0]], "undamped pair": [[0, 3.0], [-3, 0]]}


def in_other_units(model, seed):
    """The model in dense coordinates, with its states and equations scaled by powers of two up to 2¹³."""
    A, B, C, D, E = model
    rng = np.random.default_rng(seed)
    U, V = (basis(rng, len(A), 10) for _ in range(2))
    rows, columns = (np.diag(2.0 ** rng.integers(-13, 14, len(A))) for _ in range(2))
    U, V = rows @ U, V @ columns
    return U @ A @ V, U @ B, C @ V, D, U @ E @ V


def with_a_lossless_pole(pole, index, dt, resistance):
    """A port that is passive exactly if its series resistance is not negative."""
    A = la.block_diag(DAMPED, LOSSLESS[pole])
    I = np.eye(len(A))
    B = np.ones((len(A), 1))
    C, D = B.T, np.array([[resistance]])
    if dt:
        M = la.inv(I - A)
        A, B, C, D = M @ (I + A), 2 * M @ B, C @ M, D + C @ M @ B
    if index:  # a chain of algebraic states, which adds 1/20 for index 1 and s/20 for index 2
        A = la.block_diag(A, np.eye(index))
        B = np.vstack([B, np.eye(index)[:, -1:]])
        C = np.hstack([C, -np.eye(1, index) / 20])
        D = D - 1 / 20 if index == 1 else D
    return A, B, C, D, la.block_diag(I, np.eye(index, k=1))


@pytest.mark.parametrize("pole", LOSSLESS)
@pytest.mark.parametrize(("index", "dt"), [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1)])
def test_a_lossless_pole_stays_lossless(pole, index, dt):
    for seed, resistance in product(range(5), (0.1, -0.1)):
        model = in_other_units(with_a_lossless_pole(pole, index, dt, resistance), seed)
        report = check_passivity(*model, dt=dt)
        assert report.passive == (resistance > 0)
        assert report.passive or len(report.bands)


@pytest.mark.parametrize("pole", [1e-8, 1e5, 1e8])
def test_an_unstable_pole_is_not_taken_for_noise(pole):
    A = la.block_diag(DAMPED, min(pole, 1))
    E = np.diag([1, 1, 1, min(1 / pole, 1)])
    model = A, np.ones((4, 1)), np.array([[1, 1, 1, 0.1]]), np.ones((1, 1)), E
    for seed in range(10):
        assert "unstable poles" in check_passivity(*in_other_units(model, seed)).reason
