"""Each format, on files that its own library wrote where that can be installed."""

import codecs
import gzip
import json
import pickle
import shutil
import struct
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import skrf
from numpy.testing import assert_array_equal
from pymor.models.iosys import LTIModel
from skrf.vectorFitting import VectorFitting
from support.files import CLEAN, OCTAVE, SAVERS, A, B, C, D, assert_reads, refused, save_v73, transfer_of

from klap_core import passivate

VARIANTS = {
    "clean": CLEAN,
    "lower case": {name.lower(): M for name, M in CLEAN.items()},
    "mixed case": {"A": A, "b": B, "c": C, "d": D},
    "empty D and E": {**CLEAN, "D": np.zeros((0, 0)), "E": np.zeros((0, 0)), "Ts": 0.0},
    "extra variables": {**CLEAN, "t": np.zeros(9000), "note": "rom", "a": 1.0, "b": 2.0, "e": 2.718},
    "complex type": {**CLEAN, "A": A + 0j},
    "sparse": {name: scipy.sparse.csc_matrix(M) for name, M in CLEAN.items()},
    "struct": {"sys": {**CLEAN, "name": "rom"}, "options": {"tol": 1.0}},
    "nested struct": {"run": {"rom": {name.lower(): M for name, M in CLEAN.items()}}},
}
CANNOT = {("npz", "sparse"), *((format, v) for format in ("npz", "v4") for v in ("struct", "nested struct"))}


@pytest.mark.parametrize(
    ("format", "variant"), [(f, v) for f in SAVERS for v in VARIANTS if (f, v) not in CANNOT]
)
def test_every_variant_gives_the_same_result(klap, format, variant):
    SAVERS[format]("in.mat", VARIANTS[variant])
    assert klap("passivate in.mat -o out.npz")[0] == 0
    with np.load("out.npz") as out:
        assert sorted(out) == ["A", "B", "C", "D"]
        assert_array_equal(out["C"], passivate(A, B, C, D).C)


# The matrices of octave/write.m.
SAVED = (
    np.array([[-1, 4, 0], [-2, -1, 0], [0, 1, -3]]),
    np.array([[1, 0], [2, 1], [0, 1]]),
    np.array([[1, 0, 1], [0, -1, 2]]),
    np.array([[0.5, 0], [0.25, 0]]),
)
OBJECTS = {
    "ss": (transfer_of(*SAVED), 0),
    "dss": (transfer_of(*SAVED), 0),
    "sampled": (transfer_of(SAVED[0] / 5, *SAVED[1:]), 0.1),
    "tf": (lambda s: [[(s + 9) / (s * s + 2 * s + 9), 1 / (s + 3)], [2 * s / (s + 5), (s + 1) / (s + 2)]], 0),
    "gain": (lambda s: SAVED[3], 0),
}
OCTAVE_FILES = {
    **{name + suffix: model for name, model in OBJECTS.items() for suffix in (".txt", ".mat")},
    "struct.mat": OBJECTS["sampled"],
    **dict.fromkeys(["workspace.txt", "workspace6.mat", "workspace7.mat", "appended.mat"], OBJECTS["ss"]),
}


@pytest.mark.parametrize("name", OCTAVE_FILES)
def test_what_octave_wrote(name):
    assert_reads(OCTAVE / name, *OCTAVE_FILES[name])


def save_object(path, version, class_name, data_class, delay=0.0, **data):
    """With the layout in which MATLAB saves its models."""
    matio = pytest.importorskip("matio")
    opaque = matio.utils.matclass.MatlabOpaque
    delays = np.array([[(np.array([[delay]]), np.zeros((1, 1)))]], [("Input", "O"), ("Output", "O")])
    inner = opaque({"Ts": np.zeros((1, 1)), **data, "Delay": delays}, f"ltipack.{data_class}")
    outer = opaque({"Version_": np.array([[25.0]]), "Data_": inner}, class_name)
    matio.save_to_mat(path, {"sys": outer, "t": np.ones((5, 1))}, version=version)


