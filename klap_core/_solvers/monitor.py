"""Following any search: its history, its progress bar, and the ways in which a user stops it."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

# Unless it is asked for, the bar appears only once a run has taken this many seconds.
DELAY = 2.0
# The last sweep, the check and the last check take up to this many times as long as setting the task, which
# has one sweep. That time is kept back from a time limit, but never more than this share of it.
FINISHING = 4
FINISHING_SHARE = 0.5


@dataclass(frozen=True)
class HistoryRecord:
    """One step of the optimiser, as `callback` receives it."""

    __module__ = "klap_core"

    iteration: int
    """Counted from 1."""
    stage: str
    """``"Newton"``, ``"multipliers"``, ``"interior"``, ``"start"``, ``"L-BFGS"``, ``"restart"``,
    ``"descent"`` or ``"fit"``."""
    error: float
    """The error of this step's model."""
    lower_bound: float
    """The best lower bound so far. If the norm is regularised, it is for models like this step's."""
    passive: bool
    """Whether the optimiser holds this step's model to be passive. Only the one returned is verified."""


@dataclass
class Monitor:
    """A search records each step here, and ends once `interrupted` has a reason. The clock starts with it."""

    maxiter: int | None = None
    time_limit: float | None = None
    callback: Callable[[HistoryRecord], object] | None = None
    started: float = field(default_factory=lambda: time.monotonic())
    history: list[HistoryRecord] = field(default_factory=list)
    interrupted: str = ""
    reserve: float = 0.0  # the seconds of the limit that are kept back for verifying the model
    _last_step: float | None = None  # when it was recorded
    _bar: Any = None

    @property
    def deadline(self) -> float:
        """When the search must end, on the clock of time.monotonic."""
        return math.inf if self.time_limit is None else self.started + self.time_limit - self.reserve

    def keep_time_to_verify(self) -> None:
        """Set the reserve. The time so far must have gone into decomposing the model and sweeping it."""
        if self.time_limit is not None:
            elapsed = time.monotonic() - self.started
            self.reserve = min(FINISHING * elapsed, FINISHING_SHARE * self.time_limit)

    def inner(self) -> "Monitor":
        """A silent monitor with the same deadline, for a search that is one step of this one."""
        return Monitor(time_limit=self.time_limit, started=self.started, reserve=self.reserve)

    def record(self, stage: str, error: float, lower_bound: float = 0.0, passive: bool = True) -> None:
        record = HistoryRecord(len(self.history) + 1, stage, error, lower_bound, passive)
        self.history.append(record)
        bound = f", bound {lower_bound:.5g}" if lower_bound else ""
        self.show(f"{stage}, error {error:.5g}{bound}", steps=1)
        now = time.monotonic()
        # The next step is taken to be as long as this one.
        next_end = now if self._last_step is None else 2 * now - self._last_step
        self._last_step = now
        if self.callback and self.callback(record):
            self.interrupted = "the callback asked to stop"
        elif record.iteration == self.maxiter:
            self.interrupted = f"maxiter={self.maxiter} was reached"
        elif next_end > self.deadline:
            self.interrupted = f"time_limit={self.time_limit:g} was reached"

    def show(self, status: str, steps: int = 0) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(steps)

    @contextmanager
    def progress_bar(self, wanted: bool | None) -> Iterator[None]:
        """With None, there is a bar only on a long run, at a terminal or in a notebook."""
        is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if not (is_watched if wanted is None else wanted):
            yield
            return
        from tqdm import tqdm

        layout = "KLAP: {n} steps [{elapsed}{postfix}]"
        delay = 0 if wanted else DELAY
        with tqdm(
            bar_format=layout, delay=delay, miniters=0, mininterval=0.05, leave=bool(wanted)
        ) as self._bar:
            yield
