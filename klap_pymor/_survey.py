"""The check of passivity over many values of a model's parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pymor.parameters.base import Mu, ParameterSpace

from klap_core import ModelError, PassivityReport

from ._convert import in_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A space gets a grid of about this many values for the first parameter, and twice as many for each further
# one, up to the second number. Random values stand in where that is too few for a grid.
SAMPLES = 24
MOST_SAMPLES = 200
# The search starts from this many of the worst. It halves its steps this often.
STARTS = 2
HALVINGS = 6

# A value's report, and its margin: `worst`, or a measure that is more telling where that is merely zero.
Judge = Callable[[Mu], tuple[PassivityReport, float]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParametricReport(PassivityReport):
    """The report at the worst parameter value that was found. It is no proof for the values between."""

    __module__ = "klap_pymor"

    mu: Mu
    """That value."""
    values: Any
    """All values that were tried, with a row for each, and the parameters in the order of their names."""
    margins: Any
    """`worst` at each of them. For a passive immittance it is the output index, where `worst` is zero."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the margin over the parameters, if one or two vary. Else draw it over frequency, at `mu`."""
        import matplotlib.pyplot as plt

        varying = np.flatnonzero(np.ptp(self.values, axis=0))
        if len(varying) not in (1, 2):
            return super().plot(ax)
        ax = plt.subplots(layout="constrained")[1] if ax is None else ax
        names = [f"{k}[{i}]" if len(v) > 1 else k for k, v in sorted(self.mu.items()) for i in range(len(v))]
        x, y = self.values[:, varying].T[[0, -1]]
        is_stable = np.isfinite(self.margins)
        sizes = np.abs(self.margins[is_stable & (self.margins != 0)])
        least, most = (np.quantile(sizes, 0.1), sizes.max()) if sizes.size else (1.0, 1.0)
        margins = np.where(is_stable, self.margins, -most)
        if len(varying) == 1:
            y = margins
            ax.plot(*np.array(sorted(zip(x, y, strict=True))).T, ".-")
            ax.axhline(0, color="black", linewidth=0.8)
            ax.set_yscale("symlog", linthresh=least)
        else:
            colours = plt.matplotlib.colors.SymLogNorm(least, vmin=-most, vmax=most)
            dots = ax.scatter(x, y, c=margins, cmap="RdBu", norm=colours, edgecolors="0.5")
            ax.figure.colorbar(dots, label="margin of passivity")
        if not is_stable.all():
            ax.plot(x[~is_stable], y[~is_stable], "kx", label="poles at fault")
        worst = np.abs(self.values - self.mu.to_numpy()).sum(axis=1).argmin()
        ax.plot(x[worst], y[worst], "o", color="tab:red", fillstyle="none", markersize=12, label="worst")
        ax.set(
            xlabel=names[varying[0]], ylabel=names[varying[1]] if len(varying) > 1 else "margin of passivity"
        )
        ax.legend()
        return ax


def survey(judge: Judge, values: ParameterSpace | Sequence[Mu]) -> ParametricReport:
    """Judge the values. Of a space, judge samples, and then search around the worst of them."""
    tried: dict[Mu, tuple[PassivityReport, float]] = {}

    def rank(mu: Mu) -> tuple[bool, float]:
        if mu not in tried:
            try:
                tried[mu] = judge(mu)
            except ModelError as error:
                raise ModelError(f"At {in_words(mu)}: {error}") from None
        return tried[mu][0].passive, tried[mu][1]

    if isinstance(values, ParameterSpace):
        _search(values, rank)
    worst = min(tried if isinstance(values, ParameterSpace) else values, key=rank)
    report = tried[worst][0]
    active = sum(not each.passive for each, _ in tried.values())
    reason = (
        f"Of the {len(tried)} parameter values that were tried, {active or 'none'} "
        f"{'are' if active > 1 else 'is'} not passive. The worst is {in_words(worst)}. {report.reason} "
        "A search over parameters is no proof for the values between."
    )
    found = object.__new__(ParametricReport)
    margins = np.array([margin for _, margin in tried.values()])
    vars(found).update(vars(report), reason=reason, mu=worst, margins=margins)
    vars(found)["values"] = np.array([mu.to_numpy() for mu in tried])
    return found


def _search(space: ParameterSpace, rank: Callable[[Mu], tuple[bool, float]]) -> None:
    """A grid, and a compass search from its worst points. A range over decades is taken by its logarithm."""
    parameters = space.parameters
    low, high = np.array([space.ranges[name] for name, size in parameters.items() for _ in range(size)]).T
    is_wide = (low > 0) & (high > 100 * low)

    def value(x: Any) -> Mu:
        ratio = np.divide(high, low, out=np.ones(len(x)), where=is_wide)
        return parameters.parse(np.clip(np.where(is_wide, low * ratio**x, low + x * (high - low)), low, high))

    def badness(x: Any) -> tuple[bool, float]:
        return rank(mu) if space.contains(mu := value(x)) else (True, math.inf)

    count = min(SAMPLES * 2 ** (len(low) - 1), MOST_SAMPLES)
    each = int(count ** (1 / len(low)) + 0.5)
    if each ** len(low) <= 2 * count and each > 1:
        samples = np.indices([each] * len(low)).reshape(len(low), -1).T / (each - 1)
    else:
        samples = np.random.default_rng(0).uniform(-0.2, 1.2, (count, len(low))).clip(0, 1)
    for x in sorted(samples, key=badness)[:STARTS]:
        for step in 0.5 ** np.arange(1, HALVINGS + 1) / max(each - 1, 1):
            for direction in np.eye(len(x)):
                x = min((np.clip(x + sign * step * direction, 0, 1) for sign in (0, 1, -1)), key=badness)
