"""What a format's reader lists: each array's name and declared shape, with its data loaded on demand.

`entries_in` lists the arrays inside structs, cells and objects, as SciPy and mat-io load them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from klap_core import ModelError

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
UNREAD_MODEL_CLASSES = (
    *("sparss", "mechss", "frd", "genss", "genfrd", "uss", "ufrd", "lpvss", "ltvss"),
    *("pid", "pid2", "pidstd", "pidstd2"),
    *("idss", "idtf", "idpoly", "idproc", "idfrd", "idgrey", "rational", "rfmodel.rational"),
)
# The only text that bears on a model, and its values in seconds.
TIME_UNIT = "TimeUnit"
TIME_UNITS = {
    **{f"{prefix}seconds": 1e-3**k for k, prefix in enumerate(("", "milli", "micro", "nano"))},
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "weeks": 604_800,
    "months": 2_629_800,
    "years": 31_557_600,
}
# Structs are searched to this depth.
DEEPEST = 6
# The fields of a transfer function, which hold a cell with one vector for each entry.
VECTOR_CELLS = ("num", "den", "z", "p")
# The classes in which model objects keep their data.
INNER_CLASSES = ("lti", "ltipack.ssdata", "ltipack.tfdata", "ltipack.zpkdata")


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
        return joined(self.scope, self.name)


@dataclass(frozen=True)
class Unreadable:
    """Something that might be the model, and why it is not read."""

    why: str
    model: str = ""  # its path, if its class shows that it is a model


@dataclass(frozen=True)
class Sealed:
    """A model object in MATLAB's own encoding, somewhere in this variable."""

    variable: str
    path: str
    class_name: str


Listing = Iterator[Entry | Unreadable | Sealed]


def joined(scope: str, name: str) -> str:
    """The path of a name in a scope, such as sys.A, or A at the top of the file."""
    return f"{scope}.{name}".lstrip(".")


def object_at(variable: str, path: str, class_name: str) -> Sealed | Unreadable:
    """How an object in MATLAB's own encoding is listed: to be opened later if its class is a model's."""
    if class_name in MODEL_CLASSES:
        return Sealed(variable, path, class_name)
    return _other_object(path, class_name)


def _other_object(path: str, class_name: str) -> Unreadable:
    return Unreadable(
        f"{path} is a MATLAB {class_name} object, which is not read. If it is a model, {SAVE_MATRICES}",
        path if class_name in UNREAD_MODEL_CLASSES else "",
    )


def entries_in(value: Any, scope: str, name: str, owner: str = "") -> Listing:
    """List the numeric arrays in a loaded value, which has this name in this scope.

    `owner` is the class of the model object that the value is part of, if any.
    """
    path = joined(scope, name)
    class_name = str(getattr(value, "classname", None) or "")
    if name.rstrip("_") == TIME_UNIT and np.asarray(value).dtype.kind in "UT" and np.size(value):
        unit = str(np.ravel(value)[0]).strip().lower()
        yield Entry(scope, TIME_UNIT, (1, 1), partial(_seconds, unit), False, owner)
    elif scipy.sparse.issparse(value):
        yield Entry(scope, name, value.shape, lambda: value, True, owner)
    elif isinstance(value, scipy.io.matlab.MatlabOpaque):
        yield _opaque(value, path)
    elif class_name and class_name not in MODEL_CLASSES + INNER_CLASSES:
        yield _other_object(path, class_name)
    elif path.count(".") > DEEPEST:
        return
    elif isinstance(getattr(value, "properties", None), dict):
        # The data of a model object count as its own fields.
        inside = scope if name == "Data_" else path
        for field, inner in value.properties.items():
            yield from entries_in(inner, inside, field, owner or class_name)
    elif isinstance(value, np.ndarray):
        yield from _in_array(value, scope, name, owner or class_name)


def _seconds(unit: str) -> Any:
    if unit not in TIME_UNITS:
        raise FileError(f"The model's TimeUnit, {unit}, is not known. Change it to seconds with chgTimeUnit.")
    return np.array([[TIME_UNITS[unit]]], float)


def _in_array(array: Any, scope: str, name: str, owner: str) -> Listing:
    """List a numeric array itself, or the elements of a struct array as name(k) and of a cell as name{k}."""
    if array.dtype.kind in "biufc":
        yield Entry(scope, name, array.shape, lambda: array, False, owner)
    elif array.dtype.kind == "O" and array.size and name.lower() in VECTOR_CELLS and array.ndim == 2:
        yield Entry(scope, name, array.shape, partial(_vectors, array), False, owner)
    elif array.dtype.kind == "O" or array.dtype.names:
        is_struct = bool(array.dtype.names or owner)
        brackets = "({})" if is_struct else "{{{}}}"
        for index, element in enumerate(np.asarray(array).ravel(order="F")):
            one = name if array.size == 1 and is_struct else name + brackets.format(index + 1)
            if array.dtype.names:
                for field in array.dtype.names:
                    yield from entries_in(element[field], joined(scope, one), field, owner)
            elif one.count("{") < DEEPEST:
                yield from entries_in(element, scope, one, owner)


def _vectors(cell: Any) -> list[list[Any]]:
    """The rows of a cell of polynomials or roots, as flat arrays. Octave wraps each in an object."""
    return [
        [np.ravel(v[v.dtype.names[0]].item() if v.dtype.names else v) for v in map(np.asarray, row)]
        for row in cell
    ]


def _opaque(opaque: Any, path: str) -> Sealed | Unreadable:
    """List an object that SciPy could not decode. Its class is the last text among its fields."""
    words = [
        word.decode("ascii", "replace") if isinstance(word, bytes) else word
        for word in opaque.ravel()[0].item()
    ]
    class_name = next((word for word in reversed(words) if isinstance(word, str)), "")
    variable = path.replace("(", ".").replace("{", ".").partition(".")[0]
    return object_at(variable, path, class_name)
