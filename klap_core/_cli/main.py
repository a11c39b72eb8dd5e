"""The arguments, the two commands and their exit codes."""

import argparse
import json
import math
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from .. import Band, PassivationError, PassivationWarning, TimeWindow, __version__, check_passivity, passivate
from .._entry.options import CheckOptions, Options, choices, declared
from .._files.entries import FileError
from .._files.variables import StoredModel, read_model
from .._files.writing import MODEL_SUFFIXES, PLOT_SUFFIXES, check_target, same_file, write_model, write_plot

PASSIVE = 0
NOT_PASSIVE = 1
ERROR = 2
REPORT_FIELDS = ("passive", "kind", "reason", "worst", "worst_omega")
RESULT_FIELDS = (
    *("kind", "error", "relative_error", "lower_bound", "gap", "converged", "floored"),
    *("feedthrough_change", "iterations", "message"),
)


def parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    add = shared.add_argument
    add("file", type=Path, help="a .mat or .npz file with A, B, C and optionally D, E and a sample time")
    add("--dt", type=float, help="the sample time, or 0 for continuous time, in place of the file's")
    add("--variable", metavar="NAME", help="the struct to read, if the file holds several models")
    add("--json", action="store_true", help="print the outcome as JSON")
    add("--plot", type=Path, metavar="FILE", help="draw the outcome in a .png, .pdf or .svg file")

    top = argparse.ArgumentParser(prog="klap", description="Check a linear model's passivity, or enforce it.")
    top.add_argument("--version", action="version", version=f"klap {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    text = "tell whether a model is passive: exit 0 if so, 1 if not, 2 on an error"
    check = commands.add_parser("check", parents=[shared], help=text, description=text, allow_abbrev=False)
    _add_flags(check, CheckOptions)

    text = "write the nearest passive model: exit 0 if it was written, 2 on an error"
    enforce = commands.add_parser(
        "passivate", parents=[shared], help=text, description=text, allow_abbrev=False
    )
    add = enforce.add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the .mat or .npz file to write")
    add("--force", action="store_true", help="allow OUT to replace the input, dropping its other variables")
    weights = enforce.add_mutually_exclusive_group().add_argument
    weights(
        "--band",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="measure the change in this band, in rad/s",
    )
    weights("--time-window", type=float, nargs=2, metavar=("START", "STOP"), help="or in this time window")
    _add_flags(enforce, Options)
    return top


def _add_flags(command: argparse.ArgumentParser, options: type) -> None:
    for name, (hint, option) in declared(options).items():
        flag = f"--{name.replace('_', '-')}"
        text = option.text.partition(". ")[0].removesuffix(".")
        if option.flag is bool:
            command.add_argument(flag, action="store_true", help=text)
        elif option.flag:
            if option.default is not None:
                text += " (default: %(default)s)"
            allowed = choices(hint) or None
            command.add_argument(flag, type=option.flag, choices=allowed, default=option.default, help=text)


def _options(args: argparse.Namespace, options: type) -> dict[str, Any]:
    return {name: getattr(args, name) for name, (_, option) in declared(options).items() if option.flag}


def main(argv: list[str] | None = None) -> int:
    args = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # messages have characters that a legacy code page lacks
            stream.reconfigure(errors="replace")
    try:
        return _run(args)
    except (ValueError, TypeError, PassivationError) as error:
        _say(f"error: {args.file}: {_as_flags(str(error))}")
    except OSError as error:
        _say(f"error: {error.filename or args.file}: {error.strerror or error}")
    except Exception as error:  # Python's own exit code for a crash is 1, which here means "not passive"
        _say(f"error: {args.file}: unexpected {error!r}")
    return ERROR


def _run(args: argparse.Namespace) -> int:
    if args.plot:
        check_target(args.plot, PLOT_SUFFIXES)
        if same_file(args.plot, args.file):
            raise FileError("The plot would replace the input. Give it another name.")
    if args.command == "passivate":
        check_target(args.output, MODEL_SUFFIXES)
        if same_file(args.output, args.file) and not args.force:
            raise FileError("The output would replace the input. Give it another name, or pass --force.")
    stored = read_model(args.file, args.variable, args.max_order, args.dt)
    for notice in stored.notices:
        _say(f"note: {notice}")
    return _check(args, stored) if args.command == "check" else _passivate(args, stored)


def _check(args: argparse.Namespace, stored: StoredModel) -> int:
    report = check_passivity(*stored.matrices, dt=stored.dt, **_options(args, CheckOptions))
    _present(args, report, REPORT_FIELDS, bands=report.bands.tolist(), notices=stored.notices)
    return PASSIVE if report else NOT_PASSIVE


def _passivate(args: argparse.Namespace, stored: StoredModel) -> int:
    weight = Band(*args.band) if args.band else TimeWindow(*args.time_window) if args.time_window else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PassivationWarning)
        result = passivate(*stored.matrices, dt=stored.dt, weight=weight, **_options(args, Options))
    for warning in caught:
        _say(f"warning: {_as_flags(str(warning.message))}")
    write_model(args.output, result, stored.time_name)
    _present(args, result, RESULT_FIELDS, passive=True, output=str(args.output), notices=stored.notices)
    return PASSIVE


def _present(args: argparse.Namespace, outcome: Any, fields: tuple[str, ...], **more: Any) -> None:
    if args.plot:
        write_plot(args.plot, outcome)
    if args.json:
        outcome = json.dumps(_strict({name: getattr(outcome, name) for name in fields} | more), indent=2)
    print(outcome)


def _strict(value: Any) -> Any:
    """JSON has no infinity, so it is written as the text "inf"."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _as_flags(message: str) -> str:
    """The library's message, with its options spelled as on the command line."""
    message = re.sub(r'\b(unstable|kind|method)="(\w+)"', r"--\1 \2", message)
    return re.sub(r"\b(max|preserve|time)_(order|dc|feedthrough|limit)\b", r"--\1-\2", message)


def _say(line: str) -> None:
    print("klap:", " ".join(line.split()), file=sys.stderr)
