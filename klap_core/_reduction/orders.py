"""The searches for a reduced model: at a given order, and for the least order that reaches an error."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .._decomposition.changes import Kept
from .._enforcement.task import Requirements, feedthrough_repair
from .._errors import ModelError
from .._linalg.arrays import frobenius, nonzero
from .._linalg.memory import require
from .._linalg.tolerances import DEFAULT_TOL, HALF_DIGITS
from .._solvers.monitor import Monitor
from .full_model import FullModel
from .lawson import PeakSearch
from .search import ReductionSearch
from .starts import plain_balancing
from .target import Reduced

# A search for an error aims this share below it, which covers the last check's finer measure.
RESERVE = 2e-3
# An order is given up early if it is this factor above the error after the first steps.
OUT_OF_REACH = 1.5


@dataclass(frozen=True)
class Reduction:
    """The searches on one full model. An order is that of the stable part."""

    full: FullModel
    requirements: Requirements
    tol: float
    monitor: Monitor

    @property
    def kept(self) -> Kept:
        """What the stable part must have. A fixed D is the nearest passive one."""
        system, requirements = self.full.target.reference.system, self.requirements
        D = system.D
        is_fixed = requirements.keeps_D or bool(self.full.norm.outline.fixed.any())
        fixed = np.eye(len(D)) if is_fixed else np.zeros_like(D)
        repair = feedthrough_repair(
            D, fixed, requirements, DEFAULT_TOL * requirements.kind.scale(frobenius(D))
        )
        dc = system.at(np.zeros(1))[0].real if requirements.keeps_dc else None
        return Kept(fixed, D + repair, dc)

    def at_order(self, order: int, start: Reduced | None) -> ReductionSearch:
        """The finished search for a model with this many finite poles in all."""
        full = self.full
        full.sharpen(lambda: self._measurable(full.starts.truncation_error(self._stable_order(order))))
        if start is not None and start.order > self._stable_order(order):
            raise ModelError("The start lacks undamped poles that the model has. Leave it out.")
        search = self._explored(self._stable_order(order), start, 0.0)
        search.finish()
        lossless = full.lossless_order
        while not self.monitor.interrupted and full.sharpen(lambda: self._measurable(search.best.error)):
            if full.lossless_order != lossless:
                return self.at_order(order, None)
            search.retarget(full.target)
            search.finish()
        return search

    def to_error(self, share: float) -> ReductionSearch:
        """The finished search at the least order that reaches this relative error, or else the best.

        The error of balanced truncation tells which order to try, once it is scaled by what the last search
        gained on it. Each search starts from the best model of a higher order too.
        """
        full = self.full
        full.sharpen(lambda: share * full.target.size)
        enough = (1 - RESERVE) * share * full.target.size
        estimate = cache(full.starts.truncation_error)
        searches: dict[int, ReductionSearch] = {}
        least = 0 if full.lossless_order else 1
        # The order `low` fails, and `high` is to do.
        low, high = least - 1, max(full.starts.weighted.rank, least)
        gain = 1.0
        while high not in searches or high - low > 1:
            order = next((r for r in range(low + 1, high) if gain * estimate(r) <= enough), high)
            order -= order in searches
            start = None
            if order and high in searches:
                start = plain_balancing(searches[high].best.model.system).truncated(order)
            search = searches[order] = self._explored(order, start, enough)
            if search.best.error < OUT_OF_REACH * enough:
                search.finish(enough)
            gain = search.best.error / nonzero(estimate(order))
            if search.best.error <= enough:
                high = order
            else:
                low = order
            if self.monitor.interrupted or self._is_at_floor(searches, estimate(order), enough):
                break
        reached = [order for order, each in searches.items() if each.best.error <= enough]
        search = searches[min(reached or searches, key=lambda r: r if reached else searches[r].best.error)]
        search.finish()
        return search

    @staticmethod
    def _is_at_floor(searches: dict[int, ReductionSearch], estimate: float, enough: float) -> bool:
        """Whether more states cannot help, since it is passivity alone that causes the error."""
        return estimate < enough / 100 and min(each.best.error for each in searches.values()) > enough

    def _measurable(self, error: float) -> float:
        return max(error, HALF_DIGITS * self.full.target.size)

    def _stable_order(self, order: int) -> int:
        if (lossless := self.full.lossless_order) > order:
            raise ModelError(
                f"The model has {lossless} undamped poles, which this norm cannot measure, so order must be "
                "at least that. To reduce them too, add damping, or pass a Band or Samples as the weight."
            )
        return order - lossless

    def _explored(self, order: int, start: Reduced | None, enough: float) -> ReductionSearch:
        m = self.full.norm.ports
        parameters = (order + m) * (2 * m + 4)
        require(10 * 8 * parameters**2, f"A reduction to order {order} with {m} ports")
        self.monitor.show(f"finding starts of order {order}")
        kept = self.kept
        requirements = replace(self.requirements, keeps_D=bool(kept.fixed.any()))
        kind = PeakSearch if self.full.norm.outline.is_peak else ReductionSearch
        search = kind(self.full.target, requirements, kept, self.tol, self.monitor)
        search.explore(start, self.full.starts.of_order(order), enough)
        return search
