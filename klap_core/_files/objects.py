"""MATLAB's ss, dss, tf and zpk objects, through mat-io."""

import warnings
from pathlib import Path

from .entries import SAVE_MATRICES, Entry, Sealed, Unreadable
from .values import entries_in


def opened(path: Path, listing: list[Entry | Unreadable | Sealed]) -> list[Entry | Unreadable]:
    """The listing with the contents of its sealed objects."""
    sealed = [item for item in listing if isinstance(item, Sealed)]
    rest = [item for item in listing if not isinstance(item, Sealed)]
    if not sealed:
        return rest
    what = f"{sealed[0].path} is a MATLAB {sealed[0].class_name} object"
    try:
        import matio
    except ImportError:
        way_out = f'pip install "klap-passivation[matlab]" (Python 3.11 or later), or {SAVE_MATRICES}'
        return [Unreadable(f"{what}, which needs mat-io: {way_out}"), *rest]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about objects of other classes
            loaded = matio.load_from_mat(str(path), variable_names=sorted({item.variable for item in sealed}))
    except MemoryError:
        raise
    except Exception as error:  # the file may be sound, and only beyond mat-io
        return [Unreadable(f"{what} that mat-io cannot open ({error}). In MATLAB, {SAVE_MATRICES}"), *rest]
    inside = [
        item
        for name, value in loaded.items()
        for item in entries_in(value, "", name)
        if isinstance(item, Entry) and item.owner
    ]
    return (
        [*inside, *rest]
        if inside
        else [Unreadable(f"{what} with no data in it. In MATLAB, {SAVE_MATRICES}"), *rest]
    )
