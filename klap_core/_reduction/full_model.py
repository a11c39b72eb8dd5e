"""The model that is to be reduced: decomposed if it is small or dense, and else sampled."""

import scipy.sparse as sp

from .._decomposition.split import require_accurate, split
from .._errors import ModelError
from .._linalg.dynamics import System
from .._models.large import LargeModel, as_large
from .._models.model import Model
from .._norms.norm import Norm
from .._passivity.repairs import listed_poles
from .._solvers.monitor import Monitor
from .starts import plain_balancing
from .surrogate import NEAR, Surrogate
from .target import Target

# Up to this order a sparse model is decomposed sooner than it is sampled, and its error is then exact.
DENSE_ORDER = 400
# A surrogate must be within this share of the error that it is to measure.
SURROGATE_SHARE = 3e-3


class FullModel:
    """It gives the `Target` of a reduction, and a more accurate one if the error found calls for that."""

    def __init__(self, given: Model | LargeModel, norm: Norm, max_order: int, monitor: Monitor) -> None:
        self.given = given
        self.norm = norm
        self.max_order = max_order
        self.monitor = monitor
        self.surrogate: Surrogate | None = None

    def target(self, order: int) -> Target:
        """A `Target` that is accurate enough to measure the error of balanced truncation to this order."""
        model = self.given
        if isinstance(model, Model):
            if not sp.issparse(model.A) or model.order <= min(DENSE_ORDER, self.max_order):
                self.monitor.show("decomposing")
                return Target(_stable_system(model.dense(model.order)), self.norm)
            model = as_large(model)
        self.monitor.show("sampling")
        self.surrogate = Surrogate(model, self.norm)
        return (
            self.sharper(NEAR * self.surrogate.target.size / SURROGATE_SHARE, order) or self.surrogate.target
        )

    def sharper(self, error: float, order: int = 0) -> Target | None:
        """A target that can measure this error, or that of truncating to this order; None if the last can."""
        if (surrogate := self.surrogate) is None:
            return None
        refined = False
        while surrogate.refine(SURROGATE_SHARE * error, self.monitor.deadline):
            refined = True
            self.monitor.show(f"sampling, {len(surrogate.omega)} solves")
            if order:
                target = surrogate.target
                error = target.error(plain_balancing(target.system).truncated(order).system)
        return surrogate.target if refined else None


def _stable_system(model: Model) -> System:
    parts = split(model)
    if parts.unstable:
        raise ModelError(
            f"The model has unstable poles at {listed_poles(parts)}. Only a stable model can be reduced."
        )
    if any(term.present for term in parts.lossless):
        raise ModelError(
            "The model has an undamped pole or grows with frequency, so its H2 norm is infinite. "
            "Add damping, or split that term off and add it to the reduced model."
        )
    return require_accurate(parts).system
