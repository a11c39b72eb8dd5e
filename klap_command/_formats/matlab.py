"""MATLAB's .mat files: versions 5 to 7, version 4, version 7.3, and the model objects in them."""

import io
import math
import struct
import warnings
import zlib
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from klap_core.adapters import require_bytes

from .entries import (
    DEEPEST,
    NUMERIC_CLASSES,
    SAVE_MATRICES,
    TIME_UNIT,
    Entry,
    FileError,
    Listing,
    Sealed,
    Unreadable,
    entries_in,
    joined,
    object_at,
)

HEADER = 128
# A variable's name and shape lie within this many of its first bytes.
HEAD = 1 << 18
# The codes of elements, and the classes of arrays.
NUMBERS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
ARRAY = 14
COMPRESSED = 15
CELL, STRUCT, OBJECT, CHAR, SPARSE = range(1, 6)
FUNCTION = 16
OPAQUE = 17
IS_COMPLEX = 0x800
# Blanks and structs without fields take no bytes, but memory once they are loaded.
MOST_EMPTY = 1 << 20
# The bytes of each type of number in version 4.
LEVEL4_BYTES = (8, 4, 4, 2, 2, 1)


class Elements:
    """The elements of one variable in a file of version 5 to 7, read on from the tag of its array.

    SciPy's reader crashes the process on some that are out of place, so it only gets what has passed here.
    `order` is the byte order, as `struct` writes it.
    """

    def __init__(self, data: bytes, order: str) -> None:
        self.data = memoryview(data)
        self.order = order
        self.position = 0

    def words(self, count: int) -> tuple[int, ...]:
        self.position += 4 * count
        return struct.unpack_from(f"{self.order}{count}I", self.data, self.position - 4 * count)

    def numbers(self) -> memoryview:
        """The bytes of the next element. A short one shares a word with its tag."""
        code, length = self.words(2)
        start, length = (self.position - 4, code >> 16) if code >> 16 else (self.position, length)
        if code & 0xFFFF not in NUMBERS or start + length > len(self.data):
            raise ValueError("an array lacks some of its numbers")
        self.position = start + length + -(start + length) % 8
        return self.data[start : start + length]

    def text(self) -> str:
        return bytes(self.numbers()).decode("ascii", "replace")

    def _integers(self) -> tuple[int, ...]:
        data = self.numbers()
        return struct.unpack_from(f"{self.order}{len(data) // 4}I", data)

    def pass_array(self) -> int:
        """Check one array and return where it ends.

        That comes from its contents, since Octave overstates the length of a short text.
        """
        code, length = self.words(2)
        declared_end = self.position + length
        if code != ARRAY:
            raise ValueError("a struct or a cell lacks some of its arrays")
        if not length:
            return self.position
        flags = self.words(4)[2]
        array_class = flags & 0xFF
        if array_class == OPAQUE:
            for _ in range(3):
                self.numbers()
            return self.pass_array()
        shape = self._integers()
        count = math.prod(shape)
        self.numbers()  # the name
        if not shape or (array_class < SPARSE and count > len(self.data) + MOST_EMPTY):
            raise ValueError("an array has a wrong shape")
        if array_class in (CELL, STRUCT, OBJECT, FUNCTION):
            for _ in range(1 if array_class == FUNCTION else count * self._fields(array_class)):
                self.pass_array()
            return self.position
        if array_class == SPARSE:
            self.numbers()  # the rows
            self.numbers()  # where each column starts
        self.numbers()
        if flags & IS_COMPLEX:
            self.numbers()
        while self.position + 8 <= declared_end:  # as in Octave's sparse logical arrays
            self.numbers()
        return self.position

    def _fields(self, array_class: int) -> int:
        """Pass the names of the fields, and return how many arrays each element has."""
        if array_class == CELL:
            return 1
        if array_class == OBJECT:
            self.numbers()  # the name of its class
        (width,) = self._integers()
        return len(self.numbers()) // width


