"""Finding the one model among a file's variables."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._forms.state_space import check_order
from .contents import contents
from .entries import Entry, FileError, Unreadable

TIME_NAMES = ("dt", "ts", "tsam", "sampling_time")


@dataclass(frozen=True)
class StoredModel:
    matrices: tuple[Any, Any, Any, Any, Any]
    dt: float
    time_name: str
    notices: list[str]


def read_model(path: Path, variable: str | None, max_order: int, dt: float | None) -> StoredModel:
    """The model in the file, or in its struct `variable`. A given `dt` replaces the file's sample time."""
    with contents(path, max_order) as listing:
        entries = [entry for entry in listing if isinstance(entry, Entry)]
        A = _the_state_matrix(
            entries, [entry for entry in listing if isinstance(entry, Unreadable)], variable
        )
        scope = [entry for entry in entries if entry.scope == A.scope]
        notices = list[str]()
        chosen = _companions(A, scope, notices)
        _check_sizes(chosen, max_order)
        values = {letter: _loaded(entry) for letter, entry in chosen.items()}
        times = {
            e.name: _loaded(e) for e in scope if e.name.lower() in TIME_NAMES and math.prod(e.shape) == 1
        }
    if "C" not in values:
        values["C"] = values["B"].T
        unused = ", ".join(entry.name for entry in scope if entry not in chosen.values())
        ignored = f" It ignores {unused}." if unused else ""
        notices.append(f"The file has no C, so klap takes C as the transpose of B.{ignored}")
    matrices = values["A"], values["B"], values["C"], values.get("D"), values.get("E")
    timing = (
        _sample_time(times, notices) if dt is None else (True if dt == -1 else dt, next(iter(times), "dt"))
    )
    return StoredModel(matrices, *timing, notices)


def _check_sizes(chosen: dict[str, Entry], max_order: int) -> None:
    """Before anything is loaded. A sparse model may be larger, since its structure may show it passive."""
    n = max(chosen["A"].shape, default=1)
    sparse = all(chosen[letter].sparse for letter in "AE" if letter in chosen)
    if not sparse or n > max_order**2:
        check_order(n, max_order)
    for letter, entry in chosen.items():
        too_full = not (sparse and letter in "AE") and math.prod(entry.shape) > max(max_order, 1) ** 2
        if too_full or max(entry.shape, default=1) > max(max_order, n, 1) or len(entry.shape) > 2:
            raise FileError(
                f"{entry.name} has shape {entry.shape}, which fits no model within max_order={max_order}."
            )


def _loaded(entry: Entry) -> Any:
    value = entry.load()
    if scipy.sparse.issparse(value):
        value = value.tocsc() if value.format == "coo" else value
        value.check_format(full_check=True)  # a bad index would otherwise be written out of bounds
    return value


def _the_state_matrix(entries: list[Entry], unreadable: list[Unreadable], variable: str | None) -> Entry:
    candidates = {}
    for scope in dict.fromkeys(entry.scope for entry in entries):
        named = {entry.name: entry for entry in entries if entry.scope == scope}
        if _has_two_models(named):
            candidates.update({named[name].path: named[name] for name in "Aa"})
        elif (A := _larger(named.get("A"), named.get("a"))) and named.keys() & {"B", "b"}:
            candidates[scope or A.name] = A
    if variable in candidates or (variable is None and len(candidates) == 1):
        return candidates[variable or next(iter(candidates))]
    if candidates:
        found = f"no model named {variable}, only" if variable else f"{len(candidates)} models:"
        raise FileError(f"The file holds {found} {', '.join(candidates)}. Choose one with --variable NAME.")
    if unreadable:
        raise FileError(unreadable[0].why)
    names = ", ".join(entry.path for entry in entries[:12]) or "no numeric arrays"
    raise FileError(
        f"The file has no matrices named A and B (it has {names}). Save the model as A, B, C, D; "
        "a vector fit goes to klap_skrf in Python."
    )


def _larger(*entries: Entry | None) -> Entry | None:
    return max(filter(None, entries), key=lambda entry: min(entry.shape, default=1), default=None)


def _has_two_models(named: dict[str, Entry]) -> bool:
    """Whether A, B and a, b are each a model. A stray scalar or vector a is just some other variable."""
    squares = (
        len(named[name].shape) == 2 and named[name].shape[0] == named[name].shape[1] > 1 for name in "Aa"
    )
    return {"A", "B", "a", "b"} <= named.keys() and all(squares)


def _companions(A: Entry, scope: list[Entry], notices: list[str]) -> dict[str, Entry]:
    """The matrices that go with A: in its letter case, or else in the other if their shape fits."""
    named = {entry.name: entry for entry in scope}
    chosen = {"A": A}
    n = max(A.shape, default=1)
    for letter in "BCDE":
        same = letter if A.name == "A" else letter.lower()
        other = None if _has_two_models(named) else named.get(same.swapcase())
        if same in named:
            chosen[letter] = named[same]
        elif other and (letter == "B" or _fits(letter, other, n, math.prod(chosen["B"].shape) // max(n, 1))):
            chosen[letter] = other
            notices.append(f"The variable {other.name} is taken as {same}.")
        elif other and math.prod(other.shape):
            notices.append(
                f"The variable {other.name} is ignored: its shape {other.shape} does not fit {same}."
            )
    return chosen


def _fits(letter: str, entry: Entry, n: int, m: int) -> bool:
    return math.prod(entry.shape) == {"C": m * n, "D": m * m, "E": n * n}[letter]


def _sample_time(times: dict[str, Any], notices: list[str]) -> tuple[float, str]:
    values = {name: np.asarray(value).item() for name, value in times.items()}
    if len(set(values.values())) > 1:
        listed = " and ".join(f"{name} = {value}" for name, value in values.items())
        raise FileError(f"The file has two sample times, {listed}. Give the right one with --dt.")
    name, value = next(iter(values.items()), ("dt", 0))
    if value:
        notices.append(
            f"The file has {name} = {value}, so the model is taken as discrete; --dt 0 overrides that."
        )
    return True if value == -1 else value, name  # -1 is MATLAB's unknown period
