"""The tolerances that decide what is zero: all relative, from the unit roundoff and one condition number."""

from .arrays import EPS

# An error bound is this many times the first-order effect of one rounding unit in each entry.
ROUNDING_UNITS = 64
ERROR_BOUND = ROUNDING_UNITS * EPS
# The most that a change of coordinates or a cancellation may cost: four digits.
SAFE_CONDITION = 1e4
# The square of that loss, and the root of the unit roundoff. Data from elsewhere, such as a fit, a Gramian
# or a diagonal form, are trusted to this share. A first-order correction this small leaves only rounding.
HALF_DIGITS = SAFE_CONDITION**-2
# The unit roundoff times the safe condition, to the nearest decade. A minimum this deep touches the
# boundary, and a pole with this damping lies on it.
DEFAULT_TOL = 1e-12
# Below this a value has no reliable sign. Optimisers aim at it, and leave the rest for the way back.
SIGN_TOL = DEFAULT_TOL / 10
# A value that took a linear solve, such as the DC value, is zero below this.
SOLVED_TOL = 10 * DEFAULT_TOL
# A pole, a residue or a DC value that has been through a reduction or a change of basis is known to this.
TRANSFORMED_TOL = 1000 * DEFAULT_TOL
# The most that is ever put down to rounding, whatever an error bound says. Smaller values are computed again
# from the caller's own matrices.
ROUNDING_LIMIT = 10 * HALF_DIGITS