@dataclass(frozen=True)
class _Variable:
    """The variable that starts at this byte of a file of version 5 to 7."""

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
        """Its first `most` bytes, uncompressed."""
        code, length = self.tag
        if code != COMPRESSED:
            return self.stored(min(most, 8 + length))
        return zlib.decompressobj().decompress(self.stored(min(2 * most + HEAD, 8 + length))[8:], most)

    def checked(self, size: int) -> tuple[bytes, int]:
        """Its uncompressed bytes, once `Elements` has passed them, and their true length."""
        require_bytes(4 * size, "Reading a variable of the file")
        data = self.unpacked(size + HEAD)
        return data, self.elements(data).pass_array()

    def loaded(self, name: str, data: bytes) -> Any:
        return scipy.io.loadmat(io.BytesIO(self.header + data), spmatrix=False, variable_names=[name])[name]

    def load(self, name: str, size: int) -> Any:
        return self.loaded(name, self.checked(size)[0])


def level5_entries(file: BinaryIO, max_order: int) -> Listing:
    """List a file of version 5 to 7. SciPy sees one variable at a time, and none that is too large."""
    header = file.read(HEADER)
    end = file.seek(0, io.SEEK_END)
    if len(header) < HEADER:
        raise EOFError("the header is incomplete")
    position = HEADER
    while position < end:
        variable = _Variable(file, header, position)
        code, length = variable.tag
        items, true_length = _level5_variable(variable, max_order)
        position += 8 + length if code == COMPRESSED or true_length is None else true_length
        if position > end:
            raise EOFError("it ends inside a variable")
        yield from items


def _level5_variable(
    variable: _Variable, max_order: int
) -> tuple[list[Entry | Unreadable | Sealed], int | None]:
    """The entries in one variable, and its true length if it had to be read through."""
    head = variable.unpacked(HEAD)
    elements = variable.elements(head)
    _, size, _, _, flags, _ = elements.words(6)
    array_class = flags & 0xFF
    if array_class == OPAQUE:
        name, _, class_name = (elements.text() for _ in range(3))
        return [object_at(name, name, class_name)], None
    if array_class == FUNCTION:
        return [], None
    if array_class == CHAR:
        if size >= HEAD:
            return [], None
        data, length = variable.checked(size)
        elements.numbers()  # the shape
        is_unit = elements.text() == TIME_UNIT
        return list(entries_in(variable.loaded(TIME_UNIT, data), "", TIME_UNIT)) if is_unit else [], length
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


def is_level4(start: bytes) -> bool:
    """Whether these bytes start with a header of version 4, which has no signature."""
    for order in "<>" if len(start) > 20 else "":
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", start)
        is_known = 0 <= kind < 2000 and kind % 1000 < 60 and kind % 10 < 3
        if is_known and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 256:
            return True
    return False


