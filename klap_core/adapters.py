"""What an adapter for another library needs, beside the functions and the model forms of `klap_core`."""

from ._api.options import CheckOptions, IndexOptions, Options, ReduceOptions, takes
from ._errors import warn
from ._linalg.memory import require_memory
from ._models.large import LargeModel
from ._models.model import DEFAULT_MAX_ORDER, check_order

__all__ = [
    "CheckOptions",
    "IndexOptions",
    "LargeModel",
    "Options",
    "ReduceOptions",
    "require_size",
    "takes",
    "warn",
]


def require_size(order: int, max_order: int | None = None, ports: int = 1, samples: int = 0) -> None:
    """Raise the core's `ModelError` for a model that is too large, before its matrices are built.

    `max_order` is the caller's option, if it was given. `samples` is the length of any data.
    """
    check_order(order, DEFAULT_MAX_ORDER if max_order is None else max_order)
    require_memory(0, ports, samples)
