"""MATLAB's .mat files of version 5 to 7."""

import io
import zlib
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO

import scipy.io

from .._linalg.memory import require
from .elements import CELL, CHAR, COMPRESSED, FUNCTION, OBJECT, OPAQUE, SPARSE, STRUCT, Elements
from .entries import MODEL_CLASSES, NUMERIC_CLASSES, Entry, Listing, Sealed, Unreadable, other_object
from .values import entries_in

HEADER = 128
# A variable's name and shape lie within this many of its first bytes.
HEAD = 1 << 18


@dataclass(frozen=True)
class _Variable:
    file: BinaryIO
    header: bytes
    start: int

    def elements(self, data: bytes) -> Elements:
        return Elements(data, "<" if self.header.endswith(b"IM") else ">")

    def stored(self, most: int) -> bytes:
        self.file.seek(self.start)
        return self.file.read(most)

    @property
    def tag(self) -> tuple[int, ...]:
        """Its code and its length."""
        return self.elements(self.stored(8)).words(2)

    def unpacked(self, most: int) -> bytes:
        code, length = self.tag
        if code != COMPRESSED:
            return self.stored(min(most, 8 + length))
        return zlib.decompressobj().decompress(self.stored(min(2 * most + HEAD, 8 + length))[8:], most)

    def checked(self, size: int) -> tuple[bytes, int]:
        """All of it, to its checksum; and its true length."""
        require(4 * size, "Reading a variable of the file")
        data = self.unpacked(size + HEAD)
        return data, self.elements(data).pass_array()

    def loaded(self, name: str, data: bytes) -> Any:
        return scipy.io.loadmat(io.BytesIO(self.header + data), spmatrix=False, variable_names=[name])[name]

    def load(self, name: str, size: int) -> Any:
        return self.loaded(name, self.checked(size)[0])


def level5_entries(file: BinaryIO, max_order: int) -> Listing:
    """SciPy sees one variable at a time, and none that is too large."""
    header = file.read(HEADER)
    end = file.seek(0, io.SEEK_END)
    if len(header) < HEADER:
        raise EOFError("the header is incomplete")
    position = HEADER
    while position < end:
        variable = _Variable(file, header, position)
        code, length = variable.tag
        items, true_length = _entries(variable, max_order)
        position += 8 + length if code == COMPRESSED or true_length is None else true_length
        if position > end:
            raise EOFError("it ends inside a variable")
        yield from items


def _entries(variable: _Variable, max_order: int) -> tuple[list[Entry | Unreadable | Sealed], int | None]:
    """Also the variable's length, if it had to be read through."""
    head = variable.unpacked(HEAD)
    elements = variable.elements(head)
    _, size, _, _, flags, _ = elements.words(6)
    array_class = flags & 0xFF
    if array_class == OPAQUE:
        name, _, class_name = (elements.text() for _ in range(3))
        is_model = class_name in MODEL_CLASSES
        return [Sealed(name, name, class_name) if is_model else other_object(name, class_name)], None
    if array_class == FUNCTION:
        return [], None
    if array_class == CHAR:
        return [], variable.checked(size)[1] if size < HEAD else None
    name, shape, class_name = scipy.io.whosmat(io.BytesIO(variable.header + head[: 8 + size]))[0]
    if name.startswith("__"):  # the store of MATLAB's objects
        return [], None
    if array_class not in (CELL, STRUCT, OBJECT):
        entry = Entry("", name, shape, partial(variable.load, name, size), array_class == SPARSE)
        return [entry] if class_name in NUMERIC_CLASSES else [], None
    # A struct declares only its total size. A complex model of the largest order fits in this.
    if size > 40 * max_order**2 + HEAD:
        why = f"is too large for {max_order} states: reduce the model first, or raise max_order"
        return [Unreadable(f"The {class_name} {name} {why}.")], None
    data, length = variable.checked(size)
    try:
        value = variable.loaded(name, data)
    except (ValueError, TypeError) as error:  # its frame is sound, so it may only be beyond SciPy
        why = f"cannot be opened ({error}). If it is the model, save its matrices alone"
        return [Unreadable(f"The {class_name} {name} {why}.")], length
    return list(entries_in(value, "", name)), length
