"""KLAP for python-control. Importing this package also sets `control.passivate`, if that name is free."""

import control

from ._functions import check_passivity, fit_passive, passivate, passivity_indices, reduce_passive

__all__ = ["check_passivity", "fit_passive", "passivate", "passivity_indices", "reduce_passive"]

if not hasattr(control, "passivate"):
    control.passivate = passivate
