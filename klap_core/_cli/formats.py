"""What a .npz or .mat file holds: each array's name and declared shape, with its data loaded on demand."""

import io
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io
import scipy.sparse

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
# Codes and sizes of the MAT-file format, level 5.
MAT_HEADER, MAT_COMPRESSED, MAT_STRUCT, MAT_OBJECTS = 128, 15, 2, (3, 17)
# A variable's name and shape lie within this many of its first bytes.
HEAD = 1 << 18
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


@contextmanager
def contents(path: Path, max_order: int) -> Iterator[list[Entry | Unreadable]]:
    """The file's numeric arrays, whatever its name says. They can be loaded inside the block."""
    with path.open("rb") as file:
        start = file.read(520)
        file.seek(0)
        try:
            if start.startswith(b"PK"):
                with zipfile.ZipFile(file) as archive:
                    yield list(_npz(archive))
            elif start.startswith(b"MATLAB 7.3") or start[512:].startswith(b"\x89HDF"):
                with h5py.File(file, "r") as root:
                    yield list(_hdf5(root, ""))
            elif start.startswith(b"MATLAB") or start[126:128] in (b"IM", b"MI"):
                yield list(_level5(file, max_order))
            elif len(start) > 20 and 0 in start[:4] and not start.startswith((b"\x1f\x8b", b"\xff\xfe")):
                yield _level4(file)
            else:
                raise FileError(_foreign(start))
        except (ModelError, MemoryError):
            raise
        except Exception as error:  # each library has its own ways to fail on a damaged file
            raise FileError(f"The file is damaged or cut short ({error}). Save or copy it again.") from None


def _foreign(start: bytes) -> str:
    if not start:
        return "The file is empty. Save or copy it again."
    if (
        start.startswith((b"Octave-", b"\x89HDF", b"\x1f\x8b"))
        or b"# name:" in start
        or b"Created by Octave" in start
    ):
        return "The file is in one of Octave's own formats. Save it again with: save -v7 model.mat A B C D"
    return (
        "The file is neither .mat nor .npz, or it is cut short. "
        "Write it with MATLAB's save, Octave's save -v7 or numpy.savez. "
        "Touchstone data need a fit first; see klap_skrf."
    )


def _npz(archive: zipfile.ZipFile) -> Listing:
    def load(member: str) -> Any:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(member) as stream:
            old = np.lib.format.read_magic(stream) == (1, 0)
            shape, _, dtype = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )(stream)
        scope, _, name = member.removesuffix(".npy").rpartition("/")
        if dtype.kind in "biufc":
            yield Entry(scope, name, shape, partial(load, member))
        elif dtype.hasobject:
            why = (
                f"{name} is a pickled Python object, which is never loaded. "
                "Save dense arrays, and leave out what is None."
            )
            yield Unreadable(why)
            yield Entry(scope, name, (), partial(_refuse, why))


def _refuse(why: str) -> None:
    raise FileError(why)


def _load(file: BinaryIO, name: str) -> Any:
    file.seek(0)
    return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]


def _level4(file: BinaryIO) -> list[Entry | Unreadable]:
    variables = scipy.io.whosmat(file)
    if file.tell() > file.seek(0, io.SEEK_END):
        raise EOFError("it ends inside a variable")
    return [
        Entry("", name, shape, partial(_load, file, name), kind == "sparse")
        for name, shape, kind in variables
    ]


def _level5(file: BinaryIO, max_order: int) -> Listing:
    """Reads only the variables' frames, so that SciPy sees one at a time and none that is too large."""
    header, end = file.read(MAT_HEADER), file.seek(0, io.SEEK_END)
    if len(header) < MAT_HEADER:
        raise EOFError("the header is incomplete")
    two_words, position = ("<II" if header.endswith(b"IM") else ">II"), MAT_HEADER

    def alone(start: int, length: int) -> io.BytesIO:
        file.seek(start)
        return io.BytesIO(header + file.read(length))

    def load(start: int, length: int, name: str) -> Any:
        return _load(alone(start, length), name)

    while position < end:
        head = alone(position, HEAD).getvalue()[MAT_HEADER:]
        code, length = struct.unpack_from(two_words, head)
        start, position = position, position + 8 + length
        if position > end:
            raise EOFError("it ends inside a variable")
        head = (
            zlib.decompressobj().decompress(head[8:], HEAD) if code == MAT_COMPRESSED else head[: 8 + length]
        )
        size, array_class = (
            struct.unpack_from(two_words, head)[1],
            struct.unpack_from(two_words, head, 16)[0] & 0xFF,
        )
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


def _hdf5(group: Any, scope: str) -> Listing:
    """Version 7.3: HDF5, with arrays transposed and their MATLAB class in an attribute."""
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node, path = group[name], f"{scope}.{name}".lstrip(".")
        class_name = node.attrs.get("MATLAB_class", "double" if isinstance(node, h5py.Dataset) else "struct")
        class_name = class_name.decode() if isinstance(class_name, bytes) else class_name
        if class_name == "struct":
            if isinstance(node, h5py.Group) and path.count(".") < DEEPEST:
                yield from _hdf5(node, path)
        elif class_name not in NUMERIC_CLASSES:
            if class_name not in ("char", "cell", "string"):
                yield Unreadable(
                    f"{path} is a MATLAB {class_name} object, which only MATLAB can open; {SAVE_MATRICES}"
                )
        elif "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            yield Entry(scope, name, shape, partial(_hdf5_sparse, node, shape), sparse=True)
        elif node.attrs.get("MATLAB_empty"):
            shape = (int(node[0]), int(node[1]))
            yield Entry(scope, name, shape, partial(np.zeros, shape))
        elif node.dtype.kind != "O":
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
