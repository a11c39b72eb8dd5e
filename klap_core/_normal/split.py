"""Decomposing a model into its parts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._equations import bilinear
from .._equations.arrays import EPS, Array, compact, largest, norm
from .._equations.dynamics import Dynamics
from .._equations.frequencies import span
from .._equations.spectrum import Spectrum, Subspace, balancing, clusters, decompose, groups, separate
from .._errors import ModelError
from .descriptor import deflate, equilibrate
from .lossless import Mode
from .model import Model
from .parts import Parts
from .real import REAL_TOL, TRULY_COMPLEX, real_coordinates

# A pole with less relative damping than this is on the boundary: the response cannot resolve its peak.
LEAST_DAMPING = 1e-12
# Poles on the boundary that are closer than this, relatively, are one pole with one residue.
SAME_POLE = 1e-9
# The mean of a ring of poles is off its centre by far less than this share of its radius.
OFF_CENTRE = 1e-3
# Refinement cannot correct a response that is off by more than this share, so no more doubt is useful.
MOST_INACCURACY = 1e-3


def split(model: Model) -> Parts:
    """Decompose the model; a singular pencil or a complex system is refused."""
    finite, infinite = (None, None) if model.E is None else deflate(model.A, model.E)
    if model.is_complex:
        finite = finite or Subspace(model.A, *[np.eye(len(model.A))] * 2)
        real = real_coordinates(finite.block, finite.left @ model.B, model.C @ finite.right)
        finite = real.inside(finite.right, finite.left)
    # In discrete time the response is decided on the unit circle, however small the poles are.
    scale = float(model.discrete)
    spectrum = (
        decompose(finite.block, scale, _uncertainty(model, finite)) if finite else decompose(model.A, scale)
    )
    whole = Subspace(spectrum.S, spectrum.right, spectrum.left)
    whole = whole.inside(finite.right, finite.left) if finite else whole
    stable, lossless, unstable, inaccuracy = _by_stability(model, spectrum, whole)
    if infinite:
        lossless.append(Mode(model, infinite, at_infinity=True))

    B = (stable.left @ model.B).real
    dynamics, warp = Dynamics(stable.block, B), None
    if model.discrete:
        dynamics, warp = bilinear.to_continuous(stable.block, B)
    parts = Parts(model, stable, dynamics, warp, _measured(lossless), _measured(unstable), inaccuracy)
    if model.is_complex:
        _require_real_polynomial(parts)
    return parts


def _uncertainty(model: Model, finite: Subspace) -> Array:
    """How far each entry of the finite part may be off: from rounding A and E, and from computing it."""
    A, left, right, block = compact(model.A), compact(finite.left), finite.right, finite.block
    E_right = right if model.E is None else compact(model.E) @ right
    terms = np.abs(right) if model.E is None else compact(np.abs(model.E)) @ np.abs(right)
    rounding = abs(left) @ (abs(A) @ np.abs(right) + compact(terms) @ np.abs(block))
    # A complex form is itself the output of an eigenvalue solver, whose errors are of one size for all poles.
    computed = model.is_complex * largest(block) * np.eye(len(block))
    return EPS * (rounding + computed) + np.abs(left @ (A @ right - compact(E_right) @ block))


def _by_stability(
    model: Model, spectrum: Spectrum, whole: Subspace
) -> tuple[Subspace, list[Mode], list[Mode], float]:
    """The stable subspace, the clusters of poles on and beyond the boundary, and the inaccuracy."""

    def growth(poles: Array) -> Array:
        return np.abs(poles) - 1 if model.discrete else poles.real

    poles, doubt = spectrum.poles, _doubt(spectrum, growth)
    is_stable = growth(poles) < -doubt
    inaccuracy = min(largest(spectrum.doubt[is_stable] / growth(poles[is_stable])), MOST_INACCURACY)
    if is_stable.all():
        return whole, [], [], inaccuracy
    stable, rest = (part.inside(whole.right, whole.left) for part in separate(spectrum.S, is_stable))
    poles, doubt = poles[~is_stable], doubt[~is_stable]
    radius = np.maximum(doubt, SAME_POLE * np.abs(poles))
    lossless: list[Mode] = []
    unstable: list[Mode] = []
    for space in clusters(rest.block, poles, radius):
        members = np.abs(np.diag(space.block)[:, None] - poles).argmin(axis=1)
        mode = Mode(model, space.inside(rest.right, rest.left), radius=radius[members].max())
        (unstable if growth(np.asarray(mode.pole)) > doubt[members].max() else lossless).append(mode)
    again = decompose(stable.block, float(model.discrete))
    stable = Subspace(again.S, again.right, again.left).inside(stable.right, stable.left)
    return stable, lossless, unstable, inaccuracy


def _doubt(spectrum: Spectrum, growth: Callable[[Array], Array]) -> Array:
    """How far from the boundary each pole must be to count as off it.

    Sensitive poles may reach the boundary with their doubt. But rounding splits a multiple pole into a ring
    and leaves the mean in place, so a cluster whose mean is inside has not come from there.
    """
    poles, doubt = spectrum.poles, spectrum.doubt.copy()
    if (growth(poles) >= -doubt).any():
        for members in groups(np.abs(poles[:, None] - poles) <= doubt[:, None] + doubt):
            mean, backward = poles[members].mean(), spectrum.backward[members]
            if growth(mean) < -max(OFF_CENTRE * largest(poles[members] - mean), backward.max()):
                doubt[members] = backward
    return np.maximum(doubt, LEAST_DAMPING * np.abs(poles))


def _measured(modes: list[Mode]) -> tuple[Mode, ...]:
    """The modes, each with the size that its B and C would have if nothing cancelled.

    An eigenvector's errors are of one size over all the states it is coupled to, once those are balanced.
    """
    if not modes:
        return ()
    model = modes[0].model
    if model.E is None:
        columns = balancing(np.abs(model.A))
        rows, coupled = 1 / columns, groups(model.A != 0)
    else:
        (rows, columns), coupled = equilibrate(model.A, model.E), groups((model.A != 0) | (model.E != 0))

    def measure(mode: Mode) -> Mode:
        right, left, sizes = mode.space.right / columns[:, None], mode.space.left / rows, np.zeros(2)
        for states in coupled:
            sizes[0] += norm(left[:, states]) * norm(rows[states, None] * model.B[states])
            sizes[1] += norm(right[states]) * norm(model.C[:, states] * columns[states])
        return replace(mode, uncancelled=(sizes[0], sizes[1]))

    return tuple(map(measure, modes))


def _require_real_polynomial(parts: Parts) -> None:
    ends = [mode for mode in parts.lossless if mode.at_infinity]
    D = parts.model.D + sum(mode.constant for mode in ends)
    gain = max(largest(parts.system.at(np.array(span(parts.dynamics.poles)))), parts.split_gain)
    if largest(D.imag) > REAL_TOL * gain or any(norm(mode.K.imag) > mode.tolerance for mode in ends):
        raise ModelError(TRULY_COMPLEX.format("its value at infinite frequency is not real"))
