"""Many models at once on existing engines, and the caller's BLAS threads."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from pymor.parallel.dummy import dummy_pool
from support.models import random_model, toy
from threadpoolctl import threadpool_info, threadpool_limits

from klap_core import ModelError, passivate

MODELS = [random_model(seed, 6) for seed in range(8)]
SERIAL = pytest.approx([passivate(*model).error for model in MODELS], rel=1e-9)


def blas_threads():
    # Solvers that other tests load bring a BLAS of their own, which the library neither uses nor limits.
    ours = [
        pool
        for pool in threadpool_info()
        if any(name in pool["filepath"] for name in ("numpy", "scipy", "slycot"))
    ]
    return {pool["num_threads"] for pool in ours if pool["user_api"] == "blas"}


def test_processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert [result.error for result in pool.map(passivate, *zip(*MODELS, strict=True))] == SERIAL
        with pytest.raises(ModelError, match="unstable"):
            pool.submit(passivate, 1, 1, 1).result()


def test_threads():
    with ThreadPoolExecutor(4) as pool:
        assert [result.error for result in pool.map(passivate, *zip(*MODELS, strict=True))] == SERIAL


OVERLAPPING_CALLS = """
import threading
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from klap_core import passivate

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

def call(entered, leave):
    passivate([[-1, 4], [-2, -1]], [1, 2], [1, 0], callback=lambda step: entered.set() or not leave.wait())

before = threads()
with ThreadPoolExecutor(2) as pool:
    for first_out in (0, 1):
        events = [(threading.Event(), threading.Event()) for _ in range(2)]
        calls = []
        for entered, leave in events:
            calls.append(pool.submit(call, entered, leave))
            entered.wait()
        for index in (first_out, 1 - first_out):
            events[index][1].set()
            calls[index].result()
        after = threads()
        with threadpool_limits(1):
            print(before, after == before, threads() == {1})
"""


def test_the_users_threads_come_back_and_their_limits_still_work():
    """In a process of its own: a limit that this one had set would keep the library from setting any."""
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", OVERLAPPING_CALLS]
    out = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=True, timeout=120
    ).stdout
    if out.startswith("{1}"):
        pytest.skip("BLAS has only one thread here")
    assert out == "{2} True True\n" * 2


def test_a_pymor_worker_pool():
    assert [result.error for result in dummy_pool.map(passivate, *zip(*MODELS, strict=True))] == SERIAL


def test_one_thread_inside_and_the_callers_setting_after_an_error():
    def fail(step):
        raise KeyError(blas_threads())

    with threadpool_limits(2):
        before = blas_threads()
        with pytest.raises(KeyError) as caught:
            passivate(*toy(), callback=fail)
        assert caught.value.args[0] <= {1}
        assert blas_threads() == before
