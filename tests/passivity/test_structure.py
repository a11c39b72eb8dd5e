"""Models that are passive by structure, at any size."""

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel

import klap_pymor
from klap_command._cli.main import main
from klap_core import ModelError, PortHamiltonian, check_passivity, passivate


@pytest.fixture
def no_decomposition(monkeypatch):
    monkeypatch.setattr(
        "klap_core._decomposition.split.deflate", lambda pencil: pytest.fail("it was decomposed")
    )


def chain(n, free=False):
    links = sp.eye_array(n) - sp.eye_array(n, k=-1)
    links = sp.csr_array(links)[int(free) :]
    return sp.csc_array(links.T @ sp.diags_array(np.linspace(1, 3, links.shape[0])) @ links)


def second_order(n, free=False, damping=1e-3):
    K, B = chain(n, free), np.eye(n, 1, 1 - n)
    return SecondOrderModel.from_matrices(
        sp.diags_array(np.linspace(1, 2, n)).tocsc(), damping * K, K, B, 0 * B.T, B.T.copy()
    )


def nodal(n):
    """An RC line behind a voltage source, with signs as they come and rounding in E."""
    source = sp.csc_array(np.eye(n, 1))
    A = sp.block_array([[-chain(n), source], [-source.T, None]])
    E = sp.block_diag([1e-12 * (chain(n, free=True) + 1e-15 * sp.eye_array(n, k=1)), [[0]]])
    signs, B = sp.diags_array(np.random.default_rng(0).choice([-1.0, 1], n + 1)), np.eye(n + 1, 1, -n)
    return LTIModel.from_matrices(sp.csc_array(signs @ A), signs @ B, 3 * B.T, E=sp.csc_array(signs @ E))


def port_hamiltonian(n):
    J, R = sp.eye_array(n, k=1) - sp.eye_array(n, k=-1), sp.diags_array(np.arange(n) % 2.0)
    return PHLTIModel.from_matrices(J.tocsc(), R.tocsc(), np.eye(n, 2), Q=chain(n))


@pytest.mark.parametrize("n", [6, 30_000])
@pytest.mark.parametrize("make", [second_order, nodal, port_hamiltonian])
def test_structure_needs_no_decomposition_and_keeps_sparsity(no_decomposition, make, n):
    reductor = klap_pymor.KLAPReductor(make(n))
    assert "structure" in klap_pymor.check_passivity(reductor.fom).reason
    passive, ph = reductor.reduce(), reductor.to_ph()
    assert reductor.result.error == 0
    assert passive.A.sparse == ph.R.sparse == (n > 5000)
    values = [model.transfer_function.eval_tf(0.7j) for model in (reductor.fom, passive, ph)]
    assert_allclose(values[1:], [values[0]] * 2, rtol=1e-9)


@pytest.mark.parametrize(
    "model", [second_order(5, free=True), msd_example(10, 2, as_lti=True), msd_example(10, 2)]
)
def test_the_storage_function_and_the_form_come_with_it(no_decomposition, model):
    reductor = klap_pymor.KLAPReductor(model)
    ph, r = reductor.to_ph(), reductor.result
    A, B = (M if r.E is None else la.solve(r.E, M) for M in (r.A, r.B))
    assert la.eigvalsh(r.X)[0] > -1e-14
    assert la.eigvalsh(A.T @ r.X + r.X @ A)[-1] < 1e-14
    assert_allclose(B.T @ r.X, r.C, atol=1e-15)
    assert la.eigvalsh(ph.E.matrix)[0] > 1e-3
    assert_allclose(ph.transfer_function.eval_tf(1j), model.transfer_function.eval_tf(1j))


@pytest.mark.parametrize("n", [6, 30_000])
def test_structure_does_not_excuse_negative_damping(n):
    model = second_order(n, damping=-1e-9)
    if n > 5000:
        with pytest.raises(ModelError, match="reduce the model first"):
            klap_pymor.check_passivity(model)
    else:
        assert "unstable" in klap_pymor.check_passivity(model).reason


@pytest.mark.parametrize("as_matrix", [np.array, sp.csr_array])
def test_near_misses_are_not_passive(as_matrix):
    A, B = -np.eye(2), np.eye(2)
    assert check_passivity(as_matrix(A), B, B, 0, as_matrix([[1, 1], [1, 1.0]]))
    assert not check_passivity(as_matrix(A), B, B, 0, as_matrix([[1, 1 + 1e-9], [1 + 1e-9, 1]]))
    assert not check_passivity(as_matrix(A), B, B, 0, as_matrix([[1, 1e-3], [0, 1]]))
    assert not check_passivity(as_matrix(A), B, np.diag([1, -1e-9]))
    assert not check_passivity(as_matrix([[-1, 2.001], [0, -1]]), B, B)


def test_the_figures_of_a_report_are_computed_when_they_are_wanted():
    report = pickle.loads(pickle.dumps(check_passivity(-1, 1, 1, 1.5)))
    assert "structure" in report.reason
    assert (report.worst, report.worst_omega) == (3, np.inf)
    large = check_passivity(-sp.eye_array(9), np.ones(9), np.ones(9), max_order=5)
    assert large
    assert np.isnan(large.worst)
    with pytest.raises(ModelError, match="too large"):
        large.plot()


def test_a_small_sparse_model_comes_back_dense():
    result = passivate(-sp.eye_array(3), np.ones(3), np.ones(3))
    assert isinstance(result.A, np.ndarray)
    assert isinstance(result.X, np.ndarray)


def test_the_command_checks_a_large_sparse_file(tmp_path, capsys):
    scipy.io.savemat(tmp_path / "line.mat", {"A": -chain(9000), "B": np.eye(9000, 1)})
    assert main(["check", str(tmp_path / "line.mat")]) == 0
    assert "structure" in capsys.readouterr().out


def test_a_port_hamiltonian_term_may_be_tiny():
    assert check_passivity(PortHamiltonian(J=[[0]], R=[[1]], G=[[1]], P=[[1e-117]], S=[[1]]))


def test_the_terms_of_a_port_hamiltonian_form_are_never_broadcast():
    J = [[0, 1], [-1, 0]]
    result = passivate(PortHamiltonian(J, 2, [[1], [0]], P=[0, 0.1], S=1))
    assert np.array_equal(result.A, [[-2, 1], [-1, -2]])
    assert np.array_equal(result.B, [[1], [-0.1]])
    with pytest.raises(ModelError, match="P must have shape"):
        passivate(PortHamiltonian(J, 2, np.eye(2), P=[0, 0.1]))
