"""The contenders. Each does its imports and conversions, and returns the call that is timed.

A call returns the new (C, D) in the task's own realisation, a new fit, or a verdict in the "check" suite.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import klap_core

from .tasks import Task

Call = Callable[[], Any]

# Every entry that can stop early stops at the accuracy of the default: 0.1% above the optimum.
SAME_ERROR = 1.001


def _output(result: klap_core.PassivationResult) -> Any:
    return result.C, result.D


def default(task: Task, optimum: float) -> Call:
    return lambda: _output(klap_core.passivate(*task.model, kind=task.kind))


def paper(task: Task, optimum: float, **options: Any) -> Call:
    if task.kind == "scattering":
        raise NotImplementedError("immittance only")
    return lambda: _output(klap_core.passivate(*task.model, method="paper", **options))


def paper_to_the_optimum(task: Task, optimum: float) -> Call:
    return paper(task, optimum, tol=1e-6, callback=lambda step: step.error <= SAME_ERROR * optimum)


def _rival(task: Task, function: Callable[..., Any]) -> Call:
    return lambda: (function(*task.model, task.kind), task.model[3])


def lmi(task: Task, optimum: float) -> Call:
    from .rivals.lmi import kyp_lmi

    return _rival(task, kyp_lmi)


def trace_parameterised(task: Task, optimum: float) -> Call:
    from .rivals.lmi import trace_lmi

    return _rival(task, trace_lmi)


def perturbation(task: Task, optimum: float) -> Call:
    from .rivals.perturbation import hamiltonian_perturbation

    return _rival(task, hamiltonian_perturbation)


def _vector_fitting(task: Task) -> Any:
    import skrf
    from skrf.vectorFitting import VectorFitting

    new = VectorFitting(None if task.data is None else skrf.Network(f=task.f, f_unit="hz", s=task.data))
    new.poles, new.residues = (
        task.fit.poles.copy(),
        task.fit.residues.reshape(len(task.fit.poles), -1).T.copy(),
    )
    new.constant_coeff, new.proportional_coeff = task.fit.constant.flatten(), task.fit.proportional.flatten()
    return new


def _of_residues(task: Task, residues: Any, constant: Any) -> Any:
    shape = task.fit.residues.shape
    return replace(task.fit, residues=residues.reshape(shape), constant=constant.reshape(shape[1:]))


def default_on_a_fit(task: Task, optimum: float, **options: Any) -> Call:
    import klap_skrf

    fit = _vector_fitting(task)
    if task.data is None:
        options.update(parameter_type="y", weight=klap_core.Samples(2 * np.pi * task.f))

    def call() -> Any:
        passive = klap_skrf.passivate(fit, **options)
        return _of_residues(task, passive.residues.T, passive.constant_coeff)

    return call


def scikit_rf(task: Task, optimum: float) -> Call:
    _vector_fitting(task)

    def call() -> Any:
        fit = _vector_fitting(task)  # it works in place
        fit.passivity_enforce()
        return _of_residues(task, fit.residues.T, fit.constant_coeff)

    return call


def pyvectorfit(task: Task, optimum: float) -> Call:
    from pyvectorfit import PoleResidue, enforce_passivity

    model = PoleResidue(task.fit.poles, task.fit.residues, task.fit.constant)

    def call() -> Any:
        passive = enforce_passivity(model, task.f, weights=None).model
        return _of_residues(task, passive.residues, passive.d)

    return call


def check(task: Task, optimum: float) -> Call:
    return lambda: klap_core.check_passivity(*task.model).passive


def ispassive(task: Task, optimum: float) -> Call:
    import control

    return lambda: bool(control.ispassive(control.ss(*task.model)))


OURS = "default"
SUITES: dict[str, dict[str, Callable[[Task, float], Call]]] = {
    "h2": {
        OURS: default,
        "paper": paper,
        "paper, to 0.1%": paper_to_the_optimum,
        "LMI": lmi,
        "trace LMI": trace_parameterised,
        "Hamiltonian": perturbation,
    },
    "s-fits": {OURS: default_on_a_fit, "scikit-rf": scikit_rf},
    "y-fits": {
        OURS: default_on_a_fit,
        "tol=1e-6": partial(default_on_a_fit, tol=1e-6),
        "pyvectorfit": pyvectorfit,
    },
    "mesh-s-fits": {OURS: default_on_a_fit, "scikit-rf": scikit_rf},
    "mesh-y-fits": {OURS: default_on_a_fit, "pyvectorfit": pyvectorfit},
    "large-s-fits": {OURS: default_on_a_fit, "scikit-rf": scikit_rf},
    "large-y-fits": {OURS: default_on_a_fit, "pyvectorfit": pyvectorfit},
    "check": {OURS: check, "control.ispassive": ispassive},
}