def level4_entries(file: BinaryIO) -> Listing:
    """List a file of version 4.

    Of two variables with one name the last counts, as in Octave. SciPy would take the first.
    """
    end = file.seek(0, io.SEEK_END)
    position = 0
    while position < end:
        file.seek(position)
        header = file.read(20 + 256)
        if not is_level4(header + b"\0"):
            raise ValueError("a variable has no valid header")
        order = "<" if 0 <= struct.unpack_from("<i", header)[0] < 1000 and header[16] else ">"
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", header)
        # A sparse matrix is a table, in which the imaginary parts are one more column.
        parts = 2 if imaginary and kind % 10 != 2 else 1
        size = 20 + length + rows * columns * parts * LEVEL4_BYTES[kind % 100 // 10]
        if position + size > end:
            raise EOFError("it ends inside a variable")
        name = header[20 : 20 + length].rstrip(b"\0").decode("latin-1")
        load = partial(_level4_load, file, position, size, name)
        if kind % 10 == 2:
            yield Entry("", name, scipy.io.whosmat(_part(file, position, size))[0][1], load, True)
        elif kind % 10 == 0:
            yield Entry("", name, (rows, columns), load)
        position += size


def _part(file: BinaryIO, start: int, length: int) -> io.BytesIO:
    file.seek(start)
    return io.BytesIO(file.read(length))


def _level4_load(file: BinaryIO, start: int, length: int, name: str) -> Any:
    return scipy.io.loadmat(_part(file, start, length), spmatrix=False)[name]


def hdf5_entries(group: Any, scope: str) -> Listing:
    """Version 7.3: HDF5, with arrays transposed and their MATLAB class in an attribute."""
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        path = joined(scope, name)
        class_name = node.attrs.get("MATLAB_class", "double" if isinstance(node, h5py.Dataset) else "struct")
        class_name = class_name.decode() if isinstance(class_name, bytes) else class_name
        if class_name == "struct":
            if isinstance(node, h5py.Group) and path.count(".") < DEEPEST:
                yield from hdf5_entries(node, path)
        elif class_name == "char" and name == TIME_UNIT and not node.attrs.get("MATLAB_empty"):
            yield from entries_in("".join(map(chr, _hdf5_dense(node).ravel())), scope, name)
        elif class_name not in NUMERIC_CLASSES:
            if class_name not in ("char", "cell", "string", "function_handle"):
                yield object_at(path.partition(".")[0], path, class_name)
        elif "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            yield Entry(scope, name, shape, partial(_hdf5_sparse, node, shape), sparse=True)
        elif node.attrs.get("MATLAB_empty"):
            shape = (int(node[0]), int(node[1])) if len(node) == 2 and not np.all(node[()]) else (0, 0)
            yield Entry(scope, name, shape, partial(np.zeros, shape))
        elif isinstance(node, h5py.Dataset) and node.dtype.kind != "O":
            yield Entry(scope, name, node.shape[::-1], partial(_hdf5_dense, node))


def _hdf5_dense(node: Any) -> Any:
    if node.external or node.is_virtual:
        raise FileError(
            f"{node.name} is stored in another file, which is not followed. Save the model again."
        )
    data = np.asarray(node[()])
    return (data["real"] + 1j * data["imag"] if data.dtype.names else data).T


def _hdf5_sparse(node: Any, shape: tuple[int, int]) -> Any:
    if "data" not in node:
        return scipy.sparse.csc_array(shape)
    data, rows, starts = (_hdf5_dense(node[name]).ravel() for name in ("data", "ir", "jc"))
    return scipy.sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)


def opened(path: Path, listing: list[Entry | Unreadable | Sealed]) -> list[Entry | Unreadable]:
    """The listing with the contents of its sealed ss, dss, tf and zpk objects, which mat-io decodes."""
    sealed = [item for item in listing if isinstance(item, Sealed)]
    rest = [item for item in listing if not isinstance(item, Sealed)]
    if not sealed:
        return rest
    what = f"{sealed[0].path} is a MATLAB {sealed[0].class_name} object"
    try:
        import matio
    except ImportError:
        way_out = f'pip install "klap-passivation[matlab]" (Python 3.11 or later), or {SAVE_MATRICES}'
        return [Unreadable(f"{what}, which needs mat-io: {way_out}", sealed[0].path), *rest]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about objects of other classes
            loaded = matio.load_from_mat(str(path), variable_names=sorted({item.variable for item in sealed}))
    except MemoryError:
        raise
    except Exception as error:  # the file may be sound, and only beyond mat-io
        return [
            Unreadable(
                f"{what} that mat-io cannot open ({error}). In MATLAB, {SAVE_MATRICES}", sealed[0].path
            ),
            *rest,
        ]
    inside = [
        item
        for name, value in loaded.items()
        for item in entries_in(value, "", name)
        if isinstance(item, Entry) and item.owner
    ]
    if not inside:
        return [Unreadable(f"{what} with no data in it. In MATLAB, {SAVE_MATRICES}", sealed[0].path), *rest]
    return [*inside, *rest]
