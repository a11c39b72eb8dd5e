"""Finding the one model among a file's variables.

One rule guards against misreads. If a variable that could change the model would be left unused, or two
readings are possible, the file is refused and the variable is named.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import ModelError
from .._linalg.arrays import as_dense, largest
from .._linalg.tolerances import TRANSFORMED_TOL
from .._models.model import Model, validated
from .contents import contents
from .conventions.candidates import Candidate, Standing, candidates
from .conventions.reading import Reading, listed_names
from .entries import Entry, FileError, Unreadable
from .scope import Scope, by_scope, is_zero, loaded, size

TIME_NAMES = ("dt", "ts", "tsam", "tsamp", "samplingtime", "sampletime", "tsample")
# Beside a model's matrices, these hold more of it.
INNER_SCOPES = ("lti", "LTI", "delay", "Delay", "DELAY")
# At most this many models of one file are compared, to see whether they are the same.
MOST_COMPARED = 4


@dataclass(frozen=True)
class StoredModel:
    matrices: tuple[Any, Any, Any, Any, Any]
    dt: float
    time_name: str
    notices: list[str]
    what: str
    kind: str | None  # if the file says


def read_model(
    path: Path, variable: str | None, max_order: int, dt: float | None, ignored: Collection[str] = ()
) -> StoredModel:
    """The model in the file, or the one named `variable`. A given `dt` replaces the file's sample time."""
    with contents(path, max_order) as (format_name, listing):
        entries = [item for item in listing if isinstance(item, Entry)]
        if unknown := set(ignored) - {name for entry in entries for name in (entry.name, entry.path)}:
            raise FileError(f"The file has no numeric variable {min(unknown)} to ignore.")
        file = _File(
            format_name,
            [e for e in entries if e.name not in ignored and e.path not in ignored],
            max_order,
            dt,
        )
        found = {each.name: each for scope in file.scopes.values() for each in candidates(scope)}
        if variable in found:
            return file.stored(found[variable or ""])
        unread = [item.why for item in listing if isinstance(item, Unreadable)]
        first = min((each.standing for each in found.values()), default=None)
        if unread and first in (None, Standing.UNLIKELY):
            raise FileError(unread[0])
        if variable is None:
            beside = [name for name, each in found.items() if first != each.standing == Standing.SIDE]
            found = {name: each for name, each in found.items() if each.standing == first}
            if stored := file.one_for_all(list(found.values())):
                also = f"The file also holds {listed_names(beside)}, which --variable would choose."
                return replace(stored, notices=stored.notices + [also] * bool(beside))
    if found:
        holds = f"no model named {variable}, only" if variable else f"{len(found)} models:"
        raise FileError(
            f"The file holds {holds} {listed_names(list(found))}. Choose one with --variable NAME."
        )
    names = listed_names([entry.path for entry in entries]) or "no numeric arrays"
    raise FileError(
        f"The {format_name} file has no matrices named A and B (it has {names}). "
        "Save the model as A, B, C, D; as M, D, K, B with Cp or Cv; or as J, R, G."
    )


