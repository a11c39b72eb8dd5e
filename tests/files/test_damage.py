"""Cut and altered files get a verdict or one line of error."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import skrf
from support.files import CLEAN, OCTAVE, SAVERS, A, B, C, refused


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


def write_market(path):
    for name, M in {"A": scipy.sparse.coo_array(A), "B": B, "C": C}.items():
        scipy.io.mmwrite(f"in.{name}.mtx", M)
    return "in.A.mtx"


WRITERS = {
    **{name: lambda path, save=save: save(path, CLEAN) for name, save in SAVERS.items() if name != "v7.3"},
    "sparse": lambda path: scipy.io.savemat(path, {**CLEAN, "A": scipy.sparse.csc_array(A)}),
    "struct": lambda path: scipy.io.savemat(path, {"sys": {**CLEAN, "name": "rom"}}),
    "octave workspace": lambda path: shutil.copy(OCTAVE / "workspace.txt", path),
    "octave object": lambda path: shutil.copy(OCTAVE / "tf.txt", path),
    "market": write_market,
    "touchstone": lambda path: skrf.data.ring_slot[:9].write_touchstone("in.s2p") or "in.s2p",
}


def damaged(data, rng):
    """Cut, or with a byte changed, a piece dropped, or a piece repeated."""
    start = rng.integers(len(data))
    stop = start + rng.integers(1, 30)
    byte = bytes([rng.choice([0, 255, rng.integers(256), *b"9-#\n"])])
    return [
        data[:start],
        data[:start] + byte + data[start + 1 :],
        data[:start] + byte + data[start + 1 :],
        data[:start] + data[stop:],
        data[:stop] + data[start:],
    ][rng.integers(5)]


@pytest.mark.parametrize("format", WRITERS)
def test_seeded_damage(klap, format):
    path = Path(WRITERS[format]("in.mat") or "in.mat")
    whole = path.read_bytes()
    rng = np.random.default_rng(0)
    errors = 0
    for _ in range(60):
        path.write_bytes(damaged(whole, rng))
        outcome = klap(f"check {path} --no-indices")
        assert "unexpected" not in outcome[2]
        if outcome[0] == 2:
            errors += 1
            assert outcome[2].splitlines()[-1].startswith(f"klap: error: {path}: ")
    assert errors >= 10


def test_a_matrix_market_file_with_a_stray_character(klap):
    path = Path(write_market(None))
    path.write_text(path.read_text().replace(".", ",", 1))
    refused(klap(f"check {path}"), "in.A.mtx is damaged")


@pytest.mark.parametrize(("offset", "byte"), [(48, 0), (48, 14), (48, 200), (17, 8), (28, 0)])
def test_codes_on_which_scipys_reader_crashes(klap, offset, byte):
    """The type of the numbers of A, the flag that promises an imaginary part, and the length of its shape."""
    scipy.io.savemat("in.mat", {"sys": CLEAN})
    data = bytearray(Path("in.mat").read_bytes())
    data[data.index(A.tobytes("F")) - 56 + offset] = byte
    Path("in.mat").write_bytes(data)
    refused(klap("check in.mat"), "damaged")
