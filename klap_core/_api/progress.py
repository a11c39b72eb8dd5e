"""The progress bar, and the ways in which a user stops a search."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._results.results import HistoryRecord
from .options import Options, ReduceOptions

# Unless it is asked for, the bar appears only once a run has taken this many seconds.
DELAY = 2.0


class Progress:
    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def show(self, status: str, steps: int = 0) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(steps)


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Progress]:
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield Progress()
        return
    from tqdm import tqdm

    layout = "KLAP: {n} steps [{elapsed}{postfix}]"
    with tqdm(
        bar_format=layout, delay=0 if wanted else DELAY, miniters=0, mininterval=0.05, leave=bool(wanted)
    ) as bar:
        yield Progress(bar)


def deadline_of(options: Options | ReduceOptions) -> float:
    """On the clock of time.monotonic."""
    return time.monotonic() + (math.inf if options["time_limit"] is None else options["time_limit"])


def remaining(deadline: float) -> float:
    return max(deadline - time.monotonic(), 0.0)


def interruption(record: HistoryRecord, options: Options | ReduceOptions, deadline: float) -> str:
    """Hands the record to the callback, and tells why the search must stop here, if it must."""
    if (callback := options["callback"]) and callback(record):
        return "the callback asked to stop"
    if record.iteration == options["maxiter"]:
        return f"maxiter={options['maxiter']} was reached"
    if time.monotonic() > deadline:
        return f"time_limit={options['time_limit']:g} was reached"
    return ""