def cell(*values):
    array = np.empty((1, 1), object)
    array[0, 0] = np.array([values])
    return array


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_objects(klap, version):
    E = np.diag([1.0, 2, 3])
    save_object("ss.mat", version, "ss", "ssdata", a=A, b=B, c=C, d=D, e=np.zeros((0, 0)))
    assert "ss object sys" in assert_reads("ss.mat", transfer_of(A, B, C, D)).what
    save_object("dss.mat", version, "ss", "ssdata", a=A, b=B, c=C, d=D, e=E, Ts=np.array([[0.5]]))
    assert_reads("dss.mat", transfer_of(A, B, C, D, E), 0.5)
    save_object("tf.mat", version, "tf", "tfdata", num=cell(0.0, 1, 9), den=cell(1.0, 2, 9))
    assert_reads("tf.mat", lambda s: (s + 9) / (s * s + 2 * s + 9))
    roots = {"z": cell(-9.0), "p": cell(-1 + 2j, -1 - 2j)}
    save_object("zpk.mat", version, "zpk", "zpkdata", **roots, k=np.array([[3.0]]))
    assert_reads("zpk.mat", lambda s: 3 * (s + 9) / (s * s + 2 * s + 5))
    Path("packed.gz").write_bytes(gzip.compress(Path("ss.mat").read_bytes()))
    assert_reads("packed.gz", transfer_of(A, B, C, D))
    save_object("late.mat", version, "ss", "ssdata", 0.1, a=A, b=B, c=C, d=D)
    refused(klap("check late.mat"), "delay", "Input")


def test_an_object_without_the_extra(klap, monkeypatch):
    save_object("ss.mat", "v7", "ss", "ssdata", a=A, b=B, c=C, d=D)
    monkeypatch.setitem(sys.modules, "matio", None)
    refused(klap("check ss.mat"), "[matlab]", "dssdata")


def test_an_opaque_object(klap):
    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    body = element(6, struct.pack("<II", 17, 0)) + b"".join(
        element(1, text) for text in (b"sys", b"MCOS", b"ss")
    )
    Path("in.mat").write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + element(14, body))
    refused(klap("check in.mat"), "MATLAB ss object", "dssdata")
    save_v73("new.mat", {"sys": np.ones(6)})
    with h5py.File("new.mat", "r+") as file:
        file["sys"].attrs["MATLAB_class"] = np.bytes_("ss")
    refused(klap("check new.mat"), "ss object", "dssdata")


@pytest.mark.parametrize("sparse", [np.asarray, scipy.sparse.csc_matrix])
def test_pymors_files(klap, sparse):
    E = np.diag([1.0, 2, 3])
    LTIModel.from_matrices(sparse(A), B, C, D + 1, sparse(E)).to_abcde_files("model")
    for name in "ABCDE":
        assert_reads(f"model.{name}", transfer_of(A, B, C, D + 1, E))


@pytest.mark.parametrize("pattern", ["rom.{}.mtx", "rom.{}.mtx.gz", "rom.{}.gz", "rom_{}.mtx", "{}.mtx"])
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_matrix_market_names(klap, pattern, case):
    symmetric = scipy.sparse.coo_array(A + A.T)
    for name, M in {"A": symmetric, "B": B, "C": C}.items():
        path = Path(case(pattern.format(name)))
        with (gzip.open if ".gz" in pattern else open)(path, "wb") as file:
            scipy.io.mmwrite(file, M)
    scipy.io.mmwrite("other.E.mtx", 2 * np.eye(3))
    Path("rom.m").write_text("% a script")
    assert_reads(path, transfer_of(A + A.T, B, C))


