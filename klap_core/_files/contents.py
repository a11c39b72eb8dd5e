"""Which format a file has, whatever its name says."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from .._errors import ModelError
from .entries import Entry, FileError, Unreadable
from .hdf5 import hdf5_entries
from .mat import level4_entries, level5_entries
from .npz import npz_entries


@contextmanager
def contents(path: Path, max_order: int) -> Iterator[list[Entry | Unreadable]]:
    """The file's numeric arrays, whatever its name says. They can be loaded inside the block."""
    with path.open("rb") as file:
        start = file.read(520)
        file.seek(0)
        try:
            if start.startswith(b"PK"):
                with zipfile.ZipFile(file) as archive:
                    yield list(npz_entries(archive))
            elif start.startswith(b"MATLAB 7.3") or start[512:].startswith(b"\x89HDF"):
                with h5py.File(file, "r") as root:
                    yield list(hdf5_entries(root, ""))
            elif start.startswith(b"MATLAB") or start[126:128] in (b"IM", b"MI"):
                yield list(level5_entries(file, max_order))
            elif len(start) > 20 and 0 in start[:4] and not start.startswith((b"\x1f\x8b", b"\xff\xfe")):
                yield level4_entries(file)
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
