"""Makes `help()` show the core's options on an adapter that takes them as `**options`."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def takes_options_of(core: Callable[..., Any], without: tuple[str, ...] = ()) -> Callable[[F], F]:
    """Add the core function's keyword options to the signature and the docstring, in place of `**options`."""

    def decorate(adapter: F) -> F:
        signature = inspect.signature(adapter)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        taken = {"dt", *without, *signature.parameters}
        options = [
            p
            for p in inspect.signature(core).parameters.values()
            if p.kind is p.KEYWORD_ONLY and p.name not in taken
        ]
        adapter.__signature__ = signature.replace(parameters=own + options)  # type: ignore[attr-defined]
        if adapter.__doc__:
            entries = (
                re.search(rf"^{p.name} : .*\n(?: .*\n)+", inspect.getdoc(core) or "", re.M) for p in options
            )
            described = "".join(entry.group() for entry in entries if entry)
            adapter.__doc__ = (
                f"{inspect.cleandoc(adapter.__doc__)}\n\nOther Parameters\n----------------\n{described}"
            )
        return adapter

    return decorate
