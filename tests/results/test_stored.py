"""Results that users pickled with the first release keep opening."""

import pickle
from pathlib import Path

import pytest
from support.models import toy

from klap_core import PassivationResult, PassivityReport, check_passivity, passivate


def test_the_first_format_opens_whole():
    result, report = pickle.loads((Path(__file__).parents[1] / "stored/format_1.pickle").read_bytes())
    assert result.error == pytest.approx(0.35708956, rel=1e-3)
    assert report.worst == pytest.approx(-0.34099, abs=1e-5)
    for stored, fresh in ((result, passivate(*toy())), (report, check_passivity(*toy()))):
        assert isinstance(stored, PassivationResult | PassivityReport)
        assert all(hasattr(stored, name) for name in vars(fresh))
        assert str(stored)
        assert stored.plot()


def test_pickles_name_only_public_classes():
    for value in (passivate(*toy()), check_passivity(*toy())):
        assert b"klap_core." not in pickle.dumps(value)
