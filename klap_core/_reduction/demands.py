"""What every model of a search must have, and the least change of C and D that gives it that."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._decomposition.changes import Kept
from .._enforcement.search import solve
from .._enforcement.task import Method, Requirements, feedthrough_repair, task_of, weighted
from .._linalg import bilinear
from .._linalg.arrays import Array, frobenius, largest
from .._linalg.frequencies import grid
from .._linalg.matrix_equations import input_normal
from .._linalg.tolerances import DEFAULT_TOL
from .._models.model import validated
from .._norms.norm import Norm
from .._norms.protocol import FrequencyWeight
from .._norms.quadrature import Quadrature, Resolution
from .._passivity.check import Check
from .._passivity.storage import storage
from .._solvers.monitor import Monitor
from .dc import DcValue, dc_to_keep
from .factor import Factor, factor_of
from .margin import Margin
from .target import Reduced, Target

# A start is made passive to this relative tolerance of the least change.
START_TOL = 1e-3


@dataclass(frozen=True)
class Passive:
    """A passive model. `bare` is the same less its margin, and has the storage function X."""

    model: Reduced
    bare: Reduced
    X: Array

    @staticmethod
    def of(factor: Factor) -> "Passive":
        return Passive(factor.model, factor.bare, np.eye(factor.order))


@dataclass(frozen=True)
class _WithoutData(FrequencyWeight):
    weight: Any

    def _quadrature(self, resolution: Resolution) -> Quadrature:
        return replace(self.weight._quadrature(resolution), values=None)


@dataclass(frozen=True)
class Demands:
    """On the stable part: passivity with the margin, the fixed D of `kept`, and the DC value."""

    requirements: Requirements
    kept: Kept
    dc: DcValue | None = None

    @staticmethod
    def of(target: Target, requirements: Requirements, is_whole: bool) -> "Demands":
        """A fixed D is the nearest passive one. `is_whole` says that the target holds at all frequencies."""
        system, norm = target.reference.system, target.norm
        D = system.D
        fixed = np.eye(len(D)) * (requirements.keeps_D or norm.outline.fixed.any())
        allowed = DEFAULT_TOL * requirements.kind.scale(frobenius(D))
        kept = Kept(fixed, D + feedthrough_repair(D, fixed, requirements, allowed))
        if requirements.margin:
            s = 1j * grid(system.dynamics.poles) if is_whole else target.quadrature(system).s
            requirements = replace(requirements, peak=largest(system.at(s)))
        dc = dc_to_keep(target, requirements, Margin(requirements, kept)) if requirements.keeps_dc else None
        return Demands(requirements, kept, dc)

    @property
    def fixes_D(self) -> bool:
        return bool(self.kept.fixed.any())

    @property
    def margin(self) -> Margin | None:
        return Margin(self.requirements, self.kept) if self.requirements.margin else None

    @property
    def least_order(self) -> int:
        """No model of a lower order has both the DC value and D."""
        return self.dc.least_order(self.kept.D) if self.dc and self.fixes_D else 0

    def factor(self, passive: Passive) -> Factor:
        return factor_of(passive.bare, passive.X, self.requirements.kind, self.fixes_D, self.margin)

    def imposed(self, model: Reduced) -> Reduced:
        """With the D that is fixed, and with the change of least H2 norm that gives it the DC value."""
        A, B, C, D = model.matrices
        if self.fixes_D:
            model = Reduced.of(A, B, C, D := self.kept.D)
        if self.dc is None:
            return model
        if not model.order:
            return model if self.fixes_D else Reduced(self.dc.value, 0)
        A, B, R = input_normal(model.system.dynamics)
        change = self.dc.miss(model) / self.dc.units @ np.linalg.pinv(np.linalg.solve(A, B) / self.dc.units)
        return Reduced.of(A, B, model.system.C @ R + change, D)

    def made_passive(self, model: Reduced, norm: Norm, monitor: Monitor) -> Passive:
        """The nearest model with these A and B that is passive with the margin, and keeps what is fixed."""
        dt = norm.dt
        given = validated(
            *(bilinear.to_discrete(*model.matrices) if dt else model.matrices), None, dt, model.order
        )
        requirements = replace(self.requirements, keeps_D=self.fixes_D, keeps_dc=bool(self.dc) and "nearest")
        # The change is to be small. Data are for the descent, since this model may be only a part of the fit.
        norm = replace(norm, weight=_WithoutData(norm.weight)) if norm.data is not None else norm
        given, norm = weighted(given, norm, None, requirements)
        method = Method(START_TOL)
        task = task_of(given, requirements, norm, method)
        verified = solve(task, method, monitor).verified
        if verified.parts.model is not given:
            new = verified.parts.model.in_callers_units()
            matrices = new.A, new.B, new.C, new.D
            model = Reduced.of(*(bilinear.from_discrete(*matrices) if dt else matrices))
        check = verified.check
        if not task.tighten:
            return Passive(model, model, verified.parts.storage(storage(check)[0]))
        bare = task.tighten(check.system)
        X = storage(Check(bare, check.kind, least_gain=check.gain))[0]
        return Passive(model, Reduced.of(bare.dynamics.A, bare.dynamics.B, bare.C, bare.D), X)
