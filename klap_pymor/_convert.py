"""Between pyMOR's models and arrays."""

from typing import Any

from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu

from klap_core import ModelError, PassivationResult
from klap_core._normal.model import DEFAULT_MAX_ORDER, check_order


def first_order(model: Any) -> LTIModel:
    if isinstance(model, SecondOrderModel):
        return model.to_lti()
    if isinstance(model, LTIModel):
        return model
    way_out = (
        "Convert it with its to_lti()."
        if hasattr(model, "to_lti")
        else "For a transfer function, get one from TFIRKAReductor or LoewnerReductor."
    )
    raise TypeError(
        f"Expected an LTIModel, PHLTIModel or SecondOrderModel, not {type(model).__name__}. {way_out}"
    )


def parsed(model: Any, mu: Any) -> Mu:
    try:
        mu = mu if isinstance(mu, Mu) else model.parameters.parse(mu)
        model.parameters.assert_compatible(mu)
    except (AssertionError, ValueError) as error:
        raise ModelError(
            f"The model has the parameters {model.parameters}: pass values for them as mu. {error}"
        ) from None
    return mu


def matrices(model: LTIModel, mu: Mu, max_order: int | None) -> tuple[Any, Any, Any, Any, Any]:
    check_order(model.order, DEFAULT_MAX_ORDER if max_order is None else max_order)
    return model.to_abcde_matrices(format="dense", mu=mu)


def with_matrices(model: LTIModel, mu: Mu, result: PassivationResult, name: str) -> LTIModel:
    """The model with the result's matrices, and with nothing that was computed from the old C."""
    A, B, C, D, E = (
        None if M is None else NumpyMatrixOperator(M.copy())  # pyMOR freezes the arrays that it is given
        for M in (result.A, result.B, result.C, result.D if result.D.any() else None, result.E)
    )
    assert A is not None
    start = model.initial_data
    return model.with_(
        new_type=LTIModel,
        A=A,
        B=B,
        C=C,
        D=D,
        E=E,
        initial_data=None
        if start is None
        else A.source.from_numpy(start.as_range_array(mu).to_numpy(ensure_copy=True)),
        visualizer=model.visualizer if A.source == model.solution_space else None,
        presets=None,
        ast_pole_data=None,
        error_estimator=None,
        name=name,
    )
