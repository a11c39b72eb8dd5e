"""What users pickled with an earlier release keeps opening.

The files in tests/stored were written by those releases, so they are never written again.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.files import transfer_of
from support.models import toy

from klap_core import (
    Band,
    Filter,
    Gramian,
    PassivationResult,
    PassivityReport,
    PoleResidue,
    PortHamiltonian,
    Rational,
    Samples,
    TimeWindow,
    check_passivity,
    passivate,
    passivity_indices,
    reduce_passive,
)

RESULTS = ["result", "result of a fit", "result of a descriptor", "result by structure", "result of a ratio"]
# The error that both releases reach on the toy model in each stored weight's norm.
ERRORS = {
    "Band": 0.220117,
    "TimeWindow": 0.352841,
    "Filter": 0.147682,
    "Samples": 0.025448,
    "Gramian": 0.335227,
}


def opened(name):
    return pickle.loads((Path(__file__).parents[1] / "stored" / f"{name}.pickle").read_bytes())


def is_whole(stored, fresh):
    return type(stored) is type(fresh) and all(hasattr(stored, name) for name in vars(fresh))


@pytest.fixture(scope="module")
def fresh():
    """One of each public class, made now."""
    samples = Samples([1.0, 2.0], [1.0, -1.0])
    values = [
        *(passivate(*toy()), reduce_passive(*toy(), order=1)),
        *(check_passivity(*toy()), passivity_indices(*toy())),
        *(Band(0, 1), TimeWindow(0, 1), Filter(-1, 1, 1), samples, Gramian(1)),
        *(PoleResidue([-1], [1]), PortHamiltonian(0, 1, 1), Rational([[[1]]], [[[1, 1]]])),
    ]
    return {type(value): value for value in values}


def test_the_first_format_opens_whole():
    result, report = opened("format_1")
    assert result.error == pytest.approx(0.35708956, rel=1e-3)
    assert report.worst == pytest.approx(-0.34099, abs=1e-5)
    for stored, fresh in ((result, passivate(*toy())), (report, check_passivity(*toy()))):
        assert isinstance(stored, PassivationResult | PassivityReport)
        assert is_whole(stored, fresh)
        assert str(stored)
        assert stored.plot()


def test_the_second_format_opens_whole(fresh):
    stored = opened("format_2")
    assert {type(value) for value in stored.values()} == fresh.keys()
    for name, value in stored.items():
        assert is_whole(value, fresh[type(value)]), name
        assert str(value)


def test_the_third_format_opens_whole():
    stored = opened("format_3")
    assert all(str(value) and np.ravel(value.plot()).size for value in stored.values())
    assert_allclose(stored["fit"].fit.at(1.0).item(), 1 / (1 + 1j) + 0.5, rtol=1e-6)
    assert stored["parametric report"].mu["g"] == 0.5
    for name in ("fit", "reduction with E", "peak"):
        result = stored[name]
        assert check_passivity(result.A, result.B, result.C, result.D, result.E)
        assert result.X.shape == result.A.shape


@pytest.mark.parametrize("name", [*RESULTS, "reduction"])
def test_a_stored_result_is_usable(name, fresh):
    result = opened("format_2")[name]
    matrices = result.A, result.B, result.C, result.D, getattr(result, "E", None)
    assert check_passivity(*matrices)
    assert all(is_whole(step, fresh[PassivationResult].history[0]) for step in result.history)
    assert result.plot()
    ph = result.to_ph()
    same = transfer_of(ph.J - ph.R, ph.G - ph.P, (ph.G + ph.P).T, ph.S - ph.N, ph.E)
    assert_allclose(same(2j), transfer_of(*matrices)(2j), rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "worst"), [("report", -0.34099), ("report by structure", 0), ("report of data", -0.33207)]
)
def test_a_stored_report_is_usable(name, worst):
    report = opened("format_2")[name]
    assert report.worst == pytest.approx(worst, abs=1e-5)
    assert bool(report) == (worst == 0)
    assert report.plot()


def test_stored_indices_keep_their_values():
    indices = opened("format_2")["indices"]
    assert (indices.input, indices.output) == pytest.approx((-0.170495, -0.706716), abs=1e-6)


@pytest.mark.parametrize("file", ["format_1_weights", "format_2"])
@pytest.mark.parametrize("name", ERRORS)
def test_a_stored_weight_gives_its_norm(file, name, fresh):
    weight = opened(file)[name]
    assert is_whole(weight, fresh[type(weight)])
    assert str(weight)
    assert passivate(*toy(), weight=weight).error == pytest.approx(ERRORS[name], rel=2e-3)


def test_stored_forms_take_stored_and_new_results():
    stored = opened("format_2")
    fit, ratio = stored["PoleResidue"], stored["Rational"]
    for result in (stored["result of a fit"], passivate(fit)):
        assert check_passivity(fit.updated(result))
    for result in (stored["result of a ratio"], passivate(*ratio.realisation())):
        num, den = ratio.updated(result)
        assert den[0][0].tolist() == [1, 2, 5]
        assert check_passivity(*Rational(num, den).realisation())
    assert passivate(stored["PortHamiltonian"]).error == 0


def test_pickles_name_only_public_classes(fresh):
    for value in (*fresh.values(), *opened("format_2").values()):
        assert b"klap_core." not in pickle.dumps(value)


def test_a_ratio_comes_back_from_its_pickle():
    ratio = Rational([[[1, 0, 1, -1]]], [[[1, 20, 500]]])
    again = pickle.loads(pickle.dumps(ratio))
    assert all(map(np.array_equal, ratio.realisation(), again.realisation()))
