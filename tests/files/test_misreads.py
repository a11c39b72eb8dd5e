"""Files that are easy to read wrongly, or that break their format's rules in a usual way."""

import gzip
import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import skrf
from numpy.testing import assert_allclose
from support.files import A, B, C, D, assert_reads, refused, transfer_of

from klap_command._formats import entries
from klap_command._formats.touchstone import read_network
from klap_command._variables.search import read_model
from klap_core._api import check

HEAD = "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
DATA = "[Number of Frequencies] 1\n[Network Data]\n1 0.1 0 0.8 0 0.8 0 0.1 0\n[End]\n"
MODEL = {"A": A, "B": B, "C": C, "D": D}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def network(name, text):
    Path(name).write_text(text)
    return read_network(Path(name))[0]


@pytest.mark.parametrize("parameter", ["z", "y"])
def test_a_reference_for_each_port(parameter):
    M, roots = np.array([[3 + 1j, 0.5], [0.2j, 2]]), np.sqrt(np.outer([50, 2], [50, 2]))
    stored = M / roots if parameter == "z" else M * roots
    numbers = " ".join(f"{x.real} {x.imag}" for x in stored.T.ravel())
    assert_allclose(getattr(network("a.s2p", f"# GHz {parameter} RI R 50 2\n1 {numbers}\n"), parameter)[0], M)


def test_too_few_references(klap):
    Path("a.ts").write_text(HEAD + "[Reference] 50\n" + DATA)
    refused(klap("check a.ts"), "1 of its 2 ports")
    assert network("a.ts", HEAD + "[Reference] 50\n75\n" + DATA).z0.tolist() == [[50, 75]]


def test_too_few_references_on_the_option_line(klap):
    Path("a.s3p").write_text("# GHz S RI R 50 75\n1" + " 0.1 0" * 9 + "\n")
    refused(klap("check a.s3p"), "2 of its 3 ports")


def test_decimal_commas_and_words_after_the_end():
    read = network("a.s1p", "! 23,5 deg.\n# GHz S RI R 50,5\n1,5 0,5 -0,1\n2 4,0e-1 0\n")
    assert_allclose([*read.f, *read.s.ravel(), read.z0[0, 0]], [1.5e9, 2e9, 0.5 - 0.1j, 0.4, 50.5])
    assert network("a.ts", HEAD + DATA + "Measured on bench 2\n1 2 3\n").s.shape == (1, 2, 2)
    assert network("a.ts", HEAD + DATA.replace(".", ",") + "12.03.2024 bench 2\n").s[0, 0, 0] == 0.1


def test_a_port_below_its_cut_off(klap):
    Z, z0 = np.array([[5 + 40j, 3j], [3j, 60 + 1j]]), np.array([30j, 45])
    z = Z / np.sqrt(z0) / np.sqrt(z0)[:, None]
    numbers = " ".join(f"{x.real} {x.imag}" for x in np.linalg.solve(z + np.eye(2), z - np.eye(2)).ravel())
    text = f"# GHz S RI\n1 {numbers}\n! Port Impedance 0 30 45 0\n"
    assert_allclose(network("a.s2p", text).z[0], Z)
    Path("a.s2p").write_text(text.replace("45 0\n", "0 0\n"))
    refused(klap("check a.s2p"), "Port 2")


@pytest.mark.parametrize("value", [0, -1, 1])
def test_a_matched_load_a_short_and_an_open(klap, value):
    skrf.Network(f=np.arange(1, 31), f_unit="ghz", s=np.full((30, 1, 1), value + 0j)).write_touchstone("a")
    code, _, errors = klap("passivate a.s1p -o a.sp")
    assert (code, errors) == (0, "")


def test_one_sample_is_no_plural(klap):
    Path("a.s1p").write_text("# GHz S RI R 50\n1 0.5 0\n")
    assert "the 1 sample alone" in klap("check a.s1p")[1]


