"""The Newton step of the augmented Lagrangian, by conjugate gradients on the Hessian of method (12).

The Hessian  I + Σ σ κ* (derivative of the excess) κ  is applied by small matrix products and never formed.
"""

from collections.abc import Callable

import numpy as np

from .._linalg.arrays import Array, frobenius
from .._linalg.dynamics import apply, apply_adjoint
from .constraints import Curvature, Face
from .derivative import single
from .preconditioner import Solve, preconditioner

# Newton's method needs its step to this relative residual.
RELATIVE_RESIDUAL = 0.1
# It gets at most this many iterations for that.
MOST_ITERATIONS = 40
# Single precision is twice as fast from this many unknowns on.
SINGLE_UNKNOWNS = 500
# It is enough while no σₖ rₖ² exceeds this.
SINGLE_SIGMA = 1e5
# Or this, if the preconditioner has only its first level, which does not resolve the soft directions anyway.
SINGLE_SIGMA_OF_MEAN = 1e7
# A step of up to this many iterations needs no better preconditioner.
USUAL_ITERATIONS = 3
# An iteration's small products run this many times slower than a large one.
SMALL_PRODUCTS = 4
# The overhead of an iteration for each frequency, in flops.
FLOPS_PER_FREQUENCY = 4e4
# Its overhead beside that.
FLOPS_PER_ITERATION = 4e6


class Hessian:
    """Solves for Newton steps, and spends on each preconditioner about as much as on the iterations."""

    def __init__(self, face: Face) -> None:
        self.face = face
        self.work = 0.0  # of all steps so far, in flops
        self.iteration_work = 0.0  # of one iteration of the last step
        self._budget = 0.0

    def step(self, gradient: Array, curvatures: list[Curvature], enough: float) -> Array:
        """-H⁻¹ · gradient, laid out as θ, to a residual of `enough` or of a fraction of the gradient."""
        size = frobenius(gradient)
        curvatures = [each for each in curvatures if len(each.sigma)]
        precondition, work = preconditioner(self.face, curvatures, self._budget)
        most_sigma = SINGLE_SIGMA if work else SINGLE_SIGMA_OF_MEAN
        products = [_product(each, most_sigma * (gradient.size > SINGLE_UNKNOWNS)) for each in curvatures]
        step, count = self._solved(
            -gradient / size, products, precondition, max(RELATIVE_RESIDUAL, enough / size)
        )
        self.iteration_work = FLOPS_PER_ITERATION + sum(_flops(each, gradient.size) for each in curvatures)
        self.work += work + count * self.iteration_work
        self._budget = self._budget / 2 + max(count - USUAL_ITERATIONS, 0) * self.iteration_work
        return size * self.face.project(step)

    def _solved(
        self, residual: Array, products: list[Callable[[Array], Array]], precondition: Solve, enough: float
    ) -> tuple[Array, int]:
        """The solution for this right-hand side, and the number of iterations."""
        face = self.face
        step = np.zeros_like(residual)
        direction = precondition(residual)
        inner = np.vdot(residual, direction)
        for count in range(1, MOST_ITERATIONS):
            scaled = face.scaling.forward(direction)
            of_penalties = sum((product(scaled) for product in products), np.zeros_like(direction))
            image = face.project(direction + face.scaling.back(of_penalties))
            curvature = np.vdot(direction, image)
            if not (inner > 0 and curvature > 0):
                return step, MOST_ITERATIONS  # rounding has taken over
            step = step + inner / curvature * direction
            residual = residual - inner / curvature * image
            if frobenius(residual) < enough or face.problem.overdue:
                return step, count
            preconditioned = precondition(residual)
            previous, inner = inner, np.vdot(residual, preconditioned)
            direction = preconditioned + inner / previous * direction
        return step, MOST_ITERATIONS


def _product(curvature: Curvature, most_sigma: float) -> Callable[[Array], Array]:
    """With this part of the Hessian; in single precision if every σₖ rₖ² is below `most_sigma`."""
    kappa, derivative = curvature.kappa * np.sqrt(curvature.sigma)[:, None, None], curvature.derivative
    if np.max(curvature.sigma * curvature.rates**2) < most_sigma:
        kappa, derivative = single(kappa), derivative.in_single_precision()
    return lambda direction: apply_adjoint(kappa, derivative(apply(kappa, direction)))


def _flops(curvature: Curvature, unknowns: int) -> float:
    """Of one iteration, counted at the speed of a large product."""
    m, directions = curvature.derivative.Gamma.shape[1:]
    real = 2 * curvature.kappa.shape[1] * unknowns + 6 * m * m * directions
    each = 4 * real if np.iscomplexobj(curvature.kappa) else real
    return len(curvature.sigma) * (FLOPS_PER_FREQUENCY + SMALL_PRODUCTS * each)
