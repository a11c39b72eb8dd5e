"""The reductor that lets the poles move."""

from functools import partial
from typing import Any

from pymor.core.base import BasicObject
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel, PHLTIModel
from pymor.parallel.dummy import dummy_pool
from pymor.parallel.interface import WorkerPool
from typing_extensions import Unpack

from klap_core import ModelError, ReductionResult
from klap_core.adapters import ReduceOptions, reduce_as, takes, warn

from ._convert import first_order, initial_state, matrices, parsed, time_stepping
from ._large import full_model


class PassiveH2Reductor(BasicObject):
    """Finds a passive model of a given order with a locally least H2 error against a stable model.

    A large model is projected with its own operators, so it may come from a finite-element library.

    Parameters
    ----------
    fom : LTIModel, PHLTIModel or SecondOrderModel
        The model to reduce. It need not be passive.
    mu : optional
        Parameter values, if the model is parametric.

    Attributes
    ----------
    result : ReductionResult or None
        The error against `fom` and the storage function from the last `reduce`.

    Examples
    --------
    >>> from pymor.models.examples import msd_example
    >>> reductor = PassiveH2Reductor(msd_example(20, 2))
    >>> reductor.reduce(6).order, reductor.result.relative_error < 0.1
    (6, True)
    """

    __module__ = "klap_pymor"

    def __init__(self, fom: Any, mu: Any = None) -> None:
        self._lti = first_order(fom)
        self.fom = fom
        self.mu = parsed(fom, mu)
        self.result: ReductionResult | None = None

    @takes(ReduceOptions)
    def reduce(self, order: Any = None, pool: Any = None, **options: Unpack[ReduceOptions]) -> LTIModel:
        """Reduce the model.

        Parameters
        ----------
        order : int or LTIModel, optional
            The number of finite poles, or a reduced model to start from besides the usual ones. Leave it out
            with a `target_error`.
        pool : WorkerPool, optional
            The workers that share the solves with a large model.

        Returns
        -------
        LTIModel
            The passive model, not parametric.
        """
        self.result = None
        if pool is not None and not isinstance(pool, WorkerPool):
            raise TypeError(
                f"pool must be one of pyMOR's worker pools, as from new_parallel_pool(), not {pool!r}."
            )
        lti = self._lti
        wanted: dict[str, Any] = {"order": order}
        if hasattr(order, "transfer_function"):
            if order.sampling_time != lti.sampling_time:
                raise ModelError("The starting model must have the sampling time of the full one.")
            wanted = {"start": first_order(order).to_abcde_matrices(mu=self.mu)}
        pool = dummy_pool if pool is None else pool
        with self.logger.block(f"Reducing {self.fom.name} of order {lti.order} ..."):
            model, solving = full_model(lti, self.mu, pool)
            read = partial(matrices, mu=self.mu, max_order=None)
            reduced, result = reduce_as(
                model, self._as_model, read, dt=lti.sampling_time, solving=solving, **wanted, **options
            )
            self.logger.info(f"Error {result.error:.4e}. {result.message}")
        self.result = result
        if (start := initial_state(lti, self.mu)) is not None and start.any():
            warn("The reduction is of the transfer function alone, so the initial data are left out.")
        return reduced

    def _as_model(self, result: ReductionResult) -> LTIModel:
        lti = self._lti
        A, B, C, D = (M.copy() for M in (result.A, result.B, result.C, result.D))
        return LTIModel.from_matrices(
            A,
            B,
            C,
            D if D.any() else None,
            None if result.E is None else result.E.copy(),
            sampling_time=lti.sampling_time,
            name=f"{self.fom.name}_reduced",
            **time_stepping(lti),
        )

    def to_ph(self) -> PHLTIModel:
        """Return the model of the last `reduce` in port-Hamiltonian form, with Q = I."""
        if self.result is None:
            raise ModelError("There is no reduced model yet. Call reduce first.")
        form = PHLTIModel.from_matrices(**vars(self.result.to_ph()), name=f"{self.fom.name}_reduced")
        return form.with_(**time_stepping(self._lti))


PassiveH2Reductor._logger = getLogger("pymor.reductors.klap.PassiveH2Reductor")
