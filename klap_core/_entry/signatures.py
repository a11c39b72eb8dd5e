"""Makes `help()` show the options of a function that takes them as `**options`."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from .options import declared

F = TypeVar("F", bound=Callable[..., Any])


def takes(options: type, without: tuple[str, ...] = (), **defaults: Any) -> Callable[[F], F]:
    """A decorator that spells out `Options` or `CheckOptions` in a function's signature and docstring.

    It changes only what `help` shows. `without` hides options and `defaults` shows other defaults; the
    function itself has to refuse the former and apply the latter.
    """

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        section = ["Other Parameters", "----------------"]
        for name, (hint, option) in declared(options).items():
            if name not in (*without, *signature.parameters):
                default = defaults.get(name, option.default)
                keyword = inspect.Parameter.KEYWORD_ONLY
                parameters.append(inspect.Parameter(name, keyword, default=default, annotation=hint))
                section.append(f"{name} : {option.form}")
                section.append(textwrap.indent(textwrap.fill(option.text, 100), "    "))
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        if function.__doc__:
            own, heading, rest = inspect.cleandoc(function.__doc__).partition("\n\nReturns\n")
            function.__doc__ = "\n".join([own, "", *section]) + heading + rest
        return function

    return decorate
