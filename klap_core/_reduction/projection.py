"""A model of moderate order that stands in for a large one: its projection on solutions at a few shifts.

Each round factorises the model at the frequencies where the last two projections differ most, and takes
several moments from each factorisation: method (55).
"""

from functools import partial

import numpy as np

from .._decomposition.parts import Decomposition
from .._decomposition.split import ill_conditioned, split
from .._errors import ModelError
from .._linalg.arrays import Array, frobenius, frobenius_each
from .._linalg.frequencies import span
from .._linalg.memory import fits_in_memory
from .._linalg.threads import callers_threads, in_parallel
from .._linalg.tolerances import HALF_DIGITS, ROUNDING_LIMIT
from .._models.large import Solving
from .._models.model import Model
from .._norms.norm import Norm
from .._norms.quadrature import ROUGH_POINTS
from .forms import SecondOrder, form_of, purified
from .target import nearest_weights, static_model, unstable_model

# The projection has at most about this many states.
MOST_STATES = 1600
# A round has this many shifts, or one for each worker. It adds this share of vectors, and at least so many.
SHIFTS = 4
GROWTH = 0.4
FEWEST_VECTORS = 40
# The first shifts are at these shares of the fastest rate. The lowest also finds whatever is slower.
FIRST_SHIFTS = (1e-7, 1e-4, 1e-2, 1.0)
# A pole is remote if it is this many times faster or slower than every shift.
REMOTE = 30
# A shift lies this share to the right of the axis, so that it falls on no undamped pole.
OFFSET = 1e-3
# A round is trusted to lower the error by at most this factor.
MOST_GAIN = 3
# The rounds end once this many in a row have gained nothing, at an error below the second share of the norm.
IDLE_ROUNDS = 2
NOISE = 1e-4
SLIGHT = 0.1
# A vector is new if this share of it lies outside the basis.
NEW_SHARE = 1e-10
# Unstable poles of a projection get shifts in at most this many rounds, to tell if they are the model's own.
MOST_PROBES = 6
# They are, once a shift at one moves it by less than this share of its distance from the axis.
SETTLED = 1e-3


