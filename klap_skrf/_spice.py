"""A SPICE subcircuit for a passive fit, with the thermal noise of the network: method (53) and (54).

Each port senses an input a, and is driven by the output b = G a + W e. For S these are the waves, and for Y
or Z the voltage and the current. All conductances are controlled sources, which are silent. The noise comes
from one resistor eⱼ for each port.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import klap_core
from klap_core import ModelError, PoleResidue
from klap_core.adapters import noise_factor, replacing

from ._convert import kind_of, pole_residue, recorded_type

# Simulators take names of at least this length, but not these.
LONGEST_NAME = 60
RESERVED = {"gnd", "ground", "temp", "temper", "time", "hertz", "freq", "pi", "params"}
MODES = {"S": "single-ended", "D": "differential mode", "C": "common mode"}
# A resistor of this many ohms has the noise kT of one thermal wave.
NOISY_OHMS = 0.25


def write_spice(
    fit: Any,
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    reference_pin: bool = False,
    noise: bool = True,
    parameter_type: str | None = None,
) -> str:
    """Write a passive fit of S, Y or Z as a SPICE subcircuit, for DC, AC, transient and noise analysis.

    The file appears only once it is complete.

    Parameters
    ----------
    fit : skrf.VectorFitting
        A passive fit, as from `fit_passive` or `passivate`. For S the impedances must be real and constant.
    path : str or path
        The file to write.
    name : str, optional
        The subcircuit's name; by default the file's. It is changed where SPICE would not accept it.
    reference_pin : bool
        Add a last pin, against which all ports are defined in place of node 0.
    noise : bool
        Give it the thermal noise of the passive network at the circuit's temperature. Without, it is silent.
        The noise almost doubles the number of elements.
    parameter_type : {"s", "y", "z"}, optional
        What was fitted. A fit from this package knows that, and any other is taken to be of S.

    Returns
    -------
    str
        The subcircuit's name.
    """
    parameter_type = parameter_type or recorded_type(fit) or "s"
    kind = kind_of(parameter_type)
    parameter_type = parameter_type.lower()
    model, ohms = _passive_model(fit, parameter_type)
    path = Path(path)
    token = _token(path.stem if name is None else name)
    spectral_factor = noise_factor(model, kind) if noise else None
    pins = [f"p{port + 1}" for port in range(len(ohms))]
    lines = [
        *_header(fit.network, model, parameter_type, reference_pin, noise),
        f".SUBCKT {token} {' '.join([*pins, 'ref'] if reference_pin else pins)}",
        *_ports(parameter_type, ohms, "ref" if reference_pin else "0"),
        *_outputs(model, spectral_factor),
        f".ENDS {token}",
    ]
    with replacing(path) as file:
        file.write((os.linesep.join(lines) + os.linesep).encode("ascii"))
    return token


def _passive_model(fit: Any, parameter_type: str) -> tuple[PoleResidue, Any]:
    """The fit's coefficients, and its ports' impedances."""
    model, _ = pole_residue(fit, parameter_type, None)
    if fit.network is None:
        raise ModelError("The fit has no network, so its ports' impedances are not known.")
    z0 = fit.network.z0
    if parameter_type == "s" and (z0.imag.any() or (z0 != z0[0]).any() or not (z0.real > 0).all()):
        raise ModelError(
            "The network's port impedances are complex or vary with frequency. "
            "Call network.renormalize(50) first, and fit that."
        )
    if not (report := klap_core.check_passivity(model, kind=kind_of(parameter_type), unit="Hz")):
        raise ModelError(f"The fit is not passive, so call klap_skrf.passivate on it first. {report.reason}")
    if not model.poles.real.all():
        raise ModelError("The fit has a pole without damping. Fit the network's S parameters instead.")
    return model, z0[0].real


def _token(name: str) -> str:
    token = re.sub(r"[^A-Za-z0-9_]", "_", name)[:LONGEST_NAME]
    return token if token[:1].isalpha() and token.lower() not in RESERVED else f"s_{token}"


def _header(
    network: Any, model: PoleResidue, parameter_type: str, reference_pin: bool, noise: bool
) -> Iterator[str]:
    what = f"{parameter_type.upper()}, of order {model.order // network.nports}"
    yield f"* A passive model of {what}, written by klap {klap_core.__version__}."
    yield f"* Its network was sampled from {network.f.min():.6g} to {network.f.max():.6g} Hz."
    yield "* It has the thermal noise of a passive network." if noise else "* It has no noise."
    modes = list(getattr(network, "port_modes", "")) or ["S"] * network.nports
    for port, z0 in enumerate(network.z0[0].real):
        label = f" ({network.port_names[port]})" if network.port_names and network.port_names[port] else ""
        mode = f", {MODES[modes[port]]}" if set(modes) != {"S"} else ""
        yield re.sub(r"[^ -~]", "?", f"* p{port + 1}: port {port + 1}{label}{mode}, {z0:.10g} ohms")
    if set(modes) != {"S"}:
        yield "* The pins are sorted by their terminals, which may differ from a Touchstone file's order."
    yield "* ref: the reference of all ports" if reference_pin else "* Each port is against node 0."


def _ports(parameter_type: str, ohms: Any, reference: str) -> Iterator[str]:
    """Each port's input a, and the source that its output b drives."""
    for i, root in enumerate(np.sqrt(ohms), 1):
        pin = f"p{i} {reference}"
        yield f"* Port {i}"
        yield f"Ga{i}_p 0 a{i} {pin} {_number(1 / root if parameter_type == 's' else 1)}"
        if parameter_type == "s":  # v/√z = a + b, and √z i = a - b
            yield from _node(f"a{i}", {f"a{i}": -1.0, f"b{i}": -1.0})
            yield f"Gp{i} {pin} {pin} {_number(root**-2)}"
            yield f"Gp{i}_b {pin} b{i} 0 {_number(-2 / root)}"
        else:  # v = a and i = b for Y, and the other way round for Z
            voltage, current = "ab" if parameter_type == "y" else "ba"
            yield from _node(f"a{i}", {f"{voltage}{i}": -1.0})
            yield f"Gp{i} {pin} {current}{i} 0 1"


