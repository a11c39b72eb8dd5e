"""Touchstone files, through scikit-rf."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .entries import FileError
from .text import decoded, read_bytes

SUFFIX = re.compile(r"(?i)\.([syzgh](?P<ports>\d+)p|ts)(\.gz)?$")
VERSION = re.compile(r"(?im)^[ \t]*\[version\]")
OPTIONS = re.compile(r"(?m)^[ \t]*#(.*)$")
# The words of the option line, which may come in any order. The first of each is its default.
WORDS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))
# Data on impedances that are complex or vary with frequency are referred to this one, in ohms.
REFERENCE = 50


def is_touchstone(name: str, start: str) -> bool:
    return bool(SUFFIX.search(name) or VERSION.search(start))


def read_network(path: Path) -> tuple[Any, list[str]]:
    """The S parameters on real, constant impedances, as a scikit-rf Network; and notices."""
    try:
        from skrf import Network
    except ImportError:
        raise FileError(
            'It is a Touchstone file, which needs scikit-rf: pip install "klap-passivation[skrf]"'
        ) from None
    text = decoded(read_bytes(path))
    named = SUFFIX.search(path.name)
    is_first_version = not VERSION.search(text)
    if is_first_version and not (named and named["ports"]):
        raise FileError(
            "It is a Touchstone file with no [Version], so its name must give the ports, as in .s2p."
        )
    text, is_admittance = _with_plain_options(text, is_first_version)
    stream = io.StringIO(text)
    stream.name = f"data.s{named['ports']}p" if is_first_version and named else "data.ts"
    network = Network()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            network.read_touchstone(stream)  # the constructor would first try to unpickle it
            if is_admittance:
                I = np.eye(network.nports)
                network.s = np.linalg.solve(I + network.s, I - network.s)
    except MemoryError:
        raise
    except Exception as error:
        raise FileError(
            f"The Touchstone file is damaged or cut short, or its name gives the wrong ports ({error})."
        ) from None
    _require_whole(network, text)
    if not network.z0.imag.any() and (network.z0 == network.z0[0]).all():
        return network, []
    network.renormalize(REFERENCE)
    return network, [
        f"The port impedances are complex or vary with frequency, so S is referred to {REFERENCE} ohms."
    ]


def _with_plain_options(text: str, is_first_version: bool) -> tuple[str, bool]:
    """With the option line in the one order that scikit-rf reads; and whether S stands in for Y.

    In the first version Y is stored times the resistance, which scikit-rf does not undo rightly.
    """
    if (line := OPTIONS.search(text)) is None:
        return text, False
    words = line[1].partition("!")[0].lower().split()
    unit, parameter, notation = (next((word for word in words if word in known), known[0]) for known in WORDS)
    rest = [word for word in words if word not in (unit, parameter, notation)]
    if rest and not (rest[0] == "r" and len(rest) > 1):
        raise FileError(f"The Touchstone option line '#{line[1]}' cannot be understood.")
    if is_first_version and parameter in "gh":
        raise FileError(f"It is a Touchstone file of {parameter.upper()} parameters. Export S, Y or Z.")
    is_admittance = is_first_version and parameter == "y"
    plain = f"# {unit} {'s' if is_admittance else parameter} {notation} {' '.join(rest or ['r', '50'])}"
    return text[: line.start()] + plain + text[line.end() :], is_admittance


def _require_whole(network: Any, text: str) -> None:
    declared = re.search(r"(?im)^[ \t]*\[number of frequencies\]\s*(\d+)", text)
    if not len(network.f) or (declared and int(declared[1]) != len(network.f)):
        raise FileError(f"The Touchstone file is cut short: it has {len(network.f)} frequencies.")
    if not (np.isfinite(network.s).all() and np.isfinite(network.f).all() and (network.z0.real > 0).all()):
        raise FileError(
            "The Touchstone file has a value that is not finite, or an impedance that is not positive."
        )
    if (np.diff(network.f) < 0).any() or network.f[0] < 0:
        raise FileError(
            "The Touchstone file's frequencies do not rise from 0 on. Its name may give the wrong ports."
        )
