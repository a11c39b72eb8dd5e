"""The course of a command, its output and its exit code."""

import argparse
import json
import math
import sys
import warnings
from typing import Any

from klap_core import PassivationError, PassivationWarning

from .._formats.contents import holds_network
from .._formats.entries import FileError
from .._formats.touchstone import read_network
from .._formats.writing import (
    MODEL_SUFFIXES,
    PLOT_SUFFIXES,
    SPICE_SUFFIXES,
    check_target,
    same_file,
    write_plot,
)
from .._variables.search import read_model
from .arguments import as_flags
from .commands import Answer, described, on_model, on_network

PASSIVE = 0
NOT_PASSIVE = 1
ERROR = 2
FIELDS = {
    "check": ("passive", "kind", "reason", "worst", "worst_omega", "bands"),
    "passivate": (
        *("kind", "error", "relative_error", "lower_bound", "gap", "converged", "floored"),
        *("feedthrough_change", "iterations", "message", "entry_errors"),
    ),
    "reduce": ("kind", "error", "relative_error", "converged", "feedthrough_change", "iterations", "message"),
}


def reporting_errors(args: argparse.Namespace) -> int:
    """The exit code of `_run`. Any failure becomes one line on standard error, and the code ERROR."""
    try:
        return _run(args)
    except BrokenPipeError:
        raise
    except (ValueError, TypeError, PassivationError) as error:
        has_flags = isinstance(error, FileError) and "--" in str(error)
        _say(f"error: {args.file}: {error if has_flags else as_flags(str(error))}")
    except OSError as error:
        _say(f"error: {error.filename or args.file}: {error.strerror or error}")
    except MemoryError:
        _say(f"error: {args.file}: There is not enough memory for it.")
    except Exception as error:  # Python's own exit code for a crash is 1, which here means "not passive"
        _say(f"error: {args.file}: unexpected {error!r}")
    return ERROR


def _run(args: argparse.Namespace) -> int:
    is_network = holds_network(args.file)
    _check_targets(args, is_network)
    if is_network:
        network, notices = read_network(args.file)
        what = described(network)
    else:
        stored = read_model(args.file, args.variable, args.max_order, args.dt, args.ignore)
        notices = stored.notices
        what = stored.what
    for notice in notices:
        _say(f"note: {notice}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PassivationWarning)
        outcome = on_network(args, network) if is_network else on_model(args, stored)
    for warning in caught:
        _say(f"warning: {as_flags(str(warning.message))}")
    _present(args, outcome, what, notices)
    return NOT_PASSIVE if args.command == "check" and not outcome.value else PASSIVE


def _check_targets(args: argparse.Namespace, is_network: bool) -> None:
    if args.plot:
        if same_file(args.plot, args.file):
            raise FileError("The plot would replace the input. Give it another name.")
        check_target(args.plot, PLOT_SUFFIXES, args.force)
    if args.command != "check":
        if not is_network and args.output.suffix.lower() in SPICE_SUFFIXES:
            raise FileError(
                "A SPICE subcircuit is written only from Touchstone data. Write a .mat or .npz file."
            )
        is_spice = args.output.suffix.lower() in SPICE_SUFFIXES
        if args.command == "passivate" and (args.reference_pin or args.no_noise) and not is_spice:
            raise FileError("--reference-pin and --no-noise are for a SPICE subcircuit, such as part.sp.")
        if same_file(args.output, args.file) and not args.force:
            raise FileError("The output would replace the input. Give it another name, or pass --force.")
        suffixes = SPICE_SUFFIXES + MODEL_SUFFIXES if is_network else MODEL_SUFFIXES
        check_target(args.output, suffixes, args.force)


def _present(args: argparse.Namespace, outcome: Answer, what: str, notices: list[str]) -> None:
    if args.plot:
        try:
            write_plot(args.plot, outcome.value)
        except Exception as error:  # the verdict and the model stand without their picture
            _say(f"warning: The plot {args.plot} could not be made, but all else is done. {error}")
    if not args.json:
        print(as_flags(str(outcome.value)), *outcome.lines, f"Read {what}.", sep="\n")
        return
    fields = {name: getattr(outcome.value, name) for name in FIELDS[args.command]}
    if args.command != "check":
        fields |= {"passive": True, "output": str(args.output)}
    print(json.dumps(_strict(fields | outcome.fields | {"read": what, "notices": notices}), indent=2))


def _strict(value: Any) -> Any:
    """The value in JSON's types. JSON has no infinity, so that is written as the text "inf"."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _say(line: str) -> None:
    """Print one line on standard error, without any characters that could steer a terminal."""
    print("klap:", "".join(c if c.isprintable() else "?" for c in " ".join(line.split())), file=sys.stderr)
