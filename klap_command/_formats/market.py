"""Sets of Matrix Market files, one for each matrix: model.A, model.B, ... or model.A.mtx, also compressed."""

import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .entries import Entry, FileError, Listing
from .text import decoded, read_bytes

BANNER = "%%matrixmarket"
ALONE = "It is one Matrix Market matrix. Name the files of a model NAME.A, NAME.B and so on."
# A file with one of these names, spelled like the given one, belongs to the set whatever is in it.
MATRIX_NAMES = {*"abcdegjkmnpqrs", "cp", "cv"}
# The banner lies within this many bytes.
HEAD = 4096


def is_market(start: str) -> bool:
    return start.lstrip().lower().startswith(BANNER)


def market_entries(path: Path) -> Listing:
    """List the matrices of the set that this file belongs to, from the files beside it."""
    own = _naming(path.name)
    if own is None:
        raise FileError(ALONE)
    members: dict[str, list[tuple[Path, re.Match[str]]]] = {}
    for other in sorted(path.parent.iterdir()):
        naming = _naming(other.name)
        if naming and naming["set"].lower() == own["set"].lower() and other.is_file():
            name = naming["name"].lower()
            is_alike = (naming["suffix"], naming["name"].islower()) == (own["suffix"], own["name"].islower())
            if (name in MATRIX_NAMES and is_alike) or is_market(decoded(read_bytes(other, HEAD))):
                members.setdefault(name, []).append((other, naming))
    if len(members) < 2:
        raise FileError(ALONE)
    # A file such as model.Ar names the set of that model, and not of the model.A beside it.
    if (tail := own["name"].lower()[1:]) and {f"a{tail}", f"b{tail}"} <= members.keys():
        members = {name: files for name, files in members.items() if name[1:] == tail}
    for name, files in members.items():
        alike = [
            file for file, naming in files if (naming["set"], naming["suffix"]) == (own["set"], own["suffix"])
        ]
        if len(files) > 1 and len(alike) != 1:
            raise FileError(f"{files[0][0].name} and {files[1][0].name} are the same matrix. Remove one.")
        yield _entry(alike[0] if alike else files[0][0], name.capitalize())


def _naming(name: str) -> re.Match[str] | None:
    """Split a file name such as model.A.mtx into the groups set, name and suffix.

    The suffixes are taken off first, so that they are not taken for the matrix's name.
    """
    stem = re.sub(r"(?i)(\.mtx|\.mm)?(\.gz)?$", "", name, count=1)
    start = max(stem.rfind(separator) for separator in "._-") + 1
    return re.fullmatch(rf"(?is)(?P<set>.{{{start}}})(?P<name>[a-z][a-z0-9]*)(?P<suffix>\..*|)", name)


def _entry(path: Path, name: str) -> Entry:
    lines = [line.strip() for line in decoded(read_bytes(path)).lower().split("\n") if line.strip()]
    banner = lines[0].split() if lines else []
    if len(banner) != 5 or banner[:2] != [BANNER, "matrix"]:
        raise FileError(
            f"{path.name} belongs to this Matrix Market set by its name, but has no valid banner."
        )
    if banner[3] == "pattern":
        raise FileError(f"{path.name} is a Matrix Market pattern, which has no values.")
    rows = [line for line in lines if not line.startswith("%")]
    sizes = [int(size) for size in rows[0].split()]
    return Entry(
        "", name, tuple(sizes[:2]), partial(_load, path, banner, sizes, rows[1:]), banner[2] == "coordinate"
    )


def _load(path: Path, banner: list[str], sizes: list[int], rows: list[str]) -> Any:
    """The matrix from a file's banner, sizes and lines of numbers.

    SciPy stops at a character that it does not know and keeps the digits before it, so all are tested.
    """
    n, m = sizes[:2]
    is_sparse = banner[2] == "coordinate"
    stored = {"general": n * m, "skew-symmetric": n * (n - 1) // 2}.get(banner[4], n * (n + 1) // 2)
    field = "complex" if banner[3] == "complex" else "real"
    index_columns = 2 if is_sparse else 0
    value_columns = 2 if field == "complex" else 1
    shape = sizes[2] if is_sparse else stored, index_columns + value_columns
    try:
        table = np.array(" ".join(rows).replace("d", "e").split(), float).reshape(shape)
    except ValueError as error:
        raise FileError(
            f"{path.name} is damaged or cut short: its numbers do not fit its header ({error})."
        ) from None
    indices = table[:, :index_columns]
    if (indices != np.round(indices)).any() or (banner[4] != "general" and n != m):
        raise FileError(f"{path.name} is damaged: its indices or sizes do not fit its banner.")
    if not n * m:
        return np.zeros((n, m))
    clean = io.BytesIO()
    header = f"%%MatrixMarket matrix {banner[2]} {field} {banner[4]}\n{' '.join(map(str, sizes))}"
    np.savetxt(clean, table, fmt="%.17g", header=header, comments="")
    clean.seek(0)
    return scipy.io.mmread(clean, spmatrix=False)
