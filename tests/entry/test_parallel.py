"""Many models at once on existing engines, and the caller's BLAS threads."""

import multiprocessing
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
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = blas_threads()
        assert [result.error for result in pool.map(passivate, *zip(*MODELS, strict=True))] == SERIAL
        assert blas_threads() == before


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