def test_the_impedances_are_passed_on(klap):
    skrf.data.ring_slot.write_touchstone("a")
    for command in ("passivate a.s2p --order 6", "passivate b.mat --force", "reduce b.mat --order 4 --force"):
        assert klap(f"{command} -o b.mat")[0] == 0
        assert scipy.io.loadmat("b.mat")["z0"].tolist() == [[50, 50]]


def test_so_are_those_beside_a_struct_and_no_other_z0(klap):
    scipy.io.savemat("a.mat", {"sys": MODEL, "scattering": 1, "z0": 75})
    assert klap("passivate a.mat -o b.mat")[0] == 0
    assert [scipy.io.loadmat("b.mat")[name].item() for name in ("z0", "scattering")] == [75, 1]
    scipy.io.savemat("a.mat", MODEL | {"scattering": 1, "z0": np.ones(7)})
    assert klap("passivate a.mat -o c.mat")[0] == 0
    assert "z0" not in scipy.io.loadmat("c.mat")


def test_an_object_that_cannot_be_read_is_not_passed_over(klap):
    unread = scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("x", object)]), "sparss")
    unread[0, 0]["x"] = np.ones(1)
    scipy.io.savemat("a.mat", MODEL | {"sys": unread})
    refused(klap("check a.mat"), "sparss", "--ignore sys")
    assert klap("check a.mat --ignore sys")[0] == klap("check a.mat --variable A")[0] == 1


def test_beside_an_object_that_is_read_it_gets_a_note(klap):
    def instance(name, fields):
        return scipy.io.matlab.MatlabObject(
            np.array([[(*fields.values(),)]], [(k, object) for k in fields]), name
        )

    scipy.io.savemat("a.mat", {"G": instance("ss", MODEL), "K": instance("pid", {"Kp": np.ones(1)})})
    code, _, notes = klap("check a.mat")
    assert (code, "K is a MATLAB pid" in notes) == (1, True)


def test_nor_is_one_that_needs_mat_io(klap, monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    monkeypatch.setattr(entries, "_other_object", lambda path, name: entries.Sealed(path, path, "ss"))
    sealed = scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("x", object)]), "opaque")
    sealed[0, 0]["x"] = np.ones(1)
    scipy.io.savemat("a.mat", MODEL | {"sys": sealed})
    refused(klap("check a.mat"), "needs mat-io", "--ignore sys")


