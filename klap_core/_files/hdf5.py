"""MATLAB's .mat files of version 7.3."""

from functools import partial
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from .entries import (
    DEEPEST,
    MODEL_CLASSES,
    NUMERIC_CLASSES,
    Entry,
    FileError,
    Listing,
    Sealed,
    other_object,
)


def hdf5_entries(group: Any, scope: str) -> Listing:
    """Version 7.3: HDF5, with arrays transposed and their MATLAB class in an attribute."""
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        path = f"{scope}.{name}".lstrip(".")
        class_name = node.attrs.get("MATLAB_class", "double" if isinstance(node, h5py.Dataset) else "struct")
        class_name = class_name.decode() if isinstance(class_name, bytes) else class_name
        if class_name == "struct":
            if isinstance(node, h5py.Group) and path.count(".") < DEEPEST:
                yield from hdf5_entries(node, path)
        elif class_name in MODEL_CLASSES:
            yield Sealed(path.partition(".")[0], path, class_name)
        elif class_name not in NUMERIC_CLASSES:
            if class_name not in ("char", "cell", "string", "function_handle"):
                yield other_object(path, class_name)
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
