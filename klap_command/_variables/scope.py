"""The variables that stand together in one struct, or at the top of a file."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from klap_core.adapters import require_size

from .._formats.entries import Entry, FileError


@dataclass
class Scope:
    path: str
    named: dict[str, Entry] = field(default_factory=dict)

    @property
    def owner(self) -> str:
        """The class of the object, if it is one."""
        return next((entry.owner for entry in self.named.values()), "")

    def get(self, name: str) -> Entry | None:
        """In this letter case, or else in any. An empty array is as good as none."""
        cases = (name, name.lower(), name.upper(), name.capitalize())
        entry = next((self.named[case] for case in cases if case in self.named), None)
        return entry if entry and size(entry) else None


def by_scope(entries: list[Entry]) -> dict[str, Scope]:
    scopes: dict[str, Scope] = {}
    for entry in entries:
        if entry.scope not in scopes:
            scopes[entry.scope] = Scope(entry.scope)
        scopes[entry.scope].named[entry.name] = entry
    return scopes


def size(entry: Entry) -> int:
    return math.prod(entry.shape)


def order_of(entry: Entry) -> int:
    return max(entry.shape, default=1)


def is_square(entry: Entry | None, n: int) -> bool:
    return entry is not None and size(entry) == n * n and order_of(entry) == n


def loaded(entry: Entry) -> Any:
    value = entry.load()
    if scipy.sparse.issparse(value):
        value = value.tocsc() if value.format == "coo" else value
        value.check_format(full_check=True)  # a bad index would otherwise be written out of bounds
    return value


def dense(value: Any) -> Any:
    return value.toarray() if scipy.sparse.issparse(value) else value


def is_zero(entry: Entry) -> bool:
    value = loaded(entry)
    return not np.any(value.data if scipy.sparse.issparse(value) else value)


def loaded_within(chosen: dict[str, Entry | None], squares: str, max_order: int) -> dict[str, Any]:
    """The values, once their declared sizes have passed. `squares` names those with the order of the model.

    A sparse model may be larger, since its structure may show it passive.
    """
    entries = {name: entry for name, entry in chosen.items() if entry is not None}
    n = order_of(entries[squares[0]])
    sparse = all(entries[name].sparse for name in squares if name in entries)
    if not sparse or n > max_order**2:
        require_size(n, max_order)
    for name, entry in entries.items():
        too_full = not (sparse and name in squares) and size(entry) > max(max_order, 1) ** 2
        if too_full or order_of(entry) > max(max_order, n, 1) or len(entry.shape) > 2:
            raise FileError(
                f"{entry.name} has shape {entry.shape}, which fits no model within max_order={max_order}."
            )
    return {name: loaded(entry) for name, entry in entries.items()}
