"""What a convention makes of some variables."""

import re
from dataclasses import dataclass, field
from typing import Any

from ..entries import Entry
from ..scope import size

IGNORE = "Leave out the one that does not belong with --ignore NAME."


@dataclass(frozen=True)
class Gap:
    """A part that the model was read without. An unused variable that fits it makes the file doubtful."""

    role: str
    names: str  # a pattern, for either letter case
    sizes: tuple[int, ...]

    def fits(self, entry: Entry) -> bool:
        name = entry.name.partition("{")[0]  # without its place in a cell
        return size(entry) in self.sizes and bool(re.fullmatch(self.names, name, re.IGNORECASE))


@dataclass(frozen=True)
class Reading:
    """The arguments of the core's functions, and in words what they were made from."""

    matrices: tuple[Any, Any, Any, Any, Any]
    what: str
    used: list[Entry]
    notices: list[str] = field(default_factory=list)
    may_be_discrete: bool = True
    gaps: list[Gap] = field(default_factory=list)


def listed(chosen: dict[str, Entry | None]) -> tuple[str, list[Entry]]:
    used = [entry for entry in chosen.values() if entry is not None]
    return ", ".join(entry.name for entry in used if size(entry)), used


def listed_names(names: list[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
