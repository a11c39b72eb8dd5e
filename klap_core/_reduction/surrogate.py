"""A stable model of moderate order that stands in for a large one, from samples of it alone: method (36)."""

from dataclasses import dataclass, replace

import numpy as np

from .._errors import TRULY_COMPLEX, ModelError
from .._linalg.arrays import Array, frobenius, largest, least_squares, svd
from .._linalg.bilinear import TimeBase
from .._linalg.dynamics import Dynamics, System
from .._linalg.schur import Subspace, decompose, schur_poles, separate
from .._linalg.threads import callers_threads
from .._linalg.tolerances import HALF_DIGITS, SIGN_TOL, SOLVED_TOL, TRANSFORMED_TOL
from .._models.large import LargeModel, feedthrough
from .._norms.norm import Norm, Response
from .._norms.quadrature import ROUGH_POINTS
from .target import Target, nearest_weights

# The samples reach out until a decade holds this share of the richest one's energy, within these decades.
FADED = 1e-10
DECADES = 36
# The Loewner matrix has at most this order, which also bounds the number of samples.
LARGEST = 1200
# Each round adds this share of new samples.
GROWTH = 0.4
# Its singular values are cut at the first of these shares that fits the samples; later ones are for noise.
CUTS = (SIGN_TOL, 1e-9, 1e-6, 1e-4)
# The first surrogate is aimed at this share of the model's norm.
NEAR = 1e-3
# After so many rounds with no gain the solves' noise is measured, by second differences over this share of ω.
IDLE_ROUNDS = 2
NOISE_STEP = 1e-11
# Between samples a surrogate can be off by this many times their noise.
NOISE_GAIN = 1e3
# An unstable pole gets a sample next to it, at most so many times, if it moves by less than this share of its
# size in a round. It is the model's own once it moves by less than the next share of its growth rate.
MOST_PROBES = 8
LASTING = 1e-3
SETTLED = 1e-2


@dataclass(frozen=True)
class _Fit:
    target: Target
    misfit: float  # at the samples
    unstable: Array  # the poles that were left out