def _outputs(model: PoleResidue, W: PoleResidue | None) -> Iterator[str]:
    """Each output has a copy of the poles. Every node's equation is that its currents add up to zero."""
    ports = range(1, len(model.constant) + 1)
    inputs = [f"a{j}" for j in ports]
    residues, constant = model.residues, model.constant
    if W is not None:
        inputs += [f"e{j}" for j in ports]
        residues, constant = np.dstack([residues, W.residues]), np.hstack([constant, W.constant])
        yield from (f"Re{j} e{j} 0 {NOISY_OHMS}" for j in ports)
    for i, slopes in zip(ports, model.proportional, strict=True):
        yield f"* Output {i}"
        outgoing = {f"b{i}": -1.0, **dict(zip(inputs, constant[i - 1], strict=True))}
        if henries := np.abs(slopes).max():  # the voltage across a coil is the derivative of its current
            yield f"Ld{i} d{i} 0 {_number(henries)}"
            yield from _node(f"d{i}", dict(zip(inputs, slopes / henries, strict=False)))
            outgoing[f"d{i}"] = 1.0
        for k, (pole, row) in enumerate(zip(model.poles, residues[:, i - 1], strict=True), 1):
            if row.any():
                x, y, rate = f"x{i}_{k}", f"y{i}_{k}", abs(pole)
                outgoing[x] = 2.0 if pole.imag else 1.0
                p, gains = pole / rate, dict(zip(inputs, row / rate, strict=True))
                yield from _node(
                    x, {x: p.real, y: -p.imag, **{u: g.real for u, g in gains.items()}}, 1 / rate
                )
                if pole.imag:
                    yield from _node(
                        y, {y: p.real, x: p.imag, **{u: g.imag for u, g in gains.items()}}, 1 / rate
                    )
        yield from _node(f"b{i}", outgoing)


def _node(node: str, gains: dict[str, float], farads: float = 0.0) -> Iterator[str]:
    """The elements for  farads · d(node)/dt = Σ gain · voltage,  without those that are zero."""
    if farads:
        yield f"C{node} {node} 0 {_number(farads)}"
    for source, gain in gains.items():
        if source == node:
            yield f"G{node} {node} 0 {node} 0 {_number(-gain)}"
        elif gain:
            yield f"G{node}_{source} 0 {node} {source} 0 {_number(gain)}"


def _number(value: float) -> str:
    return repr(float(value))
