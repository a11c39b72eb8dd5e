"""MATLAB's .mat files of version 4 to 7."""

import io
import struct
import zlib
from functools import partial
from typing import Any, BinaryIO

import scipy.io
import scipy.sparse

from .entries import DEEPEST, NUMERIC_CLASSES, SAVE_MATRICES, Entry, Listing, Unreadable

# Codes and sizes of the MAT-file format, level 5.
MAT_HEADER = 128
MAT_COMPRESSED = 15
MAT_STRUCT = 2
MAT_OBJECTS = (3, 17)
# A variable's name and shape lie within this many of its first bytes.
HEAD = 1 << 18


def level4_entries(file: BinaryIO) -> list[Entry | Unreadable]:
    variables = scipy.io.whosmat(file)
    if file.tell() > file.seek(0, io.SEEK_END):
        raise EOFError("it ends inside a variable")
    return [
        Entry("", name, shape, partial(_load, file, name), kind == "sparse")
        for name, shape, kind in variables
    ]


def level5_entries(file: BinaryIO, max_order: int) -> Listing:
    """Reads only the variables' frames, so that SciPy sees one at a time and none that is too large."""
    header = file.read(MAT_HEADER)
    end = file.seek(0, io.SEEK_END)
    if len(header) < MAT_HEADER:
        raise EOFError("the header is incomplete")
    two_words = "<II" if header.endswith(b"IM") else ">II"
    position = MAT_HEADER

    def alone(start: int, length: int) -> io.BytesIO:
        file.seek(start)
        return io.BytesIO(header + file.read(length))

    def load(start: int, length: int, name: str) -> Any:
        return _load(alone(start, length), name)

    while position < end:
        head = alone(position, HEAD).getvalue()[MAT_HEADER:]
        code, length = struct.unpack_from(two_words, head)
        start = position
        position = position + 8 + length
        if position > end:
            raise EOFError("it ends inside a variable")
        head = (
            zlib.decompressobj().decompress(head[8:], HEAD) if code == MAT_COMPRESSED else head[: 8 + length]
        )
        size = struct.unpack_from(two_words, head)[1]
        array_class = struct.unpack_from(two_words, head, 16)[0] & 0xFF
        if array_class in MAT_OBJECTS:
            yield Unreadable(
                f"It holds a MATLAB object such as ss, which only MATLAB can open; {SAVE_MATRICES}"
            )
            continue
        name, shape, class_name = scipy.io.whosmat(io.BytesIO(header + head))[0]
        if class_name in NUMERIC_CLASSES:
            yield Entry("", name, shape, partial(load, start, 8 + length, name), class_name == "sparse")
        # A struct declares only its total size. A complex model of the largest order fits in this.
        elif array_class == MAT_STRUCT and size > 40 * max_order**2 + HEAD:
            yield Unreadable(
                f"The struct {name} is too large for {max_order} states: "
                "reduce the model first, or raise max_order."
            )
        elif array_class == MAT_STRUCT:
            yield from _fields(load(start, 8 + length, name), name)


def _load(file: BinaryIO, name: str) -> Any:
    file.seek(0)
    return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]


def _fields(structs: Any, path: str) -> Listing:
    for index, record in enumerate(structs.ravel(order="F")):
        scope = path if structs.size == 1 else f"{path}({index + 1})"
        for name in structs.dtype.names or ():
            value = record[name]
            if isinstance(value, scipy.io.matlab.MatlabOpaque):
                yield Unreadable(
                    f"{scope}.{name} is a MATLAB object, which only MATLAB can open; {SAVE_MATRICES}"
                )
            elif not hasattr(value, "dtype"):
                continue
            elif value.dtype.kind in "biufc":
                yield Entry(
                    scope, name, value.shape, partial(record.__getitem__, name), scipy.sparse.issparse(value)
                )
            elif value.dtype.names and scope.count(".") < DEEPEST:
                yield from _fields(value, f"{scope}.{name}")
