import matplotlib
import matplotlib.pyplot as plt
import pytest
import support.models

from klap_command._cli.main import main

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


@pytest.fixture
def klap(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, for its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        code = main(line.split())
        return code, *capsys.readouterr()

    return run
