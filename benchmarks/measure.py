"""One entry on one task, in a process of its own with a time cap and a memory cap."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg as la
from threadpoolctl import threadpool_limits

from .entries import SUITES
from .tasks import Task

# A quick call is repeated this often, or until this many seconds are spent, and its best time counts.
REPEATS, BUDGET = 5, 3.0


@dataclass(frozen=True)
class Run:
    seconds: float | None = None
    megabytes: float | None = None
    value: Any = None
    failure: str = ""


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    best, spent = np.inf, 0.0
    for _ in range(REPEATS):
        start = time.perf_counter()
        value = call()
        elapsed = time.perf_counter() - start
        best, spent = min(best, elapsed), spent + elapsed
        if spent > BUDGET:
            break
    return best, value


@cache
def unit() -> float:
    """Seconds for one real Schur form of order 1000 on one thread."""
    matrix = np.random.default_rng(1).standard_normal((1000, 1000))
    with threadpool_limits(1):
        return timed(lambda: la.schur(matrix))[0]


def measure(task: Task, entry: str, optimum: float, cap: float, gigabytes: float) -> Run:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, task, entry, optimum, gigabytes))
    process.start()
    sender.close()
    try:
        ready = receiver.recv()  # imports are not on the clock
        # A call that ends just inside the budget is repeated once more.
        return ready or (
            receiver.recv() if receiver.poll(max(cap, 2 * BUDGET)) else Run(cap, failure="time cap")
        )
    except EOFError:
        return Run(failure="crashed or out of memory")
    finally:
        process.kill()
        process.join()


def _child(sender: Connection, task: Task, entry: str, optimum: float, gigabytes: float) -> None:
    warnings.simplefilter("ignore")
    try:
        call = SUITES[task.suite][entry](task, optimum)
        if sys.platform == "linux":
            resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 2**30),) * 2)
        sender.send(None)
        seconds, value = timed(call)
        sender.send(Run(seconds, peak_megabytes(), value))
    except MemoryError:
        sender.send(Run(failure="out of memory"))
    except NotImplementedError:
        sender.send(Run(failure="n/a"))
    except ImportError:
        sender.send(Run(failure="not installed"))
    except Exception as error:
        sender.send(Run(failure=f"raised {type(error).__name__}"))


def peak_megabytes() -> float:
    """Of the whole process. On Linux getrusage would count the parent's memory too."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
