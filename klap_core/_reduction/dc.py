"""The DC value that a reduced model must have, and its equations in the parameters: method (63)."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._enforcement.task import Requirements, active_dc
from .._linalg.arrays import Array, frobenius, largest, nonzero
from .._linalg.frequencies import span
from .._linalg.tolerances import HALF_DIGITS, ROUNDING_LIMIT, SAFE_CONDITION, SOLVED_TOL, TRANSFORMED_TOL
from .._passivity.kinds import IMMITTANCE, Kind
from .factor import Factor
from .margin import Margin
from .target import Reduced, Target


@dataclass(frozen=True)
class DcValue:
    """G(0) of the stable part is `value`, m × m, in the rows and the columns of the `held` ports.

    Unless all ports are held, the value is zero there. `units` has each port's size, as √|G_ii|.
    """

    value: Array
    held: Array
    units: Array
    kind: Kind
    change: float = 0.0  # the distance from the full model's value, where that is not passive

    @property
    def _scale(self) -> Array:
        return np.outer(self.units, self.units)

    def miss(self, model: Reduced) -> Array:
        """G(0) less the value, and zero in the entries that are free."""
        return (model.dc - self.value) * (self.held | self.held[:, None])

    def distance(self, model: Reduced) -> float:
        """The largest miss, relative to the sizes of its two ports."""
        return largest(self.miss(model) / self._scale)

    def is_met(self, model: Reduced) -> bool:
        return self.distance(model) <= HALF_DIGITS

    def least_order(self, D: Array) -> int:
        """With this D fixed, G(0) - D = -C A⁻¹ B has a rank of at most the order."""
        return int(np.linalg.matrix_rank(((self.value - D) / self._scale)[:, self.held], TRANSFORMED_TOL))

    def linearised(self, factor: Factor) -> tuple[Array, Array]:
        """Equations that vanish where the value is kept, and their Jacobian as [parameter, equation].

        G(0) alone has a singular Jacobian in the directions in which the value is lossless, since the
        dissipation WᵀW is a square. In those directions W itself is prescribed.
        """
        miss, held = self.miss(factor.model) / factor.gain, self.held
        bare = (factor.bare.dc - miss) / self._scale
        if self.kind is IMMITTANCE:
            turn, dissipated = np.eye(len(bare)), bare + bare.T
        else:
            turn, dissipated = la.polar(bare)[0], np.eye(len(bare)) - bare.T @ bare
        values, V = np.linalg.eigh(dissipated * np.outer(held, held) + np.diag(~held))
        is_held = np.linalg.norm(V[held], axis=0) > np.linalg.norm(V[~held], axis=0)
        is_lossless = values < 1 / SAFE_CONDITION
        is_lossy = is_held & ~is_lossless
        of_skew = np.triu(is_held | is_held[:, None], 1)
        of_symmetric = np.triu(is_lossy & is_lossy[:, None])
        right, left = V / self.units[:, None], (turn @ V).T / self.units

        def equations(G: Array, W: Array) -> Array:
            G = left @ G @ right
            skew, symmetric = G - G.swapaxes(1, 2), G + G.swapaxes(1, 2)
            return np.hstack(
                [skew[:, of_skew], symmetric[:, of_symmetric], W[..., is_lossless].reshape(len(W), -1)]
            )

        W, dW = (M @ right for M in factor.dissipation())
        roots = np.sqrt(np.maximum(values, 0)) * is_held
        nearest = la.polar(W * roots)[0] * roots
        dG = factor.jacobian(*factor.sensitivities(np.zeros(1, complex)))[:, 0].real / factor.gain
        return equations(miss[None], (W - nearest)[None])[0], equations(dG, dW)


def dc_to_keep(target: Target, requirements: Requirements, margin: Margin) -> DcValue:
    """The full model's DC value, or the nearest that is passive with the margin if that is asked for."""
    kind, value = requirements.kind, target.dc
    units = port_units(target) if kind is IMMITTANCE else np.ones(len(value))
    scale, I = np.outer(units, units), np.eye(len(value))
    offset = margin.constant * I
    bare = (np.where(np.abs(value) > SOLVED_TOL * scale, value, 0) - offset) / margin.gain
    is_active = kind.slack(bare / scale) < -ROUNDING_LIMIT
    if is_active and requirements.keeps_dc != "nearest":
        raise active_dc(-float(kind.slack(bare)), bool(requirements.margin))
    bare = kind.nearest(bare, I) if is_active else bare
    kept = margin.gain * scale * kind.nearest(bare / scale, I) + offset
    return DcValue(kept, np.ones(len(I), bool), units, kind, frobenius(kept - value) if is_active else 0.0)


def zero_dc(target: Target, is_zero: Array | None) -> DcValue | None:
    """For the ports of an immittance that do not respond at DC, such as a clamped structure's; else None.

    `is_zero`, m × m, tells the entries that vanish there, if the target's own DC value cannot be trusted.
    """
    units = port_units(target)
    if is_zero is None:
        is_zero = np.abs(target.dc) <= TRANSFORMED_TOL * np.outer(units, units)
    held = (is_zero & is_zero.T).all(axis=0) & ~target.integrates
    return DcValue(0 * target.dc, held, units, IMMITTANCE) if held.any() else None


def port_units(target: Target) -> Array:
    """The root of each port's largest |G_ii| on the positive real axis, where no resonance inflates it."""
    poles = target.system.dynamics.poles
    s = np.r_[0j, np.geomspace(*span(poles), len(poles) + 1)]
    sizes = np.abs(np.diagonal(target.system.at(s), axis1=1, axis2=2)).max(axis=0)
    return np.sqrt(np.where(sizes > 0, sizes, nonzero(largest(sizes))))
