"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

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
