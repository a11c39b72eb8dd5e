"""What the pictures show."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.models import passive_model, resonance, toy
from support.reference import matrices, response, slack

from klap_core import check_passivity, passivate


@pytest.fixture(autouse=True)
def _never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", pytest.fail)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def test_the_report_draws_the_slack_and_the_band_on_given_axes():
    ax = plt.subplots()[1]
    assert check_passivity(*toy()).plot(ax) is ax
    omega, values = ax.lines[1].get_data()
    assert_allclose(values, slack(response(toy(), 1j * omega)), atol=1e-12)
    assert ax.patches[0].get_x() == pytest.approx(3.5678, abs=1e-4)
    assert len(plt.get_fignums()) == 1


def test_scattering_shows_the_largest_singular_value():
    assert check_passivity(-1, 1, 2, kind="scattering").plot().lines[1].get_ydata().max() == pytest.approx(
        2, rel=1e-3
    )


@pytest.mark.parametrize(
    "model", [resonance(1e-7, 1, 1, -1.1), resonance(0.1, 1, 1, -1 - 1e-9)], ids=["narrow", "tiny"]
)
def test_small_violations_are_visible(model):
    ax = check_passivity(*model).plot()
    ax.figure.canvas.draw()
    boundary, lowest = ax.transData.transform([(1, 0), (1, ax.lines[1].get_ydata().min())])[:, 1]
    assert boundary - lowest > 5  # pixels
    assert ax.patches[0].get_linewidth() >= 4


def test_the_result_draws_three_panels():
    result, axes = passivate(*toy()), plt.subplots(3)[1]
    assert result.plot(axes) == tuple(axes)
    assert line(axes[0], "before")[1].min() == pytest.approx(-0.34099, abs=1e-5)
    assert line(axes[0], "after")[1].min() > 0
    omega, size = line(axes[1], "change")
    assert_allclose(
        size, np.abs(response(matrices(result), 1j * omega) - response(toy(), 1j * omega)).ravel()
    )
    assert line(axes[2], "lower bound")[1][-1] == result.lower_bound
    with pytest.raises(ValueError, match="one to three axes"):
        result.plot(plt.subplots(2, 2)[1])


@pytest.mark.filterwarnings("ignore:D is not passive")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (passive_model(0), {}),
        (([], [], [], -1), {}),
        ((0, 1, 1), {}),
        ((np.diag([-1, 0.5]), [1, 1], [-1, 1], 0.5), {"dt": 0.1}),
        ((1, 1, -1), {"unstable": "reflect"}),
    ],
    ids=["passive", "static", "integrator", "discrete", "unstable"],
)
def test_every_kind_of_model_can_be_drawn(model, options):
    for ax in (
        *passivate(*model, **options).plot()[:2],
        check_passivity(*model, dt=options.get("dt", 0)).plot(),
    ):
        ax.figure.canvas.draw()
        assert np.isfinite(ax.lines[-1].get_ydata()).any()
