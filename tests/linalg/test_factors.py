"""Orders of elimination, sparse factors, and the iteration that recycles them."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu
from support.large import grid

from klap_core._linalg import direct, factors, ordering, pardiso
from klap_core._linalg.factors import Factoriser, Factors
from klap_core._linalg.recycling import Recycling


@pytest.mark.parametrize("density", [0.0, 0.01, 0.03, 0.3])
def test_the_fill_is_that_of_symbolic_elimination(density):
    rng = np.random.default_rng(0)
    pattern = rng.random((70, 70)) < density
    pattern, order = pattern | pattern.T, rng.permutation(70)
    filled = pattern[order][:, order]
    for k in range(70):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k + 1 :, k])
    assert ordering.fill(sp.csr_array(1.0 * pattern), order) == np.tril(filled, -1).sum()


@pytest.mark.parametrize("bodies", [1, 2])
def test_dissection_fills_a_solid_less_than_minimum_degree(bodies):
    block = sp.kron(grid(40, 13, 9)[0], np.ones((3, 3)))
    graph = sp.block_diag([block] * bodies + [sp.eye_array(150)], format="csr")
    order = ordering.dissection(graph)
    assert sorted(order) == list(range(graph.shape[0]))
    assert ordering.fill(graph, order) < ordering.fill(graph, ordering._minimum_degree(graph))


def test_dissection_takes_64_bit_indices():
    K = grid(18, 17, 16)[1]
    wide = sp.csr_array((K.data, K.indices.astype(np.int64), K.indptr.astype(np.int64)))
    assert np.array_equal(ordering.dissection(wide), ordering.dissection(K))


def test_superlu_takes_a_given_order():
    K, b = grid(5, 4, 3)[1], np.arange(60.0)[:, None] + 1
    K, order = K + 0.2 * sp.triu(K, 1), np.random.default_rng(0).permutation(60)
    solve, entries = direct.counted_solver(K, True, order)
    assert entries > direct.counted_solver(K, True)[1]
    assert_allclose(K @ solve(b, False), b)
    assert_allclose(K.T @ solve(b, True), b)


def test_a_plane_mesh_and_a_tree_keep_minimum_degree(monkeypatch):
    children = np.arange(1, 3000)
    tree = sp.csr_array((np.ones(2999), (children, (children - 1) // 3)), shape=(3000, 3000))
    monkeypatch.setattr(ordering, "THICK", 0)
    assert ordering.dissection(tree + sp.eye_array(3000)) is None
    monkeypatch.undo()
    monkeypatch.setattr(ordering, "fill", pytest.fail)
    assert ordering.dissection(grid(40, 40)[1]) is None


@pytest.mark.parametrize("s", [2.0, 3j])
@pytest.mark.parametrize("drift", [0, 0.3])
def test_pardiso_solves_each_type_of_matrix(monkeypatch, s, drift):
    pytest.importorskip("pypardiso")
    monkeypatch.setattr(factors, "MANY_ENTRIES", 0)
    monkeypatch.setattr(direct, "splu", pytest.fail)
    M, K = grid(6, 5, 4)
    K = K + drift * sp.triu(K, 1)
    P, b = K + s * M, s * np.random.default_rng(0).normal(size=(120, 2))
    solve = (found := Factoriser((K, M), True)(P)).solve
    assert found.worth > 0
    assert_allclose(P @ solve(b, False), b, atol=1e-11)
    assert_allclose(P.T @ solve(b, True), b, atol=1e-11)


@pytest.mark.parametrize(("gain", "falls_back"), [(1 + 1e-6, False), (2, True), (np.nan, True)])
def test_a_wrong_solution_is_refined_or_left_to_superlu(monkeypatch, gain, falls_back):
    class Inexact:
        entries = 0

        def __init__(self, M, _):
            self.solve = lambda b, _: gain * splu(M.tocsc()).solve(b)

    monkeypatch.setattr(factors, "MANY_ENTRIES", 0)
    monkeypatch.setattr(pardiso, "library", lambda: True)
    monkeypatch.setattr(pardiso, "Pardiso", Inexact)
    calls = []
    monkeypatch.setattr(direct, "splu", lambda *given, **more: calls.append(1) or splu(*given, **more))
    K, b = grid(5, 4, 3)[1], np.ones((60, 1))
    solve = Factoriser((K,), True)(K).solve
    for _ in range(2):
        assert_allclose(K @ solve(b, False), b, rtol=1e-12)
    assert len(calls) == falls_back


def recycled(monkeypatch, terms, points, worth):
    """Which points are served, each checked on both sides; and the number of real factorisations."""
    calls = []
    monkeypatch.setattr(
        Factoriser, "__call__", lambda _, M: calls.append(M) or Factors(direct.solver(M), worth)
    )
    b = np.eye(terms[0].shape[0], 1, -7)
    recycling = Recycling(Factoriser(terms, True), lambda _: None)
    solvers = recycling.solvers(np.array(points), lambda _: [(b, False), (b, True)])
    for s, solve in zip(points, solvers, strict=True):
        P = sum(s**k * term for k, term in enumerate(terms)).toarray()
        for transposed in (False, True) if solve else ():
            x = np.linalg.solve(P.T if transposed else P, b)
            assert np.linalg.norm(solve(b, transposed) - x) < 1e-10 * np.linalg.norm(x)
    return [solve is not None for solve in solvers], len(calls)


@pytest.mark.parametrize("drift", [0, 0.05])
def test_one_real_factorisation_serves_a_band(monkeypatch, drift):
    M, K = grid(12, 7, 5)
    dampers = sp.diags_array(np.random.default_rng(0).uniform(0, 0.01, 420))
    terms = K + drift * sp.triu(K, 1), dampers, M
    assert recycled(monkeypatch, terms, [1e-5j, 0.2j, 0.5j, 0.9j], 130) == ([True] * 4, 1)


def test_a_far_point_gets_a_real_factorisation_of_its_own(monkeypatch):
    M, K = grid(600)
    served, count = recycled(monkeypatch, (K, M), [1e-4j, 2e-4j, 1j], 40)
    assert (served, count) == ([True] * 3, 2)


def test_a_point_among_many_resonances_is_left_to_a_direct_solve(monkeypatch):
    M, K = grid(12, 7, 5)
    assert recycled(monkeypatch, (K, 1e-3 * M, M), [2.5j, 2.6j], 30) == ([False] * 2, 1)


def test_cheap_factors_are_not_recycled(monkeypatch):
    M, K = grid(12, 7, 5)
    assert recycled(monkeypatch, (K, M), [1e-9j], 10) == ([False], 1)


def test_the_point_zero_is_left_to_a_direct_solve(monkeypatch):
    M, K = grid(12, 7, 5)
    assert recycled(monkeypatch, (K, M), [0j, 0.2j], 130) == ([False, True], 1)