class Surrogate:
    """`uncertainty` estimates its distance to the large model, in the weight's norm."""

    def __init__(self, model: LargeModel, norm: Norm) -> None:
        self.model = model
        self.norm = norm
        self.dt = dt = norm.dt
        m = len(D := feedthrough(model.D))
        self.omega = np.zeros(0)  # of the image in continuous time
        self.values = np.zeros((0, m, m), complex)
        self.at_infinity = self._respond(np.array([-1.0 + 0j]))[0].real if dt else np.zeros((m, m))
        self.D = D + self.at_infinity
        self._require_real(D)
        self._reach_out()
        static = System(Dynamics(np.zeros((0, 0)), np.zeros((0, m))), self.D)
        self._before = _Fit(_target(static, norm), np.inf, np.zeros(0))
        self._fit = self._fitted(0.0)
        self.uncertainty = np.inf
        self._wanted = 0.0
        self._least = np.inf
        self._idle = 0
        self._probes = 0

    @property
    def target(self) -> Target:
        return self._fit.target

    @property
    def description(self) -> str:
        return f"{self.solves} samples of the full model"

    @property
    def solves(self) -> int:
        return len(self.omega)

    @property
    def used(self) -> Array:
        return self.omega

    @property
    def is_full(self) -> bool:
        return len(self.omega) >= LARGEST

    def refine(self, wanted: float, is_late: bool) -> bool:
        """One more round of samples, unless that uncertainty is reached or is out of reach."""
        doubtful = self._lasting(LASTING * np.abs(self._fit.unstable))
        is_suspect = len(doubtful) and self._probes < MOST_PROBES
        if self.is_full or (is_late and np.isfinite(self.uncertainty)):
            return False
        if not is_suspect and (
            self.uncertainty <= wanted or (self._idle >= IDLE_ROUNDS and self._is_noisy())
        ):
            return False
        probes = np.abs(doubtful.imag) + np.abs(doubtful.real) + TRANSFORMED_TOL * np.abs(doubtful)
        self._probes += self.uncertainty <= wanted
        self._wanted = wanted
        self.extend(np.union1d(probes, self._most_uncertain() if self.uncertainty > wanted else []))
        return True

    def respond(self, points: Array) -> tuple[Array, Array]:
        """The large model's G at these s or z, as [point, output, input]. Its rounding is not known."""
        G = self._respond(points)
        return G + self.D - self.at_infinity, np.zeros(G.shape)

    def extend(self, omega: Array) -> None:
        """Take samples at these frequencies of the image in continuous time, and fit again."""
        self._add(omega)
        self._before = self._fit
        self._fit = self._fitted(self._wanted)
        self._require_stable()
        self.uncertainty = float(
            np.hypot(self.norm.outline.total(self._disagreement()[1][:, None, None]), self._fit.misfit)
        )
        self._idle = 0 if self.uncertainty < self._least / 2 else self._idle + 1
        self._least = min(self._least, self.uncertainty)

    def _is_noisy(self) -> bool:
        """Whether the errors of the solves explain the uncertainty, where it is largest."""
        omega, sizes = self._disagreement()
        G = self._at(omega[sizes.argmax()] * (1 + NOISE_STEP * np.array([-1, 0, 1])))
        return NOISE_GAIN * frobenius(
            G[0] - 2 * G[1] + G[2]
        ) * self.target.size > self.uncertainty * frobenius(G[1])

    def _respond(self, points: Array) -> Array:
        with callers_threads(self.model.order):
            G = np.asarray(self.model.respond(points), complex).reshape(len(points), *self.values.shape[1:])
        if not np.isfinite(G).all():
            raise ModelError(
                "A solve with the model failed: its pencil sE - A is singular, or it has an undamped pole."
            )
        return G

    def _require_real(self, D: Array) -> None:
        G = self._respond(np.array([np.e + 0j]))
        if np.iscomplexobj(D) or largest(G.imag) > HALF_DIGITS * largest(G):
            raise ModelError(TRULY_COMPLEX.format("its response at a real point is not real"))

    def _at(self, omega: Array) -> Array:
        return self._respond(TimeBase(self.dt).unwarped(1j * omega)) - self.at_infinity

    def _add(self, omega: Array) -> None:
        values = self._at(omega)
        self.omega, order = np.unique(np.r_[self.omega, omega], return_index=True)
        self.values = np.r_[self.values, values][order]

    def _reach_out(self) -> None:
        """Sample each decade in which the response has energy, whatever the model's units."""
        # The frequencies are unlike any pole that a user would type.
        self._add(1.1892 * 10.0 ** np.arange(-2, 3))
        while True:
            energy = np.sum(np.abs(self.values) ** 2, axis=(1, 2)) * self.omega
            if self.dt:
                energy /= 1 + self.omega**2
            is_open = energy[[0, -1]] >= FADED * energy.max()
            is_far = np.abs(np.log10(self.omega[[0, -1]])) > DECADES
            if not (is_open & ~is_far).any():
                break
            steps = 10.0 ** np.array([[-1, -2], [1, 2]])
            self._add((self.omega[[0, -1], None] * steps)[is_open & ~is_far].ravel())
        if energy.any() and is_open[0]:
            raise ModelError("The model has a pole at DC, so its H2 norm is infinite. Add damping.")
        if energy.any() and is_open[1]:
            raise ModelError(
                "The model's response does not fall to D at high frequency, so its E is singular. "
                "Remove the algebraic states first."
            )

    def _disagreement(self) -> tuple[Array, Array]:
        """Frequencies, and the size of the last two surrogates' weighted difference there."""
        new, old = self._fit.target.system, self._before.target.system
        quadrature = self.target.quadrature(new, old, points=ROUGH_POINTS)
        return quadrature.s.imag, np.linalg.norm(
            quadrature.weighted(new.at(quadrature.s) - old.at(quadrature.s)), axis=(1, 2)
        )

    def _most_uncertain(self) -> Array:
        """New frequencies, spread as the difference is, and none of them next to a sample."""
        omega, sizes = self._disagreement()
        after = np.clip(np.searchsorted(self.omega, omega), 1, len(self.omega) - 1)
        place = (omega - self.omega[after - 1]) / (self.omega[after] - self.omega[after - 1])
        is_clear = np.abs(place - 0.5) < 0.49
        count = min(int(GROWTH * len(self.omega)), LARGEST - len(self.omega))
        total = np.cumsum(sizes[is_clear])
        chosen = omega[is_clear][
            np.searchsorted(total, (np.arange(count) + 0.5) / count * largest(total))[: len(total)]
        ]
        # The widest gaps get a few too, where the two surrogates may agree and both be wrong.
        widest = np.argsort(-self.omega[1:] / self.omega[:-1], kind="stable")[: count // 4]
        return np.union1d(chosen, np.sqrt(self.omega[widest] * self.omega[widest + 1]))

    def _fitted(self, wanted: float) -> _Fit:
        L, shifted, B, C = _loewner(self.omega, self.values)
        with callers_threads(len(L)):
            U, sigma, Vt = svd(L)
        fits = []
        for rank in dict.fromkeys(int(np.sum(sigma > cut * sigma[0])) for cut in CUTS):
            left = (U[:, :rank] / np.sqrt(sigma[:rank])).T
            right = Vt[:rank].T / np.sqrt(sigma[:rank])
            fits.append(self._stable_part(decompose(left @ shifted @ right).inside(right, left), B, C))
            if fits[-1].misfit <= wanted / 2:
                break
        # A coarser cut may fit as well because it has lost a weak unstable pole.
        return replace(min(fits, key=lambda fit: fit.misfit), unstable=fits[0].unstable)

    def _stable_part(self, space: Subspace, B: Array, C: Array) -> _Fit:
        poles = schur_poles(space.block)
        is_stable = -poles.real > SOLVED_TOL * np.abs(poles)
        stable = separate(space, is_stable)[0]
        system = System(Dynamics(stable.block, stable.left @ B), np.hstack([C @ stable.right, self.D]))
        target = _target(system, self.norm)
        weights = nearest_weights(self.norm, system, self.omega)[:, None, None]
        misses = weights * (self.values + self.D - system.at(1j * self.omega))
        if is_stable.any() and not is_stable.all():
            # C makes up for the poles that were left out.
            states = (weights * system.dynamics.states(1j * self.omega).transpose(1, 2, 0)).reshape(
                -1, len(stable)
            )
            misses = misses.swapaxes(1, 2).reshape(len(states), -1)
            change = least_squares(states, misses, HALF_DIGITS)
            misses -= states @ change
            target = _target(System(system.dynamics, np.hstack([system.C + change.T, self.D])), self.norm)
        return _Fit(target, frobenius(misses), poles[~is_stable])

    def _lasting(self, radius: Array) -> Array:
        """Too few samples give unstable poles too, but those do not stay in place when more are added."""
        poles = self._fit.unstable
        return poles[np.abs(poles[:, None] - self._before.unstable).min(axis=1, initial=np.inf) <= radius]

    def _require_stable(self) -> None:
        poles = self._fit.unstable
        size = np.abs(poles)
        if len(lasting := self._lasting(np.clip(SETTLED * poles.real, SOLVED_TOL * size, LASTING**2 * size))):
            pole = TimeBase(self.dt).unwarped(lasting[0])
            raise ModelError(
                f"Samples of the response show an unstable or undamped pole at {'z' if self.dt else 's'} = "
                f"{pole:.6g}. If the model has none, pass its matrices, since samples cannot settle that."
            )


def _target(system: System, norm: Norm) -> Target:
    return Target(norm, Response(system), system, system.at(np.zeros(1))[0].real)


def _loewner(omega: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """Y X, Y A X, Y B and C X, for real factors Y and X of the Gramians by a quadrature on the samples."""
    m = values.shape[1]
    count = int(np.clip(LARGEST // len(omega), 1, m))
    rng = np.random.default_rng(0)
    sides = []
    for half in (slice(0, None, 2), slice(1, None, 2)):
        directions = np.linalg.qr(rng.normal(size=(len(omega[half]), m, m)))[0][:, :count]
        directions *= np.sqrt(np.gradient(omega[half]))[:, None, None]
        sides.append((np.repeat(1j * omega[half], count)[:, None], directions, values[half]))
    (mu, c, G_left), (lam, b, G_right) = sides
    YB = (c @ G_left).reshape(-1, m)
    CX = (b @ G_right.swapaxes(1, 2)).reshape(-1, m).T
    from_left = YB @ b.reshape(-1, m).T
    from_right = c.reshape(-1, m) @ CX
    products = []
    for power in (0, 1):
        same, mirrored = (
            (points**power * G - mu**power * from_left) / (mu - points)
            for points, G in ((lam.T, from_right), (-lam.T, from_right.conj()))
        )
        both = np.hstack([(same + mirrored) / 2, (same - mirrored) / 2j])
        products.append(np.vstack([both.real, both.imag]))
    return products[0], products[1], np.vstack([YB.real, YB.imag]), np.hstack([CX.real, CX.imag])
