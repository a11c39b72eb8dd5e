"""The method of multipliers."""

import pytest
from support.fits import random_fit

from klap_core import passivate


@pytest.mark.filterwarnings("ignore:D is not passive")
@pytest.mark.parametrize("seed", [3, 5, 7])
def test_a_feedthrough_on_the_boundary_does_not_stall_them(seed):
    """D is repaired to a gain of one. Constraints at which only rounding is left would stall the search."""
    result = passivate(random_fit(seed, 3 + seed % 4, 4 + seed % 5)[0], kind="scattering")
    assert result.converged
    assert len(result.history) < 25
