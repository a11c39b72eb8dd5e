"""From samples to a passive model, beside scikit-rf and pyvectorfit: python -m benchmarks.from_data."""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import pyvectorfit
import skrf
from numpy.typing import NDArray
from skrf.vectorFitting import VectorFitting

import klap_skrf
from klap_core import PoleResidue, check_passivity

from .measure import peak_megabytes
from .networks import NETWORKS
from .report import write_table
from .scoring import FORGIVEN

# Our own entry gets at least this many seconds.
OWN_SECONDS = 300

# An entry takes the network and our order. It returns its model, and whether that is of S or of Y.
Entry = Callable[[skrf.Network, int], tuple[PoleResidue, str]]


def _of_scikit_rf(fit: VectorFitting) -> tuple[PoleResidue, str]:
    m = fit.network.nports
    return PoleResidue(fit.poles, fit.residues.T.reshape(-1, m, m), fit.constant_coeff.reshape(m, m)), "s"


def _scikit_rf(network: skrf.Network, order: int) -> tuple[PoleResidue, str]:
    fit = VectorFitting(network)
    fit.auto_fit()
    if not fit.is_passive():
        fit.passivity_enforce()
    return _of_scikit_rf(fit)


def _pyvectorfit(network: skrf.Network, order: int) -> tuple[PoleResidue, str]:
    """It chooses no order, so it gets ours. It enforces the passivity of a symmetric Y only."""
    fit = pyvectorfit.fit(network.f, network.y, poles=order, symmetric=True).model
    passive = pyvectorfit.enforce_passivity(fit, network.f).model
    return PoleResidue(passive.poles, passive.residues, passive.d[0]), "y"


ENTRIES: dict[str, Entry] = {
    "fit_passive": lambda network, order: _of_scikit_rf(klap_skrf.fit_passive(network)),
    "scikit-rf": _scikit_rf,
    "pyvectorfit": _pyvectorfit,
}


def _child(sender: Connection, entry: str, network: skrf.Network, order: int) -> None:
    start = time.perf_counter()
    try:
        sender.send((*ENTRIES[entry](network, order), time.perf_counter() - start, peak_megabytes()))
    except Exception as error:
        sender.send(f"raised {type(error).__name__}")


def _rms(G: NDArray, parameter_type: str, network: skrf.Network) -> float:
    S = G if parameter_type == "s" else skrf.network.y2s(G, network.z0)
    return float(np.sqrt(np.mean(np.abs(S - network.s) ** 2)))


def measure(entry: str, network: skrf.Network, order: int, cap: float) -> tuple[str, int]:
    """The cell of the table, and the number of poles."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, entry, network, order))
    process.start()
    outcome = receiver.recv() if receiver.poll(cap) else f"over {cap:g} s"
    process.kill()
    process.join()
    if isinstance(outcome, str):
        return outcome, order
    model, parameter_type, seconds, megabytes = outcome
    poles = model.order // network.nports
    error = _rms(model.at(2 * np.pi * network.f), parameter_type, network)
    cell = f"{error:.1e}, {poles}, {seconds:.3g} s, {megabytes:.0f} MB"
    if not check_passivity(model, kind="scattering" if parameter_type == "s" else "immittance", tol=FORGIVEN):
        cell += ", **not passive**"
    return cell, poles


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.from_data", description=__doc__)
    parser.add_argument("--cap", type=float, default=30, help="seconds for each rival (%(default)s)")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), help="where to write")
    parser.add_argument("--network", nargs="+", default=list(NETWORKS), help="only those with these names")
    parser.add_argument("--ours", action="store_true", help="leave out the rivals")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    klap_skrf.fit_passive(skrf.data.ring_slot, order=8)  # so that no entry pays for the imports
    lines = [f"| Network | Ports × samples | {' | '.join(ENTRIES)} |", "|---" * (2 + len(ENTRIES)) + "|"]
    for name in args.network:
        f, S = NETWORKS[name]()
        network = skrf.Network(f=f, f_unit="hz", s=S)
        ours, *rivals = ENTRIES
        cell, order = measure(ours, network, 0, max(args.cap, OWN_SECONDS))
        cells = [
            cell,
            *("not run" if args.ours else measure(entry, network, order, args.cap)[0] for entry in rivals),
        ]
        lines.append(f"| {name} | {network.nports} × {len(f)} | {' | '.join(cells)} |")
        print(lines[-1], flush=True)
    write_table(lines, args.out / "from_data.md")


if __name__ == "__main__":
    main()
