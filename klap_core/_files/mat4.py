"""MATLAB's .mat files of version 4."""

import io
import struct
from functools import partial
from typing import Any, BinaryIO

import scipy.io

from .entries import Entry, Listing

# The bytes of each type of number.
LEVEL4_BYTES = (8, 4, 4, 2, 2, 1)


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
        load = partial(_load, file, position, size, name)
        if kind % 10 == 2:
            yield Entry("", name, scipy.io.whosmat(_part(file, position, size))[0][1], load, True)
        elif kind % 10 == 0:
            yield Entry("", name, (rows, columns), load)
        position += size


def _part(file: BinaryIO, start: int, length: int) -> io.BytesIO:
    file.seek(start)
    return io.BytesIO(file.read(length))


def _load(file: BinaryIO, start: int, length: int, name: str) -> Any:
    return scipy.io.loadmat(_part(file, start, length), spmatrix=False)[name]
