"""Anderson acceleration."""

import numpy as np

from klap_core._linalg.anderson import Anderson


def test_a_slow_linear_iteration_is_solved_in_a_few_steps():
    rates, b = np.repeat([0.9, 0.6, -0.5], 4), np.arange(1.0, 13)
    anderson, x = Anderson(12, 10), np.zeros(12)
    for _ in range(10):
        x = anderson.next(x, rates * x + b)
    assert np.abs(x - b / (1 - rates)).max() < 1e-3


def test_an_extrapolation_that_raises_the_residual_is_taken_back():
    anderson = Anderson(1, 5)
    x = anderson.next(np.array([0.0]), np.array([1.0]))
    x = anderson.next(x, np.array([1.9]))
    assert x > 9
    assert anderson.next(x, x - 5) == 1.9
