"""Between pyMOR's models and arrays."""

from collections.abc import Callable
from typing import Any

from pymor.models.iosys import LTIModel, PHLTIModel, SecondOrderModel
from pymor.operators.block import BlockOperatorBase
from pymor.operators.constructions import (
    AdjointOperator,
    ConcatenationOperator,
    IdentityOperator,
    LincombOperator,
    ZeroOperator,
)
from pymor.operators.numpy import NumpyMatrixBasedOperator, NumpyMatrixOperator
from pymor.parameters.base import Mu

from klap_core import ModelError, PassivationResult, PortHamiltonian
from klap_core.adapters import require_size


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


def matrices(model: LTIModel, mu: Mu, max_order: int | None) -> tuple[Any, ...]:
    """The arguments of the core's functions. What is sparse stays so, and a port-Hamiltonian form is kept."""
    if not all(_is_sparse(operator) for operator in (model.A, model.E)):
        require_size(model.order, max_order)
    if isinstance(model, PHLTIModel) and not model.sampling_time:
        return (PortHamiltonian(*model.to_matrices(mu=mu)),)
    A, B, C, D, E = model.to_abcde_matrices(mu=mu)
    return A, B, C, D, E


def is_stored(model: LTIModel) -> bool:
    """Whether all operators are built from matrices that pyMOR can hand out."""
    operators = model.A, model.B, model.C, model.D, model.E
    return all(_is_built_from(operator, lambda matrix: True) for operator in operators)


def time_stepping(model: LTIModel) -> dict[str, Any]:
    return {name: getattr(model, name) for name in ("T", "time_stepper", "num_values")}


def _is_sparse(operator: Any) -> bool:
    """Whether the operator is built from sparse matrices alone, so that its own matrix is sparse."""
    return _is_built_from(operator, lambda matrix: bool(matrix.sparse))


def _is_built_from(operator: Any, accepts: Callable[[NumpyMatrixOperator], bool]) -> bool:
    if isinstance(operator, NumpyMatrixOperator):
        return accepts(operator)
    if isinstance(operator, BlockOperatorBase):
        return all(_is_built_from(block, accepts) for block in operator.blocks.ravel())
    if isinstance(operator, LincombOperator | ConcatenationOperator):
        return all(_is_built_from(term, accepts) for term in operator.operators)
    if isinstance(operator, AdjointOperator):
        return _is_built_from(operator.operator, accepts)
    return isinstance(operator, IdentityOperator | ZeroOperator | NumpyMatrixBasedOperator)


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
