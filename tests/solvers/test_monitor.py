"""The time limit, on a clock that the tests set."""

import time

import pytest

from klap_core._solvers.monitor import Monitor


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


@pytest.mark.parametrize(("setup", "deadline"), [(1, 16), (8, 10)])
def test_time_is_kept_back_for_verifying(clock, setup, deadline):
    monitor = Monitor(time_limit=20)
    clock[0] = setup
    monitor.keep_time_to_verify()
    assert monitor.deadline == monitor.inner().deadline == deadline


def test_a_step_that_would_not_end_in_time_is_not_begun(clock):
    monitor = Monitor(time_limit=20)
    while not monitor.interrupted:
        clock[0] += 6
        monitor.record("interior", 1.0)
    assert clock[0] == 18
