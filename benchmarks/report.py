"""The tables and the plot."""

import os
import platform
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np

from .entries import OURS, SUITES

TITLES = {
    "h2": "Plain H2",
    "s-fits": "S fits: RMS error against the data",
    "y-fits": "Y fits, symmetrised: RMS change on the samples",
    "mesh-s-fits": "Many ports, S: RMS error against the data",
    "mesh-y-fits": "Many ports, Y: RMS change on the samples",
    "check": "The passivity check",
    "scaling": "Scaling",
}
MARKERS = "osD^vP*X<>"
PACKAGES = ("numpy", "scipy", "slycot", "cvxpy", "clarabel", "scs", "scikit-rf", "pyvectorfit", "control")


@dataclass(frozen=True)
class Row:
    suite: str
    task: str
    shape: tuple[int, int]
    entry: str
    unit: float
    seconds: float | None
    megabytes: float | None
    failure: str
    error: float | None = None  # over the optimum
    passive: bool | None = None


def machine() -> str:
    cpu, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists() and "model name" in (text := info.read_text()):
        cpu = text.split("model name")[1].splitlines()[0].strip(" \t:")
    found = []
    for name in PACKAGES:
        try:
            found.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    software = ", ".join([f"Python {platform.python_version()}", *found])
    return f"{cpu}, {os.cpu_count()} cores, {platform.system()}; {software}."


def _duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def cell(row: Row, ours: Row) -> str:
    """Time (its ratio to ours), peak memory, and error over the optimum."""
    if row.seconds is None:
        return row.failure
    ratio = f"{row.seconds / ours.seconds:.1f}".removesuffix(".0") if ours.seconds else "?"
    ratio = ratio.split(".")[0] if len(ratio) > 3 else ratio
    if row.failure:
        return f"over {_duration(row.seconds)} (>{ratio}×)"
    text = _duration(row.seconds) + ("" if row is ours else f" ({ratio}×)") + f", {row.megabytes:.0f} MB"
    if row.suite == "check":
        return f"{text}, says {'passive' if row.passive else 'not passive'}"
    error = f"{row.error:.4f}" if row.error is not None and row.error < 10 else f"{row.error:.3g}"
    return f"{text}, {error}" + ("" if row.passive else ", **not passive**")


def tables(rows: list[Row]) -> str:
    lines = [f"Measured on {machine()}"]
    for suite, entries in SUITES.items():
        chosen = sorted(
            (row for row in rows if row.suite == suite and row.entry == OURS), key=lambda row: row.shape
        )
        if not chosen:
            continue
        lines += [
            "",
            f"### {TITLES[suite]}",
            "",
            f"| Model | States × ports | Units | {' | '.join(entries)} |",
        ]
        lines.append("|---" * (3 + len(entries)) + "|")
        for ours in chosen:
            same = {row.entry: row for row in rows if (row.suite, row.task) == (suite, ours.task)}
            cells = [cell(same[entry], ours) if entry in same else "" for entry in entries]
            units = f"{ours.seconds / ours.unit:.1f}" if ours.seconds else ""
            lines.append(
                f"| {ours.task} | {ours.shape[0]} × {ours.shape[1]} | {units} | {' | '.join(cells)} |"
            )
    return "\n".join(lines) + "\n"


def plot(rows: list[Row], path: Path) -> None:
    """Error against time, with each entry's time relative to the default's on the same model."""
    import matplotlib.pyplot as plt

    ours = {(row.suite, row.task): row.seconds for row in rows if row.entry == OURS}
    done = [
        row for row in rows if row.error is not None and row.suite != "scaling" and ours[row.suite, row.task]
    ]
    figure, ax = plt.subplots(figsize=(8.5, 4.8), layout="constrained")
    for number, entry in enumerate(dict.fromkeys(row.entry for row in done)):
        mine, color = [row for row in done if row.entry == entry], f"C{number}"
        ax.scatter(
            [row.seconds / ours[row.suite, row.task] for row in mine],  # type: ignore[operator]
            np.clip(np.array([row.error for row in mine], float) - 1, 1e-4, 1e3),
            marker=MARKERS[number % len(MARKERS)],
            facecolors=[color if row.passive else "none" for row in mine],
            edgecolors=color,
        )
        ax.scatter([], [], marker=MARKERS[number % len(MARKERS)], color=color, label=entry)
    ax.axhline(1e-3, color="black", linewidth=0.8, linestyle=":")
    ax.set(xscale="log", yscale="log", xlabel="time, relative to the default on the same model")
    ax.set(
        ylabel="error / optimum − 1, clipped to [1e-4, 1e3]",
        title="Entries that finished; hollow: not passive",
    )
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=110)


def plot_meshes(rows: list[Row], path: Path) -> None:
    """Time and memory of the many-port suites, against the ports and against the poles."""
    import matplotlib.pyplot as plt

    rows = [row for row in rows if row.suite.startswith("mesh") and row.megabytes is not None]
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained", sharex="col", sharey="row")
    for number, (suite, entry) in enumerate(dict.fromkeys((row.suite, row.entry) for row in rows)):
        mine, color = (
            sorted((r for r in rows if (r.suite, r.entry) == (suite, entry)), key=lambda r: r.shape),
            f"C{number}",
        )
        by_ports = [(row.shape[1], row) for row in mine if row.task.startswith("10 poles")]
        by_poles = [(row.shape[0] // row.shape[1], row) for row in mine if row.shape[1] == 8]
        for column, points in enumerate((by_ports, by_poles)):
            for ax, field in zip(axes[:, column], ("seconds", "megabytes"), strict=True):
                x, y = [x for x, _ in points], [getattr(row, field) for _, row in points]
                ax.plot(x, y, color=color, label=f"{entry}, {suite[5].upper()}" if ax is axes[0, 0] else None)
                faces = [color if row.passive else "white" for _, row in points]
                ax.scatter(x, y, facecolors=faces, edgecolors=color, zorder=3)
    for ax in axes.flat:
        ax.set(xscale="log", yscale="log")
        ax.grid(alpha=0.3)
    for ax, ticks in zip(axes[1], ((4, 8, 16, 32, 64, 128), (6, 10, 20, 40, 60)), strict=True):
        ax.set_xticks(ticks, map(str, ticks))
        ax.set_xticks([], minor=True)
    axes[0, 0].set(ylabel="seconds", title="Entries that finished; hollow: not passive")
    axes[1, 0].set(ylabel="peak memory, MB", xlabel="ports, at 10 poles")
    axes[1, 1].set(xlabel="poles, at 8 ports")
    if rows:
        figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=110)
