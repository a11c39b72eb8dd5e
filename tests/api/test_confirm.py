"""Whatever goes wrong before it, the last check lets no wrong result out."""

from dataclasses import replace

import numpy as np
import pytest
from pymor.models.iosys import LTIModel
from support.models import toy

from klap_core import ModelError, PassivationError, check_passivity, passivate
from klap_core._api import held as flow
from klap_core._decomposition import lossless
from klap_core._passivity import energy as port_hamiltonian
from klap_core._passivity.check import Check, Minima
from klap_pymor import KLAPReductor


def spoil_solution(monkeypatch, spoil):
    solve = flow.solve
    monkeypatch.setattr(flow, "solve", lambda *arguments: spoil(solve(*arguments)))


def test_a_wrong_error_is_caught(monkeypatch):
    spoil_solution(monkeypatch, lambda solution: replace(solution, error=0.9 * solution.error))
    with pytest.raises(PassivationError, match="by quadrature"):
        passivate(*toy())


def test_another_system_is_caught(monkeypatch):
    def more_damped(solution):
        parts = solution.verified.parts
        parts = replace(parts, model=replace(parts.model, D=parts.model.D + 1e-3))
        return replace(solution, verified=replace(solution.verified, parts=parts))

    spoil_solution(monkeypatch, more_damped)
    with pytest.raises(PassivationError, match="more than was meant"):
        passivate(*toy())


def test_a_repair_that_does_more_than_it_lists_is_caught(monkeypatch):
    monkeypatch.setattr(
        lossless.Mode, "repaired", lambda mode, model: replace(model, C=np.array([[0, 1.01]]))
    )
    with pytest.raises(PassivationError, match="more than was meant"):
        passivate(np.diag([0, -1]), [1, 1], [-2, 1])


def test_a_wrong_verdict_is_caught(monkeypatch):
    honest = Check._minima

    def blind(check, **how):
        dips = honest(check, **how)
        return Minima(dips.omega, dips.slack, np.zeros_like(dips.violating))

    monkeypatch.setattr(Check, "_minima", blind)
    monkeypatch.setattr(Check, "plainly_violated", False)
    with pytest.raises(PassivationError, match="direct solve shows a violation"):
        passivate(*toy())
    with pytest.raises(ModelError, match="direct solve shows a violation"):
        check_passivity(*toy())


@pytest.mark.parametrize(
    "spoil",
    [
        lambda form: replace(form, G=1.001 * form.G),
        lambda form: replace(form, E=-form.E, J=-form.J, R=-form.R, G=form.P, P=form.G),
    ],
    ids=["response", "signs"],
)
def test_a_wrong_port_hamiltonian_form_is_caught(monkeypatch, spoil):
    honest = port_hamiltonian._from_storage
    monkeypatch.setattr(
        port_hamiltonian,
        "_from_storage",
        lambda *given: ((spoil(form), keeps) for form, keeps in honest(*given)),
    )
    with pytest.raises(PassivationError, match="last check"):
        KLAPReductor(LTIModel.from_matrices(*toy())).to_ph()
