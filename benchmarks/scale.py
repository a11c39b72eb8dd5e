"""Time and memory of a reduction against the model's size, beside pyMOR: python -m benchmarks.scale."""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.core.logger import set_log_levels
from pymor.models.iosys import SecondOrderModel
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor

from klap_pymor import PassiveH2Reductor, check_passivity

from .measure import peak_megabytes
from .report import write_table
from .scoring import FORGIVEN

ORDER = 20
ENTRIES: dict[str, Callable[[SecondOrderModel], Any]] = {
    "PassiveH2Reductor": lambda fom: PassiveH2Reductor(fom).reduce(ORDER),
    "IRKA": lambda fom: IRKAReductor(fom.to_lti()).reduce(ORDER),
    "BT": lambda fom: BTReductor(fom.to_lti()).reduce(ORDER),
}


def membrane(unknowns: int) -> SecondOrderModel:
    """Bilinear elements on a clamped rectangle, from forces on two patches to their speeds."""

    def line(count: int, length: float, places: tuple[float, float]) -> tuple[Any, Any, Any]:
        h, shape = length / (count + 1), (count, count)
        x = np.arange(1, count + 1) / (count + 1)
        loads = h * np.exp(-((x - np.array(places)[:, None]) ** 2) / 0.02)
        mass, stiffness = (sp.diags(row, [-1, 0, 1], shape, dtype=float) for row in ([1, 4, 1], [-1, 2, -1]))
        return mass * h / 6, stiffness / h, loads

    across = round((unknowns / 2) ** 0.5)
    (mx, kx, bx), (my, ky, by) = line(2 * across, 1.0, (0.3, 0.8)), line(across, 0.6, (0.3, 0.55))
    M, K = sp.kron(mx, my, "csc"), sp.kron(kx, my, "csc") + sp.kron(mx, ky, "csc")
    B = np.column_stack([np.kron(*pair) for pair in zip(bx, by, strict=True)])
    return SecondOrderModel.from_matrices(M, 0.1 * M + 2e-3 * K, K, B, 0 * B.T, B.T.copy())


def _child(sender: Connection, entry: str, unknowns: int) -> None:
    warnings.simplefilter("ignore")
    set_log_levels({"pymor": "CRITICAL"})
    fom = membrane(unknowns)
    sender.send(None)
    start = time.perf_counter()
    rom = ENTRIES[entry](fom)
    cell = f"{time.perf_counter() - start:.3g} s, {peak_megabytes():.0f} MB"
    sender.send(cell + ("" if check_passivity(rom, tol=FORGIVEN) else ", **not passive**"))


def measure(entry: str, unknowns: int, cap: float) -> str:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, entry, unknowns))
    process.start()
    sender.close()
    try:
        receiver.recv()
        return str(receiver.recv()) if receiver.poll(cap) else f"over {cap:g} s"
    except EOFError:
        return "failed"
    finally:
        process.kill()
        process.join()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2000, 20_000, 200_000])
    parser.add_argument(
        "--cap", type=float, default=60, help="seconds for a rival, and five times that for us"
    )
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), help="where to write")
    args = parser.parse_args()
    lines = [f"| Unknowns | {' | '.join(ENTRIES)} |", "|---" * (1 + len(ENTRIES)) + "|"]
    cells = dict.fromkeys(ENTRIES, "")
    for unknowns in args.sizes:
        for entry, cap in zip(ENTRIES, (5 * args.cap, args.cap, args.cap), strict=True):
            has_stopped = cells[entry].startswith(("over", "not run"))
            cells[entry] = "not run" if has_stopped else measure(entry, unknowns, cap)
        lines.append(f"| {unknowns:,} | {' | '.join(cells.values())} |")
        print(lines[-1], flush=True)
    write_table(lines, args.out / "scale.md")


if __name__ == "__main__":
    main()
