"""A `Rational` in the second stored format names the class of its blocks here."""

from .._models.polynomial import _Companion

__all__ = ["_Companion"]
