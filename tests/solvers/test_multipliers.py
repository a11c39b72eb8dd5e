"""The schedule of the multipliers' penalty."""

import pytest
from support.fits import random_fit

from klap_core import passivate


@pytest.mark.filterwarnings("ignore:The entry")
@pytest.mark.parametrize("seed", [5, 7])
def test_quick_rounds_do_not_make_the_problem_stiff(seed):
    """They take about six steps, and ten times as many if σ also grows at single frequencies."""
    result = passivate(random_fit(seed, 3 + seed % 4, 4 + seed % 5)[0], kind="scattering")
    assert result.converged
    assert len(result.history) < 25
