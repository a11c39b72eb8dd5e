"""MATLAB's .mat files of version 4 to 7."""

import io
import struct
import zlib
from functools import partial
from typing import Any, BinaryIO

import scipy.io
import scipy.sparse

from .entries import (
    MODEL_CLASSES,
    NUMERIC_CLASSES,
    Entry,
    Listing,
    Sealed,
    Unreadable,
    other_object,
)
from .values import entries_in

# Codes and sizes of the MAT-file format, level 5.
MAT_HEADER = 128
MAT_COMPRESSED = 15
MAT_CONTAINERS = (1, 2, 3)  # cells, structs and Octave's objects
MAT_SPARSE = 5
MAT_FUNCTION = 16
MAT_OPAQUE = 17
# The bytes of each type of number in level 4.
LEVEL4_BYTES = (8, 4, 4, 2, 2, 1)
# A variable's name and shape lie within this many of its first bytes.
HEAD = 1 << 18


def is_level4(start: bytes) -> bool:
    """The format has no signature, so its first header must make sense."""
    for order in "<>" if len(start) > 20 else "":
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", start)
        is_known = 0 <= kind < 2000 and kind % 1000 < 60 and kind % 10 < 3
        if is_known and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 256:
            return True
    return False


def level4_entries(file: BinaryIO) -> Listing:
    """Of two variables with one name the last counts, as in Octave. SciPy would take the first."""
    end = file.seek(0, io.SEEK_END)
    position = 0
    while position < end:
        file.seek(position)
        header = file.read(20 + 256)
        if not is_level4(header + b"\0"):
            raise ValueError("a variable has no valid header")
        order = "<" if 0 <= struct.unpack_from("<i", header)[0] < 1000 and header[16] else ">"
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5i", header)
        size = (
            20
            + length
            + rows * columns * (1 + (imaginary and kind % 10 != 2)) * LEVEL4_BYTES[kind % 100 // 10]
        )
        if position + size > end:
            raise EOFError("it ends inside a variable")
        name = header[20 : 20 + length].rstrip(b"\0").decode("latin-1")
        load = partial(_load_part, file, b"", position, size, name)
        if kind % 10 == 2:
            yield Entry("", name, scipy.io.whosmat(_part(file, b"", position, size))[0][1], load, True)
        elif kind % 10 == 0:
            yield Entry("", name, (rows, columns), load)
        position += size


def level5_entries(file: BinaryIO, max_order: int) -> Listing:
    """Reads only the variables' frames, so that SciPy sees one at a time and none that is too large."""
    header = file.read(MAT_HEADER)
    end = file.seek(0, io.SEEK_END)
    if len(header) < MAT_HEADER:
        raise EOFError("the header is incomplete")
    two_words = "<II" if header.endswith(b"IM") else ">II"
    position = MAT_HEADER

    while position < end:
        head = _part(file, b"", position, HEAD).getvalue()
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
        if array_class == MAT_OPAQUE:
            name, _, class_name = _texts(head, two_words, 3)
            yield (
                Sealed(name, name, class_name)
                if class_name in MODEL_CLASSES
                else other_object(name, class_name)
            )
            continue
        if array_class == MAT_FUNCTION:
            continue
        name, shape, class_name = scipy.io.whosmat(io.BytesIO(header + head))[0]
        load = partial(_load_part, file, header, start, 8 + length, name)
        if name.startswith("__"):  # the store of MATLAB's objects
            continue
        if class_name in NUMERIC_CLASSES:
            yield Entry("", name, shape, load, array_class == MAT_SPARSE)
        # A struct declares only its total size. A complex model of the largest order fits in this.
        elif array_class in MAT_CONTAINERS and size > 40 * max_order**2 + HEAD:
            yield Unreadable(
                f"The {class_name} {name} is too large for {max_order} states: "
                "reduce the model first, or raise max_order."
            )
        elif array_class in MAT_CONTAINERS:
            yield from entries_in(load(), "", name)


def _texts(head: bytes, two_words: str, count: int) -> list[str]:
    """The strings that follow an array's flags. A short one shares a word with its tag."""
    texts = []
    position = 24
    for _ in range(count):
        code, length = struct.unpack_from(two_words, head, position)
        start, length = (position + 4, code >> 16) if code >> 16 else (position + 8, length)
        texts.append(head[start : start + length].decode("ascii", "replace"))
        position = start + length + -(start + length) % 8
    return texts


def _part(file: BinaryIO, header: bytes, start: int, length: int) -> io.BytesIO:
    file.seek(start)
    return io.BytesIO(header + file.read(length))


def _load_part(file: BinaryIO, header: bytes, start: int, length: int, name: str) -> Any:
    return scipy.io.loadmat(_part(file, header, start, length), spmatrix=False)[name]