class Projection:
    """`parts` is the projected model. `uncertainty` estimates its distance to the large one, in the norm."""

    def __init__(self, model: Model, solving: Solving, norm: Norm) -> None:
        self.form, self._T = form_of(model, solving.solver, bool(norm.outline.fixed.any()))
        self.solving = solving
        self.norm = norm
        self.time = model.time
        self.V = np.zeros((len(self.form.B), 0))
        self.points = np.zeros(0, complex)  # the shifts
        self.values = np.zeros((0, *model.D.shape), complex)
        self.parts = self._before = split(static_model(model.D, model.dt))
        self.uncertainty = np.inf
        self.is_complete = False  # whether more rounds would gain nothing
        self._newest = np.zeros(0)
        self._difference = 0.0
        self._idle = 0
        self._probes = 0
        self._unstable = np.zeros(0, complex)  # the poles that got a shift in the last round
        nodes = norm.outline.s.imag
        omega = self.form.rate * np.array(FIRST_SHIFTS) * (1e3 if model.discrete else 1)
        if norm.weight is not None and not norm.outline.fixed.any() and nodes.any():
            omega = np.geomspace(*span(nodes), SHIFTS)
        self._extend(omega)

    @property
    def description(self) -> str:
        return f"a projection of the full model to {self.parts.model.order} states"

    @property
    def solves(self) -> int:
        return len(self.points)

    def refine(self, wanted: float, is_late: bool) -> bool:
        """One more round, unless that uncertainty is reached or is out of reach."""
        states = self.V.shape[1] * (2 if isinstance(self.form, SecondOrder) else 1)
        is_suspect = len(self._suspects()) > 0 and self._probes < MOST_PROBES
        remote = self._remote()
        is_done = (self.uncertainty <= wanted or self.is_complete) and not len(remote)
        is_full = states >= MOST_STATES or not fits_in_memory(8 * self.V.nbytes)
        if (is_done and not is_suspect) or is_full or (is_late and self.solves > len(FIRST_SHIFTS)):
            return False
        self._probes += is_done
        self._extend(np.zeros(0) if is_done else remote if len(remote) else self._most_uncertain())
        return True

    def _remote(self) -> Array:
        """Frequencies for the poles that are far from every shift. Projections may agree there in vain."""
        sizes = np.abs(self.parts.poles)
        nodes = self.norm.quadrature(self.norm.response(self.parts), points=1).s.imag
        logs = np.log(np.clip(sizes[sizes > 0], *span(nodes)))
        known = list(np.log(np.abs(self.time.warped(self.points))))
        # The fastest poles of a projection often only stand for what lies beyond the shifts.
        logs = logs[logs < max(known)]
        for _ in range(SHIFTS if len(logs) else 0):
            distances = np.abs(logs[:, None] - known).min(axis=1)
            if distances.max() > np.log(REMOTE):
                known.append(logs[distances.argmax()])
        return np.exp(known[len(self.points) :])

    def _suspects(self) -> Array:
        """The unstable poles that the ports see, one of each pair, the strongest first."""
        modes = [mode for mode in self.parts.unstable if mode.present and mode.pole.imag >= 0]
        modes.sort(key=lambda mode: -(frobenius(mode.K) ** 2) / self.time.warped(mode.pole).real)
        return np.array([mode.pole for mode in modes], complex)

    def _extend(self, omega: Array) -> None:
        """Take the solutions at these frequencies of the image in continuous time, and next to suspects."""
        self._unstable = self._suspects()[: SHIFTS // 2]
        near = self.time.warped(self._unstable)
        points = self.time.unwarped(np.r_[omega * (OFFSET + 1j), near + OFFSET * near.real])
        vectors = max(GROWTH * self.V.shape[1], FEWEST_VECTORS) / max(len(points), SHIFTS)
        count = max(round(vectors / 2 / self.norm.ports), 1)
        solved = (self.solving.share or in_parallel)(partial(self.form.solutions, count), list(points))
        self.points = np.r_[self.points, points]
        self.values = np.r_[self.values, [G for G, _ in solved]]
        self._newest = omega
        before = self.V.shape[1]
        with callers_threads(len(self.V)):
            for _, X in solved:
                self._add(np.hstack([X.real, X.imag]))
            self.is_complete = self.V.shape[1] == before and len(omega) > 0
            model = self.form.projected(self.V)
        if not np.isfinite(model.A).all() or self.V.shape[1] > len(self.V):
            raise ill_conditioned("its projection breaks down")
        try:
            self._before, self.parts = self.parts, split(model)
        except ModelError:  # a pole is in doubt; the next projection has others
            if self.is_complete:
                raise
            return
        self._require_stable()
        # The difference is the error of the last projection but one. The last is taken to gain as that did.
        previous, self._difference = self._difference, self._disagreement()[2]
        gain = np.clip(self._difference / previous, 1 / MOST_GAIN, 1) if previous else 1.0
        response = self.norm.response(self.parts)
        size = self.norm.compare(response, response, 1).size
        misfit, is_small = self._misfit(size), self._difference < NOISE * size
        self.uncertainty = float(np.hypot(gain * self._difference, misfit))
        # More vectors cannot cure what the solves or the decomposition lose to rounding.
        self._idle = self._idle + 1 if gain * self._difference < misfit or (gain == 1 and is_small) else 0
        self.is_complete |= self._idle >= IDLE_ROUNDS
        if _undamped(self.parts, self.norm) != _undamped(self._before, self.norm) or len(self._remote()):
            self.uncertainty = np.inf

    def _add(self, X: Array) -> None:
        """Extend the basis by Gram and Schmidt's method, twice, in the form's inner product."""
        form = self.form
        W = form.tested(self.V)
        squares = np.sum(form.tested(X) * form.weighed(X), axis=0)
        for least in (NEW_SHARE, 0.5):
            X = X - self.V @ (W.T @ form.weighed(X))
            new = tested = X[:, :0]
            for x, square in zip(X.T[:, :, None], squares, strict=True):
                x = x - new @ (tested.T @ form.weighed(x))
                if (rest := np.vdot(w := form.tested(x), form.weighed(x))) > least**2 * abs(square):
                    new, tested = np.hstack([new, x / np.sqrt(rest)]), np.hstack([tested, w / np.sqrt(rest)])
            X = purified(self._T, new) if self._T and least == NEW_SHARE and new.size else new
            squares = np.ones(X.shape[1])
        self.V = np.hstack([self.V, X])

    def _require_stable(self) -> None:
        """A pole of the model stays in place after a shift next to it, and the solve there shows its term."""
        poles, probed = (self.time.warped(each) for each in (self._suspects(), self._unstable))
        newest = slice(len(self.points) - len(probed), None)
        points, G = self.points[newest], self.values[newest]
        term = frobenius_each(0 * G + sum(mode.at(points) for mode in self.parts.unstable))
        miss = frobenius_each(self.parts.at(points) - G) + ROUNDING_LIMIT * frobenius_each(G)
        has_stayed = (np.abs(poles[:, None] - probed) <= SETTLED * probed.real).any(axis=0)
        if (has_stayed & (miss < term / 2)).any():
            raise unstable_model(self.parts)

    def _disagreement(self) -> tuple[Array, Array, float]:
        """Frequencies, the size of the last two projections' weighted difference there, and its norm."""
        new, old = (self.norm.response(parts) for parts in (self.parts, self._before))
        comparison = self.norm.compare(new, old, ROUGH_POINTS)
        quadrature = comparison.quadrature
        difference = quadrature.weighted(comparison.change)
        return quadrature.s.imag, frobenius_each(difference), quadrature.total(difference)

    def _misfit(self, size: float) -> float:
        """Against the solves at the shifts. It shows what was lost with unstable poles, or to rounding."""
        parts = self.parts
        G = parts.at(self.points, stable_only=True) + sum(
            term.at(self.points) for term in parts.lossless if term.present
        )
        misses = np.maximum(frobenius_each(G - self.values) - ROUNDING_LIMIT * frobenius_each(G), 0)
        omega = np.abs(self.time.warped(self.points))
        order = np.argsort(omega)
        weights = nearest_weights(self.norm, parts.system, omega[order])
        # A slight miss on a sharp resonance counts by its share of the response, not for its whole range.
        misses, gains = misses[order], frobenius_each(self.values)[order]
        is_slight = misses < SLIGHT * gains
        weights[is_slight] = np.minimum(weights[is_slight], size / gains[is_slight])
        return frobenius(weights * misses)

    def _most_uncertain(self) -> Array:
        """The frequencies of the largest differences, away from each other and from the newest shifts."""
        omega, sizes, _ = self._disagreement()
        omega = np.maximum(omega, span(omega)[0])
        logs = np.log(np.maximum(sizes, np.finfo(float).tiny))
        chosen = list(self._newest)
        for k in range(len(chosen) + max(SHIFTS, self.solving.workers)):
            if k == len(chosen):
                chosen.append(omega[logs.argmax()])
            logs += np.log(np.abs(omega - chosen[k]) / (omega + chosen[k]) + HALF_DIGITS)
        return np.array(chosen[len(self._newest) :])


def _undamped(parts: Decomposition, norm: Norm) -> int:
    """The number of lossless poles that the norm cannot measure."""
    return sum(term.present and not term.at_infinity and not norm.measures(term) for term in parts.lossless)
