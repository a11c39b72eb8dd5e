"""Model files for the tests of the command and of the readers."""

from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

from klap_command._variables.search import read_model
from klap_core._models.model import validated
from klap_core._models.polynomial import expanded

from .models import random_model

OCTAVE = Path(__file__).parents[1] / "files" / "octave"
A, B, C, D = random_model(0, 3, 2, d=0)
CLEAN = {"A": A, "B": B, "C": C, "D": D}


def save_v73(path, variables):
    """The layout of MATLAB's save -v7.3."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, class_name = group.create_group(name), "struct"
            for key, item in value.items():
                put(node, key, item)
        elif scipy.sparse.issparse(value):
            node, class_name, value = group.create_group(name), "double", value.tocsc()
            node.attrs["MATLAB_sparse"], node["jc"] = np.uint64(value.shape[0]), value.indptr.astype("u8")
            if value.nnz:
                node["data"], node["ir"] = value.data, value.indices.astype("u8")
        elif isinstance(value, str):
            node, class_name = group.create_dataset(name, data=np.array([[*map(ord, value)]], "u2").T), "char"
        elif not np.size(value):
            node, class_name = group.create_dataset(name, data=np.zeros(2, "u8")), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            data = np.atleast_2d(value).T
            data = (
                np.rec.fromarrays([data.real, data.imag], names="real,imag")
                if np.iscomplexobj(data)
                else data
            )
            node, class_name = group.create_dataset(name, data=data), "double"
        node.attrs["MATLAB_class"] = np.bytes_(class_name)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_npz(path, variables):
    with open(path, "wb") as file:
        np.savez(file, **variables)


SAVERS = {
    "v4": lambda path, variables: scipy.io.savemat(path, variables, format="4"),
    "v6": scipy.io.savemat,
    "v7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v7.3": save_v73,
    "npz": save_npz,
}


def refused(outcome, *phrases):
    code, out, err = outcome
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert all(phrase in err for phrase in phrases), err


def assert_reads(path, transfer, dt=0, **choice):
    """The file holds the model with this transfer function. Returns what was read."""
    stored = read_model(Path(path), choice.get("variable"), 5000, None, choice.get("ignore", ()))
    model = validated(*stored.matrices, stored.dt, 5000).dense(5000)
    assert stored.dt == dt
    for s in (0.3j, 0.5 + 2j, 7j):
        assert_allclose(transfer_of(*expanded(model))(s), transfer(s), 1e-9, 1e-12)
    return stored


def transfer_of(A, B, C, D=0, E=None):
    return lambda s: C @ np.linalg.solve(s * (np.eye(len(A)) if E is None else E) - A, B) + D
