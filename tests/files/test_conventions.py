"""What a file's variables mean: each file is read as its maker meant it, or refused."""

import cProfile
import pstats
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support.files import CLEAN, SAVERS, A, B, C, D, assert_reads, refused, transfer_of

from klap_command._variables.search import read_model

E = np.diag([1.0, 2, 3])
PLAIN = transfer_of(A, B, C, D)
M, V, K = np.diag([1.0, 2]), np.array([[0.3, -0.1], [-0.1, 0.2]]), np.array([[3.0, -1], [-1, 2]])
F = np.array([[1.0], [0.5]])
J, R = A - A.T, A @ A.T


def mechanical(Cp=0 * F.T, Cv=0 * F.T, damping=V, feedthrough=0):
    return lambda s: (Cp + s * Cv) @ np.linalg.solve(s * s * M + s * damping + K, F) + feedthrough


FIRST_ORDER = {
    "A": np.block([[0 * M, np.eye(2)], [-np.linalg.solve(M, K), -np.linalg.solve(M, V)]]),
    "B": np.r_[0 * F, np.linalg.solve(M, F)],
    "C": np.c_[0 * F.T, F.T],
}
SLOPE = np.array([[2.0, 1], [1, -3]])
READ = {
    "a mass matrix": ({**CLEAN, "M": E}, transfer_of(A, B, C, D, E), 0),
    "a count m": ({**CLEAN, "m": 2, "n": 3}, PLAIN, 0),
    "Ts beside the struct": ({"sys": CLEAN, "Ts": 0.1}, PLAIN, 0.1),
    "Ts in the struct comes first": ({"sys": {**CLEAN, "Ts": 0.0}, "dt": 0.1}, PLAIN, 0),
    "no delay": ({**CLEAN, "InputDelay": np.zeros(2)}, PLAIN, 0),
    "D is the damping": ({**FIRST_ORDER, "M": M, "D": V, "K": K}, mechanical(Cv=F.T), 0),
    "SER": ({"SER": {**CLEAN, "E": SLOPE}}, lambda s: PLAIN(s) + s * SLOPE, 0),
    "velocities": ({"M": M, "D": V, "K": K, "B": F, "Cv": F.T}, mechanical(Cv=F.T), 0),
    "positions": ({"M": M, "K": K, "B": F, "Cp": F.T}, mechanical(Cp=F.T, damping=0), 0),
    "damping C": ({"M": M, "C": V, "K": K, "B": F, "Cv": F.T}, mechanical(Cv=F.T), 0),
    "pyMOR's names": (
        {"M": M, "E": V, "K": K, "B": F, "Cp": F.T, "Cv": 2 * F.T, "D": 3.0},
        mechanical(F.T, 2 * F.T, V, 3),
        0,
    ),
    "J, R, G": ({"J": J, "R": R, "G": B, "N": 3}, transfer_of(J - R, B, B.T), 0),
    "all of a port-Hamiltonian form": (
        {"J": J, "R": R, "G": B, "P": C.T, "S": M, "N": J[:2, :2], "E": E, "Q": E @ E},
        transfer_of((J - R) @ E @ E, B - C.T, (B.T + C) @ E @ E, M - J[:2, :2], E),
        0,
    ),
    "num and den": ({"num": [1.0, 9], "den": [1.0, 2, 9]}, lambda s: (s + 9) / (s * s + 2 * s + 9), 0),
    "J, R, B": ({"J": J, "R": R, "B": B}, transfer_of(J - R, B, B.T), 0),
    "no losses": ({"J": J, "R": 0, "G": B}, transfer_of(J, B, B.T), 0),
    "G and P as rows": (
        {"J": J, "R": R, "G": B.T[0], "P": C[0]},
        transfer_of(J - R, B[:, :1] - C.T[:, :1], B.T[:1] + C[:1]),
        0,
    ),
    "only a reduced model": ({f"{name}r": M for name, M in CLEAN.items()}, PLAIN, 0),
    "a filter's a and b": ({**CLEAN, "a": np.eye(5), "filter": {"a": [1, 0.5], "b": [1, 1]}}, PLAIN, 0),
    "a curve of delays": ({**CLEAN, "group_delay": np.ones(9)}, PLAIN, 0),
    "a period and an offset": ({**CLEAN, "Ts": [0.1, 0]}, PLAIN, 0.1),
    "an empty C": ({"A": A, "B": B, "C": np.zeros((0, 0))}, transfer_of(A, B, B.T), 0),
    "one model twice": ({**CLEAN, "sys": {**CLEAN, "B": 2 * B, "C": C / 2}}, PLAIN, 0),
}
DOUBTFUL = {
    "a delay": ({**CLEAN, "InputDelay": [0, 0.1]}, "InputDelay"),
    "a delay beside the struct": ({"sys": CLEAN, "ioDelay": 0.1}, "ioDelay"),
    "two mass matrices": ({**CLEAN, "M": E, "E": 2 * E}, "M may be the mass matrix"),
    "two sample times": ({**CLEAN, "Ts": 0.1, "dt": 0.2}, "Ts = 0.1 and dt = 0.2"),
    "damping or feedthrough": (
        {"A": FIRST_ORDER["A"], "B": np.r_[0 * M, M], "C": np.c_[0 * M, M], "M": M, "D": V, "K": K},
        "D may be the feedthrough",
    ),
    "positions or velocities": ({"M": M, "D": V, "K": K, "B": F, "C": F.T}, "Cp or Cv"),
    "another name for C": ({"A": A, "B": B, "Cr": C}, "Cr could be the model's output"),
    "a time step": ({"M": M, "K": K, "B": F, "Cv": F.T, "dt": 0.1}, "--dt 0"),
    "B beside G": ({"J": J, "R": R, "G": B, "B": 2 * B}, "B could be"),
    "z or 1/z": ({"num": [1.0], "den": [1.0, 0.5], "Ts": 1.0}, "1/z"),
    "another name for the damping": ({"M": M, "K": K, "B": F, "Cv": F.T, "Damp": V}, "Damp could be"),
    "Rayleigh damping": ({"M": M, "K": K, "B": F, "Cv": F.T, "alpha": 0.1}, "alpha could be"),
    "D beside the struct": ({"sys": {"A": A, "B": B, "C": C}, "D": -M}, "D could be"),
    "M beside J": ({"J": J, "R": R, "G": B, "M": E}, "M could be"),
    "a scalar S": ({"J": J, "R": R, "G": B, "S": -1}, "S could be"),
    "an M that is no mass": ({**CLEAN, "M": A}, "not symmetric and semidefinite"),
    "the Ts of another model": ({**CLEAN, "Ts": 0.1, "Ad": A, "Bd": B}, "or only of Ad"),
    "the E of lqr": ({**CLEAN, "E": np.ones((3, 1))}, "--ignore E"),
    "two conventions": ({**CLEAN, "J": J, "R": R, "G": B}, "2 models: A, J"),
}


