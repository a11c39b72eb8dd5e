"""What each command does with a model file."""

import argparse
from dataclasses import asdict, dataclass, field
from typing import Any

from .. import (
    Band,
    ModelError,
    PoleResidue,
    TimeWindow,
    check_passivity,
    passivate,
    passivity_indices,
    reduce_passive,
)
from .._files.entries import FileError
from .._files.variables import StoredModel
from .._files.writing import variables_of, write_variables
from .._models.model import validated
from .._units import UNITS
from .arguments import options_of

# The indices cost about ten checks, so past this order they must be asked for.
INDEXED_ORDER = 300


@dataclass(frozen=True)
class Answer:
    """A report or a result, with more lines to print, and the same as fields for JSON."""

    value: Any
    lines: list[str] = field(default_factory=list)
    fields: dict[str, Any] = field(default_factory=dict)


def on_model(args: argparse.Namespace, stored: StoredModel) -> Answer:
    options = options_of(args)
    is_marked = stored.kind or isinstance(stored.matrices[0], PoleResidue)  # the output records its kind
    if "kind" not in options and is_marked:
        if stored.kind is None:
            raise FileError(
                "A scikit-rf fit does not record what was fitted. "
                "Pass --kind scattering for S, or --kind immittance for Y or Z."
            )
        options["kind"] = stored.kind
    if args.command == "check":
        return _check(args, stored, options)
    result: Any
    if args.command == "reduce":
        result = reduce_passive(
            *stored.matrices, order=args.order, dt=stored.dt, weight=weight_of(args), **options
        )
        given = None
    elif args.order is not None:
        raise FileError(
            "--order is for fitting Touchstone data. To lower the order of a model, use klap reduce."
        )
    else:
        result = passivate(*stored.matrices, dt=stored.dt, weight=weight_of(args), **options)
        given = stored.matrices[0]
    variables = variables_of(result, given, args.output, stored.time_name)
    write_variables(
        args.output, variables | ({"scattering": float(result.kind == "scattering")} if is_marked else {})
    )
    return Answer(result)


def weight_of(args: argparse.Namespace) -> Band | TimeWindow | None:
    if args.band:
        return Band(*args.band)
    return TimeWindow(*args.time_window) if getattr(args, "time_window", None) else None


def _check(args: argparse.Namespace, stored: StoredModel, options: dict[str, Any]) -> Answer:
    band = args.band and tuple(args.band)
    report = check_passivity(*stored.matrices, dt=stored.dt, band=band, **options)
    if report.kind == "scattering":
        if args.indices:
            raise FileError("The indices are for Y or Z. For S, the largest singular value is the measure.")
        return Answer(report)
    wanted = args.indices
    if wanted is None:
        wanted = validated(*stored.matrices, stored.dt, args.max_order).order <= INDEXED_ORDER
    if not wanted:
        return Answer(report)
    try:
        found = asdict(passivity_indices(*stored.matrices, dt=stored.dt, band=band, max_order=args.max_order))
    except ModelError as error:  # the verdict stands, since it may have needed no decomposition
        return Answer(report, [f"No indices: {error}"])
    unit = UNITS[options.get("unit", "rad/s")]
    names = ("input", "output", "io", "relative")
    listed = ", ".join(f"{name} {found[name]:.5g} {unit.at(found[f'{name}_omega'])}" for name in names)
    return Answer(report, [f"Indices: {listed}."], {"indices": found})
