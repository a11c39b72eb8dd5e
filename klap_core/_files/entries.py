"""What a format's reader lists: each array's name and declared shape, with its data loaded on demand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from .._errors import ModelError

SAVE_MATRICES = (
    "save its matrices: [A, B, C, D, E, Ts] = dssdata(sys); save('model.mat', 'A', 'B', 'C', 'D', 'E', 'Ts')"
)
NUMERIC_CLASSES = {
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)),
}
# Structs are searched to this depth.
DEEPEST = 4


class FileError(ModelError):
    """The file cannot be used. The message is one line that says what to do."""


@dataclass(frozen=True)
class Entry:
    scope: str  # the struct that holds it, or "" at the top
    name: str
    shape: tuple[int, ...]
    load: Callable[[], Any]
    sparse: bool = False

    @property
    def path(self) -> str:
        return f"{self.scope}.{self.name}".lstrip(".")


@dataclass(frozen=True)
class Unreadable:
    """Something that might be the model, and why it is not read."""

    why: str


Listing = Iterator[Entry | Unreadable]