def test_a_unit_of_time():
    for variables in ({"sys": MODEL | {"TimeUnit": "milliseconds"}}, MODEL | {"TimeUnit": "milliseconds"}):
        scipy.io.savemat("a.mat", variables)
        assert_reads("a.mat", transfer_of(1000 * A, 1000 * B, C, D))
    text = "".join(f"# name: {k}\n# type: scalar\n{v}\n\n\n" for k, v in zip("ABC", (-1, 1, 1), strict=True))
    unit = "# name: TimeUnit\n# type: sq_string\n# elements: 1\n# length: 12\nmilliseconds\n\n\n"
    Path("o.mat").write_text(text + unit)
    with h5py.File("h.mat", "w", userblock_size=512) as file:
        file.update(A=[[-1.0]], B=[[1.0]], C=[[1.0]], TimeUnit=np.array([[*b"milliseconds"]], "u2").T)
        file["TimeUnit"].attrs["MATLAB_class"] = "char"
    with Path("h.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for name in ("o.mat", "h.mat"):
        assert_reads(name, transfer_of(*np.array([[[-1000.0]], [[1000]], [[1]]])))
    scipy.io.savemat("a.mat", {"sys": MODEL | {"TimeUnit": "minutes", "Ts": 0.5}})
    assert_reads("a.mat", transfer_of(A, B, C, D), dt=30)


@pytest.mark.parametrize(
    ("name", "is_fit"),
    [
        ("LASER", False),
        ("RLC_SERIES", False),
        ("SER2", True),
        ("fitSER", True),
        ("ser", True),
        ("YSER", True),
    ],
)
def test_the_name_of_a_vector_fit(name, is_fit):
    I = np.eye(2)
    scipy.io.savemat("a.mat", {name: {"A": -I, "B": I, "C": I, "D": I, "E": 2 * I}})
    assert ("vector fit" in read_model(Path("a.mat"), None, 99, None).what) == is_fit


def test_a_mass_matrix_gets_a_note(klap):
    scipy.io.savemat("a.mat", MODEL | {"M": 2 * np.eye(len(A))})
    assert "taken as the mass matrix" in klap("check a.mat")[2]


def test_a_struct_of_a_discrete_transfer_function_from_octave():
    scipy.io.savemat("a.mat", {"s": {"num": [1.0], "den": [1, -0.5], "inv": False, "lti": {"tsam": 0.1}}})
    assert_reads("a.mat", transfer_of(*np.array([[[0.5]], [[1]], [[1]]])), dt=0.1)


def market(text, suffix=""):
    for name, body in {"A": text, "B": "array real general\n2 1\n1\n2\n"}.items():
        data = f"%%MatrixMarket matrix {body}".encode()
        Path(f"m.{name}{suffix}").write_bytes(gzip.compress(data) if suffix else data)
    stored = read_model(Path(f"m.A{suffix}"), None, 99, None).matrices[0]
    return stored if isinstance(stored, np.ndarray) else stored.toarray()


def test_matrix_market_against_its_header():
    both = "coordinate real symmetric\n2 2 4\n1 1 -3\n2 2 -4\n1 2 1\n2 1 {}\n"
    assert market(both.format(1)).tolist() == [[-3, 1], [1, -4]]
    with pytest.raises(entries.FileError, match="triangles differ"):
        market(both.format(2))
    with pytest.raises(entries.FileError, match="a row or a column"):
        market("array real general\n2 2\n-3 1\n2 -4\n")
    assert market("array real general\n2 2\n-3 1\n1 -4\n").tolist() == [[-3, 1], [1, -4]]
    assert market("array real general\n2 2\n-3 1 2\n-4\n").tolist() == [[-3, 2], [1, -4]]
    assert market("array real symmetric\n2 2\n-3\n1\n1\n-4\n").tolist() == [[-3, 1], [1, -4]]


def test_a_compressed_set_as_pymor_writes_it():
    assert market("array real general\n2 2\n-3\n1\n2\n-4\n", ".mtz.gz").tolist() == [[-3, 2], [1, -4]]


def test_sizes_are_refused_before_the_numbers_are_parsed(klap):
    """These numbers are missing or damaged, which only a parser would see."""
    for name, columns in (("A", 6000), ("B", 1)):
        Path(f"m.{name}").write_text(f"%%MatrixMarket matrix array real general\n6000 {columns}\nx\n")
    refused(klap("check m.A"), "6000 states")
    matrix = "# name: {}\n# type: matrix\n# rows: 6000\n# columns: {}\n{}\n\n\n"
    text = matrix.format("A", 6000, "x") + matrix.format("B", 1, "1\n" * 6000)
    for each in (text, text.replace("rows: 6000\n# columns:", "ndims: 2\n6000")):
        for encoding in ("utf-8", "utf-16"):
            Path("o.mat").write_text(each, encoding)
            refused(klap("check o.mat"), "6000 states")


def test_a_plot_that_fails_loses_nothing(klap, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: 1 / 0)
    scipy.io.savemat("a.mat", MODEL)
    code, out, errors = klap("check a.mat --plot p.png --json")
    assert (code, json.loads(out)["passive"], "plot p.png" in errors) == (1, False, True)
    assert klap("passivate a.mat -o b.mat --plot p.png")[0] == klap("check b.mat")[0] == 0


def test_the_check_decomposes_a_model_once(klap, monkeypatch):
    calls, decomposed = [], check.checked_parts
    monkeypatch.setattr(check, "checked_parts", lambda model: calls.append(1) or decomposed(model))
    scipy.io.savemat("a.mat", MODEL)
    assert "Indices" in klap("check a.mat")[1]
    assert len(calls) == 1
