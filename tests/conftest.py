import matplotlib
import matplotlib.pyplot as plt
import pytest
import support.models

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--jitter", type=int, help="move the models' entries by a few rounding units, from this seed"
    )


def pytest_configure(config):
    support.models.JITTER = config.getoption("--jitter")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
