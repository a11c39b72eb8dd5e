"""The `klap` command, on files as MATLAB, Octave and NumPy write them."""

import json
import pickle
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from pymor.models.iosys import LTIModel
from support.models import acc, random_model, toy
from support.reference import worst_slack

from klap_core import passivate
from klap_core._cli.main import main

A, B, C, D = random_model(0, 3, 2, d=0)
CLEAN = {"A": A, "B": B, "C": C, "D": D}


@pytest.fixture
def klap(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        code = main(line.split())
        return code, *capsys.readouterr()

    return run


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


def test_exit_codes_and_the_output_in_pymor(klap):
    E = np.diag([1.0, 2, 3])
    scipy.io.savemat("in.mat", {"A": E @ A, "B": E @ B, "C": C, "E": E})
    assert klap("check in.mat")[0] == 1
    assert klap("passivate in.mat -o out.mat")[0] == 0
    assert klap("check out.mat")[0] == 0
    assert klap("check absent.mat")[0] == 2
    *_, passive_C, _, kept_E = LTIModel.from_mat_file("out.mat").to_abcde_matrices()
    assert_array_equal(kept_E, E)
    assert worst_slack((A, B, passive_C, D)) > -1e-12


def test_the_installed_command(tmp_path):
    scipy.io.savemat(tmp_path / "in.mat", CLEAN)
    command = Path(sys.executable).with_name("klap")
    done = subprocess.run(
        [command, "check", tmp_path / "in.mat"], capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr) == (1, "")
    assert done.stdout.startswith("Not passive")


def test_a_missing_C_is_the_transpose_of_B(klap):
    scipy.io.savemat("in.mat", {"A": A, "B": B})
    code, _, err = klap("passivate in.mat -o out.mat")
    assert code == 0
    assert "transpose of B" in err
    assert_array_equal(scipy.io.loadmat("out.mat")["C"], B.T)


@pytest.mark.parametrize(("name", "value"), [("Ts", 0.1), ("dt", 2.0), ("Ts", -1.0)])
def test_the_sample_time_is_kept(klap, name, value):
    scipy.io.savemat("in.mat", {"A": 0.5, "B": 1, "C": 1, "D": 0, name: value})
    assert klap("passivate in.mat -o out.mat")[0] == 0
    assert scipy.io.loadmat("out.mat")[name] == value
    assert klap("check out.mat")[0] == 0
    assert "unstable" in klap("check out.mat --dt 0")[1]


@pytest.mark.parametrize(
    ("flags", "optimum"),
    [
        ("", 0.871367),
        ("--band 0 2", 0.667710),
        ("--band 0 2 --preserve-feedthrough", 0.840812),
        ("--time-window 0 inf --method paper", 0.871367),
        ("--preserve-dc", 0.921072),
        ("--kind scattering", 1.697077),
    ],
)
def test_options_and_json(klap, flags, optimum):
    np.savez("in.npz", **dict(zip("ABCD", acc(), strict=True)))
    outcome = json.loads(klap(f"passivate in.npz -o out.npz --json --tol 1e-5 {flags}")[1])
    assert outcome["error"] == pytest.approx(optimum, rel=2e-5)
    assert outcome["converged"] is True


def test_json_is_strict(klap):
    np.savez("in.npz", A=-1, B=1, C=2, D=-1)
    outcome = json.loads(klap("check in.npz --json")[1], parse_constant=pytest.fail)
    assert (outcome["passive"], outcome["worst"], outcome["worst_omega"]) == (False, -2, "inf")
    assert_allclose(np.array(outcome["bands"], float), [[1, np.inf]])
    assert "klap: warning: D is not passive" in klap("passivate in.npz -o out.npz")[2]


def test_plots(klap):
    np.savez("in.npz", **dict(zip("ABCD", toy(), strict=True)))
    assert klap("check in.npz --plot a.png")[0] == 1
    assert klap("passivate in.npz -o out.npz --plot b.pdf")[0] == 0
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert Path("b.pdf").read_bytes().startswith(b"%PDF")


def refused(outcome, *phrases):
    code, out, err = outcome
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert all(phrase in err for phrase in phrases), err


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


@pytest.mark.parametrize("format", ["v7", "v7.3"])
def test_two_models(klap, format):
    SAVERS[format]("in.mat", {"fom": {**CLEAN, "C": B.T}, "rom": CLEAN})
    refused(klap("check in.mat"), "2 models: fom, rom", "--variable")
    refused(klap("check in.mat --variable x"), "no model named x")
    assert [klap(f"check in.mat --variable {name}")[0] for name in ("fom", "rom")] == [0, 1]
    SAVERS[format]("in.mat", {**CLEAN, **VARIANTS["lower case"]})
    refused(klap("check in.mat"), "2 models: A, a")


@pytest.mark.parametrize("format", SAVERS)
@pytest.mark.parametrize("share", [0.01, 0.3, 0.7, 0.99])
def test_a_file_cut_short(klap, format, share):
    SAVERS[format]("in.mat", CLEAN)
    whole = Path("in.mat").read_bytes()
    # A cut between two variables would leave a valid file, so it must miss the end of each.
    ends = set()
    for count in range(1, len(CLEAN)):
        SAVERS[format]("fewer.mat", dict(list(CLEAN.items())[:count]))
        ends.add(Path("fewer.mat").stat().st_size)
    cut = int(share * len(whole))
    Path("in.mat").write_bytes(whole[: cut - (cut in ends)])
    refused(klap("check in.mat"), "cut short")


def test_other_faults_get_one_line(klap):
    np.savez("none.npz", M=A, K=A)
    refused(klap("check none.npz"), "no matrices named A and B", "M, K")
    np.savez("in.npz", A=1, B=1, C=1)
    refused(klap("passivate in.npz -o out.npz"), "unstable poles at s = 1", "--unstable reflect")
    refused(klap("passivate in.npz -o out.txt"), ".mat or .npz")
    refused(klap("passivate in.npz -o absent/out.mat"), "folder does not exist")
    refused(klap("check in.npz --plot a.bmp"), ".png")
    refused(klap("check ."), "directory")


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


def test_replacing_the_input_needs_a_flag(klap):
    scipy.io.savemat("in.mat", CLEAN)
    before = Path("in.mat").read_bytes()
    Path("link.mat").symlink_to("in.mat")
    for target in ("in.mat", "./in.mat", "link.mat"):
        refused(klap(f"passivate in.mat -o {target}"), "--force")
    assert Path("in.mat").read_bytes() == before
    assert klap("passivate in.mat -o in.mat --force")[0] == 0
    assert klap("check in.mat")[0] == 0


def test_a_failed_write_leaves_the_old_file(klap, monkeypatch):
    def full_disk(file, arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    np.savez("in.npz", **CLEAN)
    Path("out.mat").write_text("old")
    monkeypatch.setattr(scipy.io, "savemat", full_disk)
    refused(klap("passivate in.npz -o out.mat"), "out.mat", "No space left")
    assert Path("out.mat").read_text() == "old"
    assert sorted(path.name for path in Path().iterdir()) == ["in.npz", "out.mat"]
