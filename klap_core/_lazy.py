"""Public names that are imported on first use, so that a program loads only what it needs."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def on_demand(
    namespace: dict[str, Any], homes: dict[str, list[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A module's ``__getattr__`` and ``__dir__``, from its globals and the names in each home module."""
    home_of = {name: home for home, names in homes.items() for name in names}

    def find(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        namespace[name] = getattr(import_module(home_of[name], __package__), name)
        return namespace[name]

    return find, lambda: sorted({*namespace, *home_of})
