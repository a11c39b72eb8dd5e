"""The safety net under the decomposition: direct solves on the model's own matrices must bear it out."""

from dataclasses import replace

import numpy as np

from ..._equations.arrays import EPS, Array, largest
from ..._equations.frequencies import span
from ..._equations.tolerances import DEFAULT_TOL, ROUNDING_LIMIT, SAFE_CONDITION
from ..._errors import ModelError
from ..._passivity.check import Check, Dips
from ..state_space import Model
from .parts import Parts

# The probes lie this far to the right of the imaginary axis, where no stable or lossless pole is near.
PROBE_DAMPING = 0.05
# There is a probe for every two decades of poles, and at least this many.
FEWEST_PROBES = 3
# Past this mismatch one step of refinement no longer restores the digits that the verdict needs.
WORST_MISMATCH = 1 / SAFE_CONDITION
# Direct solves are spent on at most this many dips, or resonances.
MOST_DIRECT_SOLVES = 24
# They stay within this factor of the poles where rounding in E or in a pole at DC would take over beyond it.
BEYOND_POLES = 10


def probes(model: Model, poles: Array) -> Array:
    """Points s or z that cover the range of these poles, or of their continuous images."""
    slowest, fastest = span(poles)
    count = FEWEST_PROBES + int(np.log10(fastest / slowest) / 2)
    return model.unwarped(np.geomspace(slowest, fastest, count) * (PROBE_DAMPING + 1j))


def mismatch(parts: Parts) -> float:
    """By what share the sum of the parts differs from the model."""
    if parts.model.E is None and np.count_nonzero(parts.stable.right) == len(parts.model.A) == len(
        parts.stable
    ):
        return 0.0  # the states were only reordered
    points = probes(parts.model, parts.poles)
    direct, rounding = parts.model.respond(points)
    summed = parts.at(points)
    if largest(direct) <= largest(rounding) / np.sqrt(EPS) and largest(summed) <= largest(rounding):
        return 0.0  # the response cancels to nothing, so there is nothing to compare
    # A lossless term is large at one end of the range, which must not excuse an error at the other.
    size = np.abs(direct).max(axis=(1, 2)) + min(largest(parts.at(points, stable_only=True)), largest(direct))
    # What the lossless terms put down to rounding must be no more than that.
    neglected = parts.neglected(points)
    # So must what is left where a constant that was split off cancels with D.
    forgiven = np.minimum(neglected + DEFAULT_TOL * parts.split_gain, rounding)
    excess = np.maximum(np.abs(direct - summed).max(axis=(1, 2)), neglected) - forgiven
    return float(np.max(np.maximum(excess, 0) / size)) if size.all() else np.inf


def require_accurate(parts: Parts) -> Parts:
    """Refuse parts that do not add up to the model; else note how well they do."""
    share = mismatch(parts)
    if not share <= WORST_MISMATCH:
        raise ill_conditioned(f"two ways to compute its response differ by {share:.0e}")
    return replace(parts, inaccuracy=max(parts.inaccuracy, FEWEST_PROBES * share))


def ill_conditioned(symptom: str) -> ModelError:
    return ModelError(
        f"The realisation is too ill-conditioned: {symptom}, so no verdict could be trusted. Balance or "
        "reduce it. For a transfer function of high order or with a short sample time, "
        "work in state-space form "
        "from the start."
    )


def critical_points(parts: Parts, dips: Dips) -> Array:
    """The warped frequencies of the lowest dips, moved to where the model's own matrices can be trusted."""
    slowest, fastest = span(parts.poles)
    omega = dips.omega[np.argsort(dips.slack)[:MOST_DIRECT_SOLVES]]
    if any(not term.at_infinity and not term.oscillates for term in parts.lossless):
        omega = np.maximum(omega, slowest / BEYOND_POLES)
    omega = np.where(np.isinf(omega), BEYOND_POLES * fastest, omega)
    if parts.lossless:
        omega = np.minimum(omega, BEYOND_POLES * fastest)
        # A lossless term has no dips. What it puts down to rounding could be anywhere, but on its own peak.
        omega = np.r_[omega, np.abs(parts.model.warped(probes(parts.model, parts.poles)))]
        peaks = np.abs(
            parts.model.warped(np.array([term.pole for term in parts.lossless if term.oscillates]))
        )
        omega = omega[(np.abs(omega[:, None] - peaks) > PROBE_DAMPING / 5 * peaks).all(axis=1)]
    return np.unique(omega)


def require_confirmed(parts: Parts, check: Check, dips: Dips) -> None:
    """Refuse a verdict of passive that direct solves at the critical frequencies contradict."""
    if dips.passive:
        warped = critical_points(parts, dips)
        warped = warped[(warped >= check.band[0]) & (warped <= check.band[1])]
        G, rounding = parts.model.respond(parts.model.unwarped(1j * warped))
        if depth := violation(parts, check, warped, G, rounding):
            raise ill_conditioned(
                f"a direct solve shows a violation of {depth:.1e} that its decomposition does not"
            )


def violation(parts: Parts, check: Check, warped: Array, G: Array, rounding: Array) -> float:
    """The deepest violation in G, a direct solve at these frequencies, that rounding cannot explain; or 0."""
    points = parts.model.unwarped(1j * warped)
    with np.errstate(all="ignore"):  # a point may fall on a lossless pole
        excused = rounding + 2 * parts.neglected(points)
    usable = np.isfinite(G).all(axis=(1, 2)) & np.isfinite(excused)
    G = G[usable]
    excused = excused[usable]
    gain = np.maximum(check.gain, np.abs(G).max(axis=(1, 2), initial=0.0))
    allowed = 2 * check.allowed(warped[usable]) + np.minimum(2 * excused, ROUNDING_LIMIT * gain)
    slack = check.kind.slack(G)
    return largest(slack[slack < -allowed])
