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
# The objects that are models. A descriptor model is an ss too.
MODEL_CLASSES = ("ss", "tf", "zpk")
# Structs are searched to this depth.
DEEPEST = 6


class FileError(ModelError):
    """The file cannot be used. The message is one line that says what to do."""


@dataclass(frozen=True, eq=False)
class Entry:
    scope: str  # the struct or object that holds it, or "" at the top
    name: str
    shape: tuple[int, ...]
    load: Callable[[], Any]
    sparse: bool = False
    owner: str = ""  # the class of that object

    @property
    def path(self) -> str:
        return f"{self.scope}.{self.name}".lstrip(".")


@dataclass(frozen=True)
class Unreadable:
    """Something that might be the model, and why it is not read."""

    why: str


@dataclass(frozen=True)
class Sealed:
    """A model object in MATLAB's own encoding, somewhere in this variable."""

    variable: str
    path: str
    class_name: str


Listing = Iterator[Entry | Unreadable | Sealed]


def other_object(path: str, class_name: str) -> Unreadable:
    return Unreadable(
        f"{path} is a MATLAB {class_name} object, which is not read. If it is a model, {SAVE_MATRICES}"
    )
