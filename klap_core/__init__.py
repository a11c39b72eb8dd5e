"""The nearest passive model, with proof: KLAP on plain arrays.

`passivate` finds it and `check_passivity` tells whether one is needed. The packages klap_pymor,
klap_control and klap_skrf offer both for pyMOR, python-control and scikit-rf.
"""

from ._errors import ModelError, PassivationError, PassivationWarning
from ._flow.check import check_passivity
from ._flow.passivate import passivate
from ._hosts.residues import PoleResidue
from ._interface.report import PassivityReport
from ._interface.result import HistoryRecord, PassivationResult
from ._interface.weights import Band, Filter, Gramian, Samples, TimeWindow

__version__ = "0.1.0"

__all__ = [
    "Band",
    "Filter",
    "Gramian",
    "HistoryRecord",
    "ModelError",
    "PassivationError",
    "PassivationResult",
    "PassivationWarning",
    "PassivityReport",
    "PoleResidue",
    "Samples",
    "TimeWindow",
    "check_passivity",
    "passivate",
]