class _File:
    def __init__(self, format_name: str, entries: list[Entry], max_order: int, dt: float | None) -> None:
        self.format_name = format_name
        self.scopes = by_scope(entries)
        self.max_order = max_order
        self.dt = dt

    def stored(self, candidate: Candidate) -> StoredModel:
        levels = self._levels(candidate.scope)
        _require_no_delay(levels, is_object=bool(candidate.scope.owner))
        dt, time_name, notices = self._sample_time(levels)
        reading = candidate.read(self.max_order, bool(dt))
        if not candidate.scope.owner:
            _require_no_gap(levels, reading)
        if dt and self.dt is None and (other := _discrete_twin(candidate.scope, reading)):
            raise FileError(
                f"{time_name} may be the sample time of this model, or only of {other}. "
                f"Pass --dt 0, or --variable {other}."
            )
        if dt and not reading.may_be_discrete:
            raise FileError(
                f"There is a sample time {time_name}, but this form of model is in continuous time. "
                "Pass --dt 0 if that is only a time step."
            )
        scope = candidate.scope
        place = (
            f" of the {scope.owner + ' object' if scope.owner else 'struct'} {scope.path}"
            if scope.path
            else ""
        )
        time = "continuous time" if not dt else "discrete time" + ("" if dt is True else f" with dt = {dt:g}")
        marker = scope.named.get("scattering")
        kind = marker and size(marker) == 1 and ("immittance" if is_zero(marker) else "scattering")
        what = f"{reading.what}{place}, in {time} ({self.format_name} file)"
        return StoredModel(reading.matrices, dt, time_name, reading.notices + notices, what, kind or None)

    def one_for_all(self, found: list[Candidate]) -> StoredModel | None:
        """A workspace often has matrices and an object that was made from them."""
        if len(found) == 1:
            return self.stored(found[0])
        if not 0 < len(found) <= MOST_COMPARED:
            return None
        found = sorted(found, key=lambda each: (bool(each.scope.owner), len(each.scope.path)))
        try:
            stored = [self.stored(each) for each in found]
            first, *others = (validated(*each.matrices, each.dt, self.max_order) for each in stored)
        except ModelError:
            return None
        return stored[0] if all(_is_same(first, other) for other in others) else None

    def _levels(self, scope: Scope) -> list[list[Entry]]:
        """The variables that may bear on the model: its own, then those of each struct around it."""
        inner = [f"{scope.path}.{name}".lstrip(".") for name in INNER_SCOPES]
        paths = [[scope.path, *inner]]
        path = scope.path
        while path:
            path = path.rpartition(".")[0]
            paths.append([path])
        return [
            [e for path in level if path in self.scopes for e in self.scopes[path].named.values()]
            for level in paths
        ]

    def _sample_time(self, levels: list[list[Entry]]) -> tuple[float, str, list[str]]:
        """The nearest one counts. -1 is MATLAB's unknown period, and -2 Octave's mark of a static gain."""
        timed = (
            [e for e in level if e.name.lower().replace("_", "") in TIME_NAMES and _is_time(e)]
            for level in levels
        )
        times = next(filter(None, timed), [])
        name = times[0].name if times else "dt"
        if self.dt is not None:
            return True if self.dt == -1 else self.dt, name, []
        values = {entry.path: np.ravel(as_dense(loaded(entry)))[0].item() for entry in times}
        if len(set(values.values())) > 1:
            listed = " and ".join(f"{path} = {value}" for path, value in values.items())
            raise FileError(f"The file has two sample times, {listed}. Give the right one with --dt.")
        value = next(iter(values.values()), 0)
        if not value or (value == -2 and name == "tsam"):
            return 0, name, []
        notice = (
            f"The file has {times[0].path} = {value}, "
            "so the model is taken as discrete; --dt 0 overrides that."
        )
        return True if value == -1 else value, name, [notice]


def _is_time(entry: Entry) -> bool:
    """Simulink gives the period together with an offset."""
    return size(entry) == 1 or (size(entry) == 2 and entry.name == "Ts")


def _discrete_twin(scope: Scope, reading: Reading) -> str | None:
    """The name of the A that c2d has probably made of this one."""
    twins = (scope.named.get(name) for name in ("Ad", "A_d", "Adisc"))
    return next((twin.path for twin in twins if twin and twin not in reading.used), None)


def _require_no_gap(levels: list[list[Entry]], reading: Reading) -> None:
    """Around the model's own struct, only variables that belong to no other model count."""
    for level in levels[:1] + [each for each in levels[1:] if not any(e.name in ("A", "a") for e in each)]:
        for entry, gap in product(level, reading.gaps):
            if gap.fits(entry) and entry not in reading.used and not is_zero(entry):
                raise FileError(
                    f"{entry.path} could be the model's {gap.role}, but would be left unused. "
                    f"Save it as that, beside the other matrices, or pass --ignore {entry.path}."
                )


def _require_no_delay(levels: list[list[Entry]], is_object: bool) -> None:
    """An object is whole, so the variables around it do not count."""
    for level in levels[:1] if is_object else levels:
        for entry in level:
            pattern = (
                r".*(delay|dead_?time).*" if size(entry) == 1 else r"(input|output|internal|io)?_?delays?"
            )
            is_delay = (
                re.fullmatch(pattern, entry.name, re.IGNORECASE)
                or entry.scope.lower().rpartition(".")[2] == "delay"
            )
            if is_delay and size(entry) and (entry.name == "Internal" or not is_zero(entry)):
                raise FileError(
                    f"The model has a delay, {entry.path}, which no rational model has. Approximate it "
                    f"first, as with pade, or pass --ignore {entry.path} if it does not belong to the model."
                )


def _is_same(first: Model, second: Model) -> bool:
    if first.dt != second.dt or first.D.shape != second.D.shape:
        return False
    rate = (
        abs(first.A).max() / (1 if first.E is None else abs(first.E).max())
        if first.order and not first.dt
        else 1
    )
    points = (0.3 + 1.1j) * (rate or 1) * np.array([1e-6, 1e-4, 1e-2, 1])
    (G, rounding), (H, more) = (model.respond(points) for model in (first, second))
    return bool((np.abs(G - H).max(axis=(1, 2)) <= TRANSFORMED_TOL * largest(G) + rounding + more).all())