@pytest.mark.parametrize("format", ["v7", "v7.3"])
@pytest.mark.parametrize("case", READ)
def test_it_is_read_as_meant(klap, format, case):
    variables, transfer, dt = READ[case]
    SAVERS[format]("in.mat", variables)
    stored = assert_reads("in.mat", transfer, dt)
    assert f"Read {stored.what}." in klap("check in.mat --no-indices")[1]


@pytest.mark.parametrize("case", DOUBTFUL)
def test_doubt_is_refused_and_named(klap, case):
    variables, phrase = DOUBTFUL[case]
    scipy.io.savemat("in.mat", variables)
    refused(klap("check in.mat"), phrase)


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("Ar", {"Ar": -2, "Br": 1, "Cr": 3}),
        ("a", {"a": -2, "b": 1, "c": 3}),
        ("num", {"num": 3, "den": [1, 2]}),
    ],
)
def test_a_model_beside_the_main_one_is_named_and_can_be_chosen(klap, name, other):
    scipy.io.savemat("in.mat", CLEAN | other)
    assert_reads("in.mat", PLAIN)
    assert f"also holds {name}," in klap("check in.mat")[2]
    assert_reads("in.mat", lambda s: 3 / (s + 2), variable=name)


def test_the_user_settles_a_doubt(klap):
    scipy.io.savemat("in.mat", DOUBTFUL["two mass matrices"][0])
    assert_reads("in.mat", transfer_of(A, B, C, D, E), ignore=["E"])
    assert_reads("in.mat", transfer_of(A, B, C, D, 2 * E), ignore=["M"])
    assert "from A, B, C, D, E" in klap("check in.mat --ignore M")[1]
    refused(klap("check in.mat --ignore X"), "no numeric variable X")


@pytest.mark.filterwarnings("ignore::klap_core.PassivationWarning")
def test_a_vector_fit_goes_back_as_it_came(klap):
    scipy.io.savemat("in.mat", READ["SER"][0])
    assert "coefficient of s" in klap("check in.mat")[1]
    assert klap("passivate in.mat -o out.mat")[0] == 0
    SER = scipy.io.loadmat("out.mat", simplify_cells=True)["SER"]
    values, vectors = np.linalg.eigh(SLOPE)
    assert_allclose(SER["E"], vectors * np.maximum(values, 0) @ vectors.T, atol=1e-9)
    assert_array_equal(SER["A"], A)
    assert klap("check out.mat")[0] == 0


def test_the_work_on_unrelated_variables_is_linear(klap):
    def calls(count):
        runs = np.array([(1.0, 2.0)] * count, [("a", object), ("x", object)])
        scipy.io.savemat("in.mat", {**CLEAN, "runs": runs})
        with cProfile.Profile() as profile:
            read_model(Path("in.mat"), None, 5000, None)
        return pstats.Stats(profile).total_calls

    assert calls(2000) < 11 * calls(200)


def test_a_missing_C_is_the_transpose_of_B(klap):
    scipy.io.savemat("in.mat", {"A": A, "B": B})
    code, _, err = klap("passivate in.mat -o out.mat")
    assert code == 0
    assert "transpose of B" in err
    assert_array_equal(scipy.io.loadmat("out.mat")["C"], B.T)


@pytest.mark.parametrize(("name", "value"), [("Ts", 0.1), ("dt", 2.0), ("Ts", -1.0)])
def test_the_sample_time_is_kept(klap, name, value):
    scipy.io.savemat("in.mat", {"A": 0.5, "B": 1, "C": 1, "D": 0, name: value})
    assert klap("passivate in.mat -o out.mat")[0] == 0
    assert scipy.io.loadmat("out.mat")[name] == value
    assert klap("check out.mat")[0] == 0
    assert "unstable" in klap("check out.mat --dt 0")[1]


@pytest.mark.parametrize("format", ["v7", "v7.3"])
def test_two_models(klap, format):
    SAVERS[format]("in.mat", {"fom": {**CLEAN, "C": B.T}, "rom": CLEAN})
    refused(klap("check in.mat"), "2 models: fom, rom", "--variable")
    refused(klap("check in.mat --variable x"), "no model named x")
    assert [klap(f"check in.mat --variable {name}")[0] for name in ("fom", "rom")] == [0, 1]
    SAVERS[format]("in.mat", {**CLEAN, "a": A, "b": B, "c": B.T})
    refused(klap("check in.mat"), "2 models: A, a")
