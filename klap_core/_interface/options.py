"""The options of `passivate`: their types for the adapters, and their validation."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike

from .._passivity.kinds import Kind, kind_named
from .result import HistoryRecord
from .weights import Weight

KindName = Literal["immittance", "scattering"]
Callback = Callable[[HistoryRecord], object]


class FitOptions(TypedDict, total=False):
    """The options of an adapter that knows the kind by itself."""

    weight: Weight | None
    preserve_dc: bool
    preserve_feedthrough: bool
    margin: float | None
    unstable: Literal["raise", "reflect"]
    method: Literal["auto", "paper"]
    L0: ArrayLike | None
    tol: float
    maxiter: int | None
    time_limit: float | None
    max_order: int
    callback: Callback | None
    progress: bool | None


class Options(FitOptions, total=False):
    kind: KindName


class CheckOptions(TypedDict, total=False):
    kind: KindName
    tol: float | None
    max_order: int


@dataclass(frozen=True)
class Settings:
    """Validated options."""

    kind: Kind
    weight: Weight | None
    preserve_dc: bool
    preserve_feedthrough: bool
    margin: float
    unstable: str
    method: str
    L0: Any
    tol: float
    maxiter: int | None
    time_limit: float | None
    max_order: int
    callback: Callback | None
    progress: bool | None


def settings_from(options: dict[str, Any]) -> Settings:
    if unknown := options.keys() - Options.__annotations__:
        known = ", ".join(sorted(Options.__annotations__))
        raise TypeError(f"Unknown option {min(unknown)!r}. The options are {known}.")
    margin = 0.0 if options["margin"] is None else options["margin"]
    settings = Settings(**{**options, "kind": kind_named(options["kind"]), "margin": margin})
    if not isinstance(settings.weight, Weight | None):
        raise TypeError(
            "weight must be None, Band, TimeWindow, Filter, Samples or Gramian from klap_core, "
            f"not {type(settings.weight).__name__}."
        )
    for name, choices in (("unstable", ("raise", "reflect")), ("method", ("auto", "paper"))):
        if options[name] not in choices:
            raise ValueError(f"{name} must be {choices[0]!r} or {choices[1]!r}, not {options[name]!r}.")
    for name in ("preserve_dc", "preserve_feedthrough"):
        if options[name] not in (True, False, None):
            raise TypeError(f"{name} must be True or False, not {options[name]!r}.")
    require_share("margin", margin, allow_zero=True)
    require_share("tol", settings.tol, allow_zero=False)
    if settings.maxiter is not None and not (
        isinstance(settings.maxiter, numbers.Integral) and settings.maxiter > 0
    ):
        raise ValueError(f"maxiter must be None or a positive integer, not {settings.maxiter!r}.")
    if settings.time_limit is not None and not (
        isinstance(settings.time_limit, numbers.Real) and float(settings.time_limit) >= 0
    ):
        raise ValueError(f"time_limit must be None or a number of seconds, not {settings.time_limit!r}.")
    if settings.callback is not None and not callable(settings.callback):
        raise TypeError(f"callback must be callable, not {type(settings.callback).__name__}.")
    return settings


def require_share(name: str, value: Any, allow_zero: bool) -> None:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
    if not 0 <= float(value) < 1 or not (value or allow_zero):
        least = "at least 0" if allow_zero else "above 0"
        raise ValueError(f"{name} is relative, so it must be {least} and below 1, not {value}.")
