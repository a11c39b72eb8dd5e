"""NumPy's .npz files, which are never unpickled."""

import zipfile
from functools import partial
from typing import Any

import numpy as np

from .entries import Entry, FileError, Listing, Unreadable


def npz_entries(archive: zipfile.ZipFile) -> Listing:
    def load(member: str) -> Any:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    if archive.namelist() and not any(name.endswith(".npy") for name in archive.namelist()):
        yield Unreadable(
            "The file is a zip archive, as Simulink's and Office's are, with no NumPy arrays in it."
        )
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