@pytest.mark.filterwarnings("ignore::UserWarning:skrf", "ignore:The fitted network")
def test_scikit_rfs_npz(klap):
    fit = VectorFitting(skrf.data.ring_slot)
    fit.vector_fit(1, 1)
    fit.write_npz(".")
    path = next(Path().glob("*.npz")).rename("fit.npz")
    refused(klap(f"check {path}"), "--kind scattering")
    assert klap("check fit.npz --kind scattering")[0] == (not fit.is_passive())
    assert klap("passivate fit.npz --kind scattering -o out.npz --margin 0.3")[0] == 0
    assert klap("check out.npz")[0] == 0
    assert klap("passivate fit.npz --kind scattering -o out.mat")[0] == 0
    assert klap("check out.mat")[1].startswith("Passive (scattering)")
    fit.read_npz("out.npz")
    S = np.array([[fit.get_model_response(i, j) for j in range(2)] for i in range(2)]).T
    assert 0.5 < np.linalg.norm(S, 2, axis=(1, 2)).max() < 0.9


ENCODINGS = {
    "marked": lambda text: codecs.BOM_UTF8 + text.encode(),
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "upper": lambda text: text.upper().encode(),
    "lower": lambda text: text.lower().encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "packed": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_text_in_any_encoding(klap, encoding):
    for name in ("dss.txt", "sampled.txt", "tf.txt", "workspace.txt"):
        Path(name).write_text((OCTAVE / name).read_text().replace("Octave", "Octave für µ"))
    for name, M in CLEAN.items():
        scipy.io.mmwrite(f"model.{name}.mtx", M, comment="für µ")
    skrf.data.ring_slot.write_touchstone("part.s2p")
    Path("part.s2p").write_text("! für µ\n" + Path("part.s2p").read_text("latin-1"))

    def outcomes():
        found = [
            json.loads(klap(f"check {path} --json --no-indices")[1]) for path in sorted(Path().iterdir())
        ]
        return [(each["worst"], each["bands"]) for each in found]

    before = outcomes()
    for path in Path().iterdir():
        path.write_bytes(ENCODINGS[encoding](path.read_text()))
    assert outcomes() == before


def test_a_refusal_names_the_format(klap):
    np.save("one.npy", A)
    np.savetxt("bare.txt", A)
    Path("model.pkl").write_bytes(pickle.dumps(CLEAN))
    Path("model.json").write_text('{"A": [[-1]]}')
    shutil.copy(OCTAVE / "binary.mat", ".")
    with h5py.File("model.h5", "w") as file:
        file["A"] = A
    found = {
        "one.npy": "NumPy array",
        "bare.txt": "bare numbers",
        "model.pkl": "pickle",
        "model.json": "JSON",
        "binary.mat": "Octave's binary",
        "model.h5": "HDF5",
    }
    for name, phrase in found.items():
        outcome = klap(f"check {name}")
        refused(outcome, phrase)
        assert "damaged" not in outcome[2]


def test_nothing_is_unpickled(klap, monkeypatch):
    np.savez("in.npz", A=scipy.sparse.csr_matrix(A), B=B, C=C)
    np.savez("extra.npz", **CLEAN, settings={"tol": 1})
    monkeypatch.setattr(pickle, "load", pytest.fail)
    refused(klap("check in.npz"), "pickled")
    assert klap("check extra.npz")[0] == 1


def test_declared_sizes_are_checked_first(klap, monkeypatch):
    with zipfile.ZipFile("in.npz", "w") as archive:
        for name in "AB":
            with archive.open(f"{name}.npy", "w") as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
                np.lib.format.write_array_header_1_0(member, header)
    refused(klap("check in.npz"), "1000000 states", "reduce the model first", "--max-order")
    save_v73("new.mat", {"B": B})
    with h5py.File("new.mat", "r+") as file:
        file.create_dataset("A", (10**6, 10**6), "f8", chunks=(9, 9))
    refused(klap("check new.mat"), "1000000 states")
    big = {"A": np.zeros((300, 300)), "B": np.zeros((300, 1))}
    SAVERS["v7"]("plain.mat", big)
    SAVERS["v7"]("struct.mat", {"sys": big})
    monkeypatch.setattr(scipy.io, "loadmat", pytest.fail)
    refused(klap("check plain.mat --max-order 50"), "300 states")
    refused(klap("check struct.mat --max-order 50"), "too large", "reduce the model first")
