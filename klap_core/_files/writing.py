"""Writing files so that a failure leaves whatever was there."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from .._results.result import PassivationResult
from .entries import FileError

MODEL_SUFFIXES = (".mat", ".npz")
PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def same_file(first: Path, second: Path) -> bool:
    both_exist = first.exists() and second.exists()
    return first.samefile(second) if both_exist else first.resolve() == second.resolve()


def check_target(path: Path, suffixes: tuple[str, ...]) -> None:
    """Fail before the work is done, not after it."""
    if path.suffix.lower() not in suffixes:
        raise FileError(f"Cannot write {path}: its name must end in {' or '.join(suffixes)}.")
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise FileError(
            f"Cannot write {path}: {'it is a folder' if path.is_dir() else 'its folder does not exist'}."
        )


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only once it is complete."""
    path = path.resolve()
    draft = path.with_name(f".klap-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def write_model(path: Path, result: PassivationResult, time_name: str) -> None:
    arrays: dict[str, Any] = {"A": result.A, "B": result.B, "C": result.C, "D": result.D}
    if result.E is not None:
        arrays["E"] = result.E
    if result.dt:
        arrays[time_name] = -1.0 if result.dt is True else float(result.dt)
    if path.suffix.lower() == ".npz" and scipy.sparse.issparse(result.A):
        raise FileError(
            "The model is passive and too large to be made dense, which .npz needs. Write a .mat file."
        )
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            scipy.io.savemat(file, arrays)


def write_plot(path: Path, outcome: Any) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure = np.ravel(outcome.plot())[0].figure
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
    plt.close(figure)
