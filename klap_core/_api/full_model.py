"""The model that is to be reduced: decomposed if it is small or dense, and else sampled."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._decomposition.split import require_accurate, split
from .._errors import ModelError
from .._linalg.dynamics import System
from .._models.large import LargeModel, as_large
from .._models.model import Model, sample_time, validated
from .._norms.weights import require_ports
from .._passivity.repairs import listed_poles
from .._reduction.starts import plain_balancing
from .._reduction.surrogate import NEAR, Surrogate
from .._reduction.target import Target
from .options import ReduceOptions
from .progress import Progress

# Up to this order a sparse model is decomposed sooner than it is sampled, and its error is then exact.
DENSE_ORDER = 400
# A surrogate must be within this share of the error that it is to measure.
SURROGATE_SHARE = 3e-3


class FullModel:
    def __init__(self, matrices: tuple[Any, Any, Any, Any, Any], dt: Any, options: ReduceOptions) -> None:
        self.options = options
        self.dt = sample_time(dt)
        self.given: Model | LargeModel = matrices[0]
        if not isinstance(self.given, LargeModel):
            self.given = validated(*matrices, dt, options["max_order"])
        elif any(M is not None for M in matrices[1:]):
            raise TypeError("A LargeModel is a whole model: leave out B, C, D and E.")
        self.order = self.given.order
        self.ports = len(np.atleast_2d(self.given.D))
        require_ports(options["weight"], self.ports)
        self.surrogate: Surrogate | None = None

    def target(self, order: int, deadline: float, progress: Progress) -> Target:
        """It is accurate enough to measure the error of balanced truncation to this order."""
        model = self.given
        if isinstance(model, Model):
            if not sp.issparse(model.A) or model.order <= min(DENSE_ORDER, self.options["max_order"]):
                progress.show("decomposing")
                return Target(_stable_system(model.dense(model.order)), self.options["weight"], self.dt)
            model = as_large(model)
        progress.show("sampling")
        self.surrogate = Surrogate(model, self.options["weight"], self.dt)
        target = self.sharper(NEAR * self.surrogate.target.size / SURROGATE_SHARE, deadline, progress, order)
        return target or self.surrogate.target

    def sharper(self, error: float, deadline: float, progress: Progress, order: int = 0) -> Target | None:
        """A target that can measure this error, or that of truncating to this order; None if the last can."""
        if (surrogate := self.surrogate) is None:
            return None
        refined = False
        while surrogate.refine(SURROGATE_SHARE * error, deadline):
            refined = True
            progress.show(f"sampling, {len(surrogate.omega)} solves")
            if order:
                target = surrogate.target
                error = target.error(plain_balancing(target.system).truncated(order).system)
        return surrogate.target if refined else None

    @property
    def uncertainty(self) -> float:
        """An estimate of how far the last target is from the model."""
        return 0.0 if self.surrogate is None else self.surrogate.uncertainty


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
